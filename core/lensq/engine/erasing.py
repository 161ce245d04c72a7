"""Carries out a request for erasure, in every place where lensq keeps anything of a user."""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import msgspec
import numpy as np

from lensq import limits
from lensq.errors import AccessError, NotReadyError
from lensq.events.batch import DeadLetter
from lensq.events.rules import is_placeholder
from lensq.events.times import DAY, now_micros
from lensq.fitting import refit
from lensq.requests.checks import check_ids, check_whole
from lensq.store import Snapshot, Store, dead_letters, descriptions, erasure, ids, schema
from lensq.store.people import tables

# A shorter id may be in a record by chance, as a number or as part of something else.
_DISTINCTIVE_LENGTH = 6
_MOST_IDLE_DAYS = 36_500
_ALWAYS_LEFT = (
    "Each erased id and the time of its erasure, for good. They stop late events from restoring the data.",
    "Events in Kafka, until the topics' retention removes them. If an invalid one is still to be read, it "
    "will become a dead letter, so erase again once the agents have caught up.",
    "Backups and exported files, until you delete them. After restoring a backup, erase again.",
    "The old description in each running sampler's memory, until it loads the new one in a few seconds.",
)
_ON_DEVICES = (
    "Anything that a guest id of theirs sent in its last hour, hidden for an hour. If a late login shows "
    "that it was someone else's, that person gets it. Otherwise the refitter or this command purges it."
)
_IN_POSTGRES = (
    "Deleted bytes in Postgres's files and write-ahead log, until it reuses that space. "
    "VACUUM FULL rewrites the files now, and blocks lensq while it runs."
)
_IN_SQLITE = (
    "Deleted bytes in SQLite's files, until this command runs with vacuuming and no refit is reading."
)


class Erased(msgspec.Struct, frozen=True):
    """How much was removed, the ids that the store had never met, and what is left, in sentences."""

    ratings: int
    events: int
    dead_letters: int
    descriptions: int
    unknown: list[str]
    left: list[str]


class Forgotten(msgspec.Struct, frozen=True):
    """How many users were idle, and how many ratings they had."""

    users: int
    ratings: int


class _People(NamedTuple):
    """`names` has the asked ids, their members, and those members' guests."""

    names: set[str]
    unknown: list[str]
    ratings: int


def erase_users(store: Store, users: Sequence[str], *, vacuum: bool = True) -> Erased:
    """It is safe to repeat, so an interrupted erasure is finished by running it again."""
    users = list(dict.fromkeys(check_ids("users", users, limits.EVENTS_PER_RECORD)))
    people, pinned, events, removed = _find(store, users), store.state().pinned, 0, 0
    # A mistyped id must not become a user, or cost the operator every model to roll back to.
    if known := [user for user in users if user not in people.unknown]:
        store.record({"op": "delete_user", "user": user} for user in known)
        erasure.purge_due(store, gather=False)
        with store.snapshot() as snapshot:
            asked, era = ids.look_up(snapshot.session, schema.users, known), snapshot.state.era
        events = erasure.purge(store, asked, era, spare=True)
        removed = _replace_descriptions(store)
    letters, left = _remove_letters(store, people.names)
    left += _requests_left(store, people.names)
    if known and erasure.is_sparing(store):
        left.append(_ON_DEVICES)
    if pinned and removed:
        left.append("No pinned description: it was removed too, so the refitter will publish again.")
    if store.database.parallel:
        left.append(_IN_POSTGRES)
    elif (known or letters) and not (vacuum and store.database.scrub()):
        left.append(_IN_SQLITE)
    return Erased(people.ratings, events, letters, removed, people.unknown, [*left, *_ALWAYS_LEFT])


def forget_idle_users(store: Store, days: int, *, dry_run: bool = False) -> Forgotten:
    """Erase everyone who has been idle for so many days. What they send meanwhile is kept."""
    since = now_micros() - check_whole("the number of idle days", days, 1, _MOST_IDLE_DAYS) * DAY
    with store.snapshot() as snapshot:
        rows, era = erasure.idle_users(_current(snapshot), since), snapshot.state.era
        forgotten = Forgotten(len(rows), int(snapshot.row_lengths(rows).sum()))
    for start in range(0, 0 if dry_run else len(rows), limits.EVENTS_PER_RECORD):
        some = rows[start : start + limits.EVENTS_PER_RECORD]
        with store.snapshot(era=era) as snapshot:
            users = snapshot.user_ids(some)
        store.record({"op": "delete_user", "user": user, "timestamp": since} for user in users)
        erasure.purge(store, some, era)
    return forgotten


def _find(store: Store, users: list[str]) -> _People:
    with store.snapshot() as snapshot:
        found = _current(snapshot).user_indices(users)
        members = np.unique(found[found >= 0])
        rows = tables.with_guests(snapshot.session, members)
        unknown = [user for user, row in zip(users, found, strict=True) if row < 0]
        return _People({*users, *snapshot.user_ids(rows)}, unknown, len(snapshot.ratings(members).items))


def _current(snapshot: Snapshot) -> Snapshot:
    if snapshot.state.version < 4:
        raise AccessError(
            "the database has an older schema. Its owner must open it once, with `lensq status` say"
        )
    return snapshot


def letters_of(store: Store, user: str) -> list[DeadLetter]:
    """The dead letters that erasing a user would remove."""
    return list(_sort_letters(store, _find(store, [user]).names)[0].values())


def _sort_letters(store: Store, names: set[str]) -> tuple[dict[int, DeadLetter], list[int]]:
    """The dead letters that are these users', by number, and the numbers of those that only may be."""
    theirs, doubtful, pattern = {}, [], _pattern(names)
    for number, letter in store.dead_letters(limits.DEAD_LETTERS):
        if not (found := pattern.findall(letter.payload)):
            continue
        stated, distinctive = _stated_users(letter.payload), max(map(len, found)) >= _DISTINCTIVE_LENGTH
        if stated & names or (distinctive and not stated):
            theirs[number] = letter
        elif distinctive or not stated:
            doubtful.append(number)
    return theirs, doubtful


def _remove_letters(store: Store, names: set[str]) -> tuple[int, list[str]]:
    """A doubtful one is left for a person to judge."""
    theirs, doubtful = _sort_letters(store, names)
    if theirs:
        with store.write() as transaction:
            dead_letters.remove(transaction.session, list(theirs))
            transaction.state = transaction.state.plus(rejected=-len(theirs))
    kept = (
        f"The dead letters numbered {', '.join(map(str, sorted(doubtful)))}, until newer ones replace them. "
        "They contain the id, but may be someone else's. `lensq dead-letters list` shows them, and "
        "`lensq dead-letters replay ID --payload '[]'` removes one."
    )
    return len(theirs), [kept] * bool(doubtful)


def _requests_left(store: Store, names: set[str]) -> list[str]:
    with store.snapshot() as snapshot:
        requests, pattern = snapshot.session.fetch(f"SELECT id FROM {schema.requests.name}"), _pattern(names)
    count = sum(bool(pattern.search(request.encode())) for (request,) in requests)
    kept = (
        f"The request ids that contain the id ({count:,}), until {limits.REQUEST_IDS:,} newer ones "
        "replace them. They stop a retried call from counting twice."
    )
    return [kept] * bool(count)


def _pattern(names: set[str]) -> re.Pattern[bytes]:
    """Any of these ids as a word of its own, as it is or as JSON spells it."""
    spellings = {each.encode() for name in names for each in (name, json.dumps(name)[1:-1])}
    return re.compile(b"(?<![0-9A-Za-z])(%b)(?![0-9A-Za-z])" % b"|".join(map(re.escape, spellings)))


def _stated_users(payload: bytes) -> set[str]:
    """Every id in an event's `user` and `into`, even where those are objects or lists."""
    with suppress(msgspec.DecodeError, RecursionError, UnicodeDecodeError):
        if isinstance(event := msgspec.json.decode(payload), dict):
            return set(_ids_in([event.get("user"), event.get("into")]))
    return set()


def _ids_in(value: object) -> Iterator[str]:
    if isinstance(value, dict | list):
        for part in value.values() if isinstance(value, dict) else value:
            yield from _ids_in(part)
    elif value is not None and not is_placeholder(str(value)):
        yield str(value)


def _replace_descriptions(store: Store) -> int:
    """Unless each was fitted after the last erasure that removed anything."""
    infos, erasures = store.descriptions(), store.state().erasures
    count = len(infos) * any(info.summary.get("erasures") != erasures for info in infos)
    if count:
        try:
            refit(store, keep=1)
        except NotReadyError:
            # No ratings are left to fit.
            with store.write() as transaction:
                descriptions.prune(transaction.session, 0)
                transaction.state = transaction.state._replace(description=None, pinned=False)
    return count
