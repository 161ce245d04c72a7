"""Which column plays which role: by the name a caller gave, or else by the usual names."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from lensq.files.options import ReadOptions
from lensq.files.source import RefusedError

_PEOPLE = "user customer member visitor reviewer account client profile person listener reader player buyer"
_THINGS = (
    "item movie film artist product book song track album game anime article business place venue location "
    "poi video recipe joke show app content course restaurant hotel news post listing beer podcast"
)


def _compounds(stems: str, endings: str) -> set[str]:
    return {stem + ending for stem in stems.split() for ending in endings.split()}


_ID = "id idx index key no number code uuid"
_ITEM_IDS = (
    {"item", "itemid"},
    _compounds(_THINGS, _ID) | {"iid", "isbn", "isbn10", "isbn13", "asin", "sku", "stockcode"},
)
_VALUES = (
    {"value", "rating"},
    _compounds(f"{_THINGS} user review star", "rating score")
    | {"score", "stars", "overall", "ratings", "rate", "weight", "label", "preference", "vote", "grade"},
    {"count", "plays", "playcount", "listens", "listencount", "clicks", "views", "quantity", "qty", "liked"},
)
_TIMES = (
    {"timestamp"},
    _compounds("unix unixreview epoch", "time timestamp") | {"ts", "epoch", "datetime", "timestampms"},
    _compounds("event rating review created rated watched played order purchase invoice", "at on time date")
    | {"time", "date", "created", "eventtimestamp"},
    {"updatedat", "dateupdated"},
)


@dataclass(frozen=True, slots=True)
class Role:
    """`tiers` holds the usual names, the surest first. `given` is what the caller passed to `flag`."""

    name: str
    tiers: Sequence[set[str]]
    flag: str = ""
    required: bool = False
    given: str | None = None


_USER = Role(
    "user",
    (
        {"user", "userid"},
        _compounds(_PEOPLE, _ID) | {"uid"},
        set(_PEOPLE.split()) | _compounds(_PEOPLE, "name"),
        {"sessionid", "session"},
    ),
    "--user-field",
    required=True,
)
_ITEM = Role(
    "item",
    (*_ITEM_IDS, set(_THINGS.split()) | _compounds(_THINGS, "name title") | {"title"}),
    "--item-field",
    required=True,
)
_TITLE = Role("title", ({"title"}, {"name"}, _compounds(_THINGS, "title name")), "--title-field")
_TAGS = Role("tags", ({"tags"}, {"genres", "genre"}, {"categories", "category", "tag"}), "--tags-field")
_HIDDEN = Role("hidden", ({"hidden"},))


def rating_roles(options: ReadOptions) -> list[Role]:
    fields = options.fields
    return [
        replace(_USER, given=fields.user),
        replace(_ITEM, given=fields.item),
        Role("value", _VALUES, "--value-field", given=fields.value),
        Role("timestamp", _TIMES, "--time-field", given=fields.time),
        Role("op", ({"op"},)),
    ]


def label_roles(options: ReadOptions) -> list[Role]:
    values = ({"value", "label", "target", "y"}, {"rating", "outcome", "response", "b"}, *_VALUES[1:])
    return [
        replace(_USER, tiers=(*_USER.tiers, {"id"}), given=options.fields.user),
        Role("value", values, "--value-field", required=True, given=options.fields.value),
    ]


def catalogue_roles(options: ReadOptions) -> list[Role]:
    ids = (*_ITEM_IDS, {"id"}, set(_THINGS.split()))
    return [
        Role("item", ids, "--items-id-field", required=True, given=options.items_id_field),
        replace(_TITLE, given=options.title_field),
        replace(_TAGS, given=options.tags_field),
        _HIDDEN,
    ]


def plain_name(name: str) -> str:
    """`User ID`, `userId` and RecBole's `user_id:token` are all `userid`."""
    return re.sub(r":(token|float)(_seq)?\s*$|[\W_]+", "", name.casefold())


def roles_named(names: Sequence[str], roles: Sequence[Role]) -> list[Role]:
    """The roles for which one of the names is meant."""
    plain = {plain_name(name) for name in names}
    return [
        role
        for role in roles
        if any(plain & tier for tier in role.tiers)
        or (role.given and not role.given.isdecimal() and plain_name(role.given) in plain)
    ]


def given_columns(names: Sequence[str], roles: Sequence[Role]) -> dict[str, int]:
    """The columns that the caller chose."""
    columns: dict[str, int] = {}
    for role in roles:
        if role.given is None:
            continue
        found = [at for at, name in enumerate(names) if name == role.given]
        if not found and role.given.isdecimal() and 1 <= int(role.given) <= len(names):
            found = [int(role.given) - 1]
        found = found or [at for at, name in enumerate(names) if plain_name(name) == plain_name(role.given)]
        if not found and role.given == "none" and not role.required:
            continue
        if len(found) != 1:
            problem = "names several columns; give a number" if found else "is not a column"
            raise RefusedError(f"{role.flag} {role.given!r} {problem} (there are {listed(names)})")
        if found[0] in columns.values():
            raise RefusedError(f"{role.flag} {role.given!r} names a column that another flag took")
        columns[role.name] = found[0]
    return columns


def match_columns(names: Sequence[str], roles: Sequence[Role]) -> dict[str, int]:
    """The position of each role's column. Two equally likely columns are refused, never guessed."""
    columns = given_columns(names, roles)
    plain = [plain_name(name) for name in names]
    for role in roles:
        if role.given is not None:
            continue
        free = [at for at in range(len(names)) if at not in columns.values()]
        found = next(filter(None, ([at for at in free if plain[at] in tier] for tier in role.tiers)), [])
        if len(found) > 1 and role.flag:
            choices = " or ".join(repr(names[at]) for at in found)
            raise RefusedError(f"the {role.name} could be {choices}; choose with {role.flag}")
        if found:
            columns[role.name] = found[0]
    _require(columns, names, roles)
    return {role.name: columns[role.name] for role in roles if role.name in columns}


def _require(columns: Mapping[str, int], names: Sequence[str], roles: Sequence[Role]) -> None:
    if missing := [role for role in roles if role.required and role.name not in columns]:
        raise RefusedError(
            f"cannot tell which column is the {' or the '.join(role.name for role in missing)} among "
            f"{listed(names)}; choose with {' and '.join(role.flag for role in missing)}"
        )


def listed(names: Iterable[str]) -> str:
    shown = [repr(name[:40]) for name in names]
    return ", ".join(shown[:20]) + (", …" if len(shown) > 20 else "")
