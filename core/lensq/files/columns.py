"""Decides which column is the user, the item and so on, from the caller's flags or from usual names."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from lensq.events.event import DETAILS, FIELDS, FIELDS_OF, NAMED
from lensq.events.fields import flag_of
from lensq.files.byte_stream import BadFileError
from lensq.files.known import CATALOGUES, ORDERS, KnownFormat
from lensq.files.options import ReadOptions, names_in
from lensq.files.table import role_of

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
_SKUS = _compounds("variant product item", "sku")
_COUNTS = {"count", "plays", "playcount", "listens", "listencount", "clicks", "views", "quantity", "qty"}
_VALUES = (
    {"value", "rating"},
    _compounds(f"{_THINGS} user review star", "rating score")
    | {"score", "stars", "overall", "ratings", "rate", "weight", "label", "preference", "grade"},
    # Beside another value, this counts the votes for a review.
    {"vote"},
    _COUNTS | {"liked"},
    {"lineitemquantity"},
)
_TIMES = (
    {"timestamp"},
    _compounds("unix unixreview epoch", "time timestamp") | {"ts", "epoch", "datetime", "timestampms"},
    {"eventtimestamp"},
    _compounds("event rating review created rated watched played order purchase invoice", "at on time date")
    | {"time", "date", "created"},
    {"updatedat", "dateupdated"},
)
_TYPES = (
    _compounds("event action interaction behavior behaviour activity", "type"),
    {"event", "eventname", "action", "behavior", "behaviour", "interaction"},
    {"type"},
)
_SURELY_BESIDE = {"rating", "stars", "score", "timestamp", "time", "date"}


@dataclass(frozen=True, slots=True)
class Role:
    """`tiers` holds the usual names, the surest first. `given` is what the caller passed to `flag`.

    A `spare` role is taken only where it is plain: never by position, and never at the cost of a refusal.
    Beside the role called `unless`, a role is found by its own name only.
    If a role can stand `alone`, a file of one column needs no other.
    A name that ends in a `hint` is only suggested. With `fallbacks`, each usual name backs up the one before.
    The columns that a caller names for a role that `joins` all count, and are no fallbacks.
    """

    name: str
    tiers: Sequence[set[str]]
    flag: str = ""
    required: bool = False
    given: str | None = None
    spare: bool = False
    unless: str = ""
    alone: bool = False
    hint: str = ""
    fallbacks: bool = False
    joins: bool = False

    def choices(self) -> list[str]:
        """What `given` may name: one column, or else several with commas between."""
        return [self.given, *names_in(self.given)] if self.given else []


_USER = Role(
    "user",
    (
        {"user", "userid"},
        _compounds(_PEOPLE, _ID) | {"uid"},
        set(_PEOPLE.split()) | _compounds(_PEOPLE, "name"),
        {"sessionid", "session"},
        {"userpseudoid", "anonymousid", "distinctid", "email", "customeremail", "useremail"},
    ),
    "--user-field",
    required=True,
)
_ITEM = Role(
    "item",
    (
        *_ITEM_IDS,
        # Shopify's orders also have a Location, which is the shop.
        {"lineitemsku"},
        {"lineitemname"},
        set(_THINGS.split()) | _compounds(_THINGS, "name title") | {"title"},
        _SKUS,
        _compounds(_THINGS, "ids") | {"items", "products", "skus", "itemlist"},
    ),
    "--item-field",
    required=True,
)
VALUE = Role("value", _VALUES, "--value-field", hint="eventvalue|rating|score|stars")
_TYPE = Role("type", _TYPES, "--type-field", hint="(event|action|behaviou?r|activity)(type|name)")
_TITLE = Role("title", ({"title"}, {"name"}, _compounds(_THINGS, "title name")), "--title-field")
_TAGS = Role("tags", ({"tags"}, {"genres", "genre"}, {"categories", "category", "tag"}), "--tags-field")
ITEM_KEYS = tuple(FIELDS_OF["item"])
# The roles that an order's row has beside its rating.
ORDER_ROLES = (*DETAILS, "status", "price", "quantity")


def rating_roles(options: ReadOptions) -> list[Role]:
    fields = options.fields
    weighed = bool(options.types or fields.type)
    typed_by = "user" if options.event_type else "type" if weighed else ""
    quantities = ({"quantity", "qty", "lineitemquantity"},) if options.price_field else ()
    return [
        replace(_USER, given=fields.user),
        replace(_ITEM, given=fields.item),
        replace(_TYPE, given=fields.type, spare=not weighed),
        # A type's weight is multiplied by the value, which must then not be a guess such as a price.
        replace(VALUE, given=fields.value, unless=typed_by),
        Role("timestamp", _TIMES, "--time-field", given=fields.time),
        Role("op", ({"op"},)),
        Role("unseen", ({"unseen"},), spare=True),
        Role("into", ({"into"},), spare=True),
        *(_by_own_name(key, options) for key in DETAILS if key != "revenue" or not options.price_field),
        Role("status", (), "--status-field", given=options.status_field, spare=True),
        Role("price", (), "--price-field", given=options.price_field, spare=True),
        Role("quantity", quantities, "--quantity-field", given=options.quantity_field, spare=True),
    ]


def _by_own_name(key: str, options: ReadOptions) -> Role:
    given = None if FIELDS[key].form in NAMED else getattr(options.fields, key)
    return Role(key, ({plain_name(key)},), flag_of(key), given=given, spare=True, joins=key == "context")


def label_roles(options: ReadOptions, *, listed: bool = False) -> list[Role]:
    """With `listed`, a file of one column is a list of users."""
    values = ({"value", "label", "target", "y"}, {"rating", "outcome", "response", "b"}, *_VALUES[1:])
    return [
        replace(_USER, tiers=(*_USER.tiers, {"id"}), given=options.fields.user, alone=listed),
        Role("value", values, "--value-field", required=True, given=options.fields.value),
    ]


def wants_ratings(roles: Sequence[Role]) -> bool:
    return [role.name for role in roles if role.required] == ["user", "item"]


def is_catalogue(roles: Sequence[Role]) -> bool:
    return roles[0].name == "item"


def catalogue_roles(options: ReadOptions) -> list[Role]:
    """A role such as `numbers.price` or `tags.brand` is one column of a field that may have several."""
    fields, ids = options.fields, (*_ITEM_IDS, {"id"}, set(_THINGS.split()), _SKUS)
    tags = options.tags_field or fields.tags
    return [
        Role("item", ids, "--items-id-field", required=True, given=options.items_id_field),
        replace(_TITLE, given=options.title_field or fields.title),
        replace(_TAGS, given=tags, fallbacks=True, joins=True),
        *(
            Role(f"tags.{path.rpartition('.')[2]}", (), "--prefixed-tags", given=path)
            for path in names_in(options.prefixed_tags)
        ),
        Role("hidden", ({"hidden"},), given=fields.hidden),
        *(_by_own_name(key, options) for key in ITEM_KEYS[4:]),
        *(
            Role(f"{key}.{name}", (), flag_of(key), given=path)
            for key, paths in fields.named_paths().items()
            for name, path in paths.items()
        ),
        Role("timestamp", (), "--time-field", given=fields.time, spare=True),
    ]


def field_of(role: str) -> str:
    return role_of(role).partition(".")[0]


def plain_name(name: str) -> str:
    """`User ID`, `userId` and RecBole's `user_id:token` are all `userid`. A feed's `g:id` is `id`."""
    return re.sub(r"^g:|:(token|float)(_seq)?\s*$|[\W_]+", "", name.casefold())


def roles_named(names: Sequence[str], roles: Sequence[Role]) -> list[Role]:
    """The roles for which one of the names is meant."""
    plain = {plain_name(name) for name in names}
    return [
        role
        for role in roles
        if (not role.spare and any(plain & tier for tier in role.tiers))
        or any(not name.isdecimal() and plain_name(name) in plain for name in role.choices())
    ]


def names_all(names: Sequence[str], roles: Sequence[Role]) -> bool:
    """Whether each required role is named."""
    named = roles_named(names, roles)
    return all(role in named for role in roles if role.required)


def unnamed(names: Sequence[str]) -> bool:
    """Whether these are the names that pandas, R, Spark or Polars gives to columns that have none."""
    forms = [f"{stem}{{}}" for stem in ("v", "x", "c", "col", "column", "field", "f")]
    plain = list(map(plain_name, names))
    counts = [("{}", 0), *((form, first) for form in forms for first in (0, 1))]
    return any(plain == [form.format(first + at) for at in range(len(names))] for form, first in counts)


def candidates(names: Sequence[str], role: Role) -> list[str]:
    """The names that may be meant for the role, nested ones too."""
    meant = [name for name in names if roles_named([name, _leaf(name)], [replace(role, spare=False)])]
    return meant or [name for name in names if role.hint and re.search(f"({role.hint})$", plain_name(name))]


def is_count(name: str) -> bool:
    return plain_name(name).endswith(tuple(_COUNTS))


def given_columns(names: Sequence[str], roles: Sequence[Role]) -> dict[str, int]:
    """The columns that the caller chose. Of a list of fallbacks, the file need have only one."""
    columns: dict[str, int] = {}
    for role in (role for role in roles if role.given is not None):
        whole, *parts = [_called(name, names) for name in role.choices() or [""]]
        found = [whole] if whole else list(filter(None, parts))
        if not found and role.given == "none" and not role.required:
            continue
        if len(most := max(found, key=len, default=[])) != 1:
            numbers = " and ".join(str(at + 1) for at in most)
            problem = f"names the columns {numbers}; give a number" if most else "is not a column"
            raise BadFileError(f"{role.flag} {role.given!r} {problem} (there are {listed(names)})")
        if any(at in _claimed(columns, role.name) for (at,) in found):
            raise BadFileError(f"{role.flag} {role.given!r} names a column that another flag took")
        columns |= _chained(role.name, [at for (at,) in found])
    return columns


def _claimed(columns: Mapping[str, int], role: str) -> set[int]:
    """The columns that the role cannot have. A text or a quantity may share one with another role."""
    shared = ("texts.", "quantity")
    return {
        at for other, at in columns.items() if not role.startswith(shared) and not other.startswith(shared)
    }


def _called(given: str, names: Sequence[str]) -> list[int]:
    found = [at for at, name in enumerate(names) if name == given]
    if not found and given.isdecimal() and 1 <= int(given) <= len(names):
        return [int(given) - 1]
    alike = (at for at, name in enumerate(names) if "," in name or "," not in given)
    return found or [at for at in alike if plain_name(names[at]) == plain_name(given)]


def _chained(role: str, places: Sequence[int]) -> dict[str, int]:
    return {f"{role}|{turn}" if turn else role: at for turn, at in enumerate(places)}


def in_order(columns: Mapping[str, int], roles: Sequence[Role]) -> dict[str, int]:
    order = {role.name: at for at, role in enumerate(roles)}
    return dict(sorted(columns.items(), key=lambda place: order.get(role_of(place[0]), len(order))))


def match_columns(names: Sequence[str], roles: Sequence[Role]) -> dict[str, int]:
    """The position of each role's column. Two equally likely columns are refused, never guessed."""
    columns = given_columns(names, roles)
    waiting = [role for role in roles if role.given is None]
    if known := known_format(names, roles):
        _match_known(columns, names, roles, known)
    _match(columns, names, dict(enumerate(names)), waiting)
    if lost := [role for role in waiting if role.required and role.name not in columns]:
        # Events nest their ids, as in `properties.product_id`. Vaguer names mean other things down there.
        leaves = {at: _leaf(name) for at, name in enumerate(names)}
        _match(columns, names, leaves, [replace(role, tiers=role.tiers[:2]) for role in lost])
        _require(columns, names, roles)
        parents = {names[columns[role.name]].removesuffix(leaves[columns[role.name]]) for role in lost}
        beside = {at: leaf for at, leaf in leaves.items() if names[at].removesuffix(leaf) in parents}
        if len(lost) == 1:
            # Beside one id, a value or a quantity is as likely to be an order's as a rating's.
            beside = {at: leaf for at, leaf in beside.items() if plain_name(leaf) in _SURELY_BESIDE}
        _match(columns, names, beside, waiting)
    if "price" in columns and "." in (price := names[columns["price"]]):
        parent = price.removesuffix(_leaf(price))
        beside = {at: _leaf(name) for at, name in enumerate(names) if name.startswith(parent)}
        _match(columns, names, beside, [role for role in waiting if role.name == "quantity"])
    return in_order(columns, roles)


def known_format(names: Sequence[str], roles: Sequence[Role]) -> KnownFormat | None:
    plain = set(map(plain_name, names))
    formats = CATALOGUES if is_catalogue(roles) else ORDERS if wants_ratings(roles) else ()
    return next((f for f in formats for marks in f.marks if plain >= set(map(plain_name, marks))), None)


def _match_known(
    columns: dict[str, int], names: Sequence[str], roles: Sequence[Role], known: KnownFormat
) -> None:
    chosen = {role.name for role in roles if role.given is not None}
    dropped = {field_of(role.name) for role in roles if role.given == "none"}
    for role, usual in known.columns.items():
        if role not in chosen and field_of(role) not in dropped:
            found = [at for name in names_in(usual) for at in _called(name, names)[:1]]
            columns |= _chained(role, [at for at in found if at not in _claimed(columns, role)])
    _require(columns, names, [role for role in roles if role.name in known.columns])


def _match(
    columns: dict[str, int], names: Sequence[str], offered: Mapping[int, str], roles: Sequence[Role]
) -> None:
    plain = {at: plain_name(name) for at, name in offered.items()}
    for role in roles:
        if role.name in columns:
            continue
        claimed = _claimed(columns, role.name)
        free = [at for at in plain if at not in claimed]
        tiers = ({role.name},) if role.unless in columns else role.tiers
        hits = [hit for tier in tiers if (hit := [at for at in free if plain[at] in tier])]
        found, *others = hits or [[]]
        # A catalogue's own key stands first, before the ids that it refers to.
        keyed = role.flag == "--items-id-field" and found[:1] == [0]
        if len(found) > 1 and role.flag and not role.spare and not keyed:
            choices = " or ".join(f"{names[at]!r} (column {at + 1})" for at in found)
            raise BadFileError(f"the {role.name} could be {choices}; choose with {role.flag}")
        columns |= _chained(role.name, found[:1] + [at for tier in others if role.fallbacks for at in tier])


def _leaf(name: str) -> str:
    """Warehouses write the dot after `properties` as an underscore."""
    return re.sub(r"^.*\.|^properties_", "", name)


def _require(columns: Mapping[str, int], names: Sequence[str], roles: Sequence[Role]) -> None:
    if missing := [role for role in roles if role.required and role.name not in columns]:
        raise BadFileError(
            f"cannot tell which column is the {' or the '.join(role.name for role in missing)} among "
            f"{listed(names)}; choose with {' and '.join(role.flag for role in missing)}"
        )


def choose_sheet(kind: str, names: Collection[str], likely: Sequence[str], given: str | None) -> str:
    """The part of a file that --sheet names, or else the only likely one."""
    if given not in (None, *names):
        raise BadFileError(f"--sheet {given!r} is not one of its {kind} (there are {listed(names)})")
    if given is None and len(likely) != 1:
        raise BadFileError(f"has the {kind} {listed(likely)}; choose with --sheet")
    return given or likely[0]


def listed(names: Iterable[str]) -> str:
    shown = [repr(name[:40]) for name in names]
    return ", ".join(shown[:20]) + (", …" if len(shown) > 20 else "")
