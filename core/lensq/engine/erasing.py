"""Carries out a request for erasure, in every place where lensq keeps anything of a user."""

import json
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import msgspec
import numpy as np

from lensq import limits
from lensq.errors import NotReadyError
from lensq.fitting import refit
from lensq.requests import check_ids
from lensq.store import Store, dead_letters, descriptions, ids, schema
from lensq.store.erasure import purge

# A shorter id may be in a record by chance, as a number or as part of something else.
_DISTINCTIVE_LENGTH = 6
_ALWAYS_LEFT = (
    "Each erased id and the time of its erasure, for good. They stop late events from restoring the data.",
    "Events in Kafka, until the topics' retention removes them. If an invalid one is still to be read, it "
    "will become a dead letter, so erase again once the agents have caught up.",
    "Backups and exported files, until you delete them. After restoring a backup, erase again.",
    "The old description in each running sampler's memory, until it loads the new one in a few seconds.",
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


class _People(NamedTuple):
    """`names` has the asked ids, their members, and those members' guests."""

    names: set[str]
    unknown: list[str]
    ratings: int


def erase_users(store: Store, users: Sequence[str], *, vacuum: bool = True) -> Erased:
    """It is safe to repeat, so an interrupted erasure is finished by running it again."""
    users = list(dict.fromkeys(check_ids("users", users, limits.EVENTS_PER_RECORD)))
    people, pinned = _find(store, users), store.state().pinned
    store.record({"op": "delete_user", "user": user} for user in users)
    with store.snapshot() as snapshot:
        slots, era = ids.look_up(snapshot.session, schema.users, users), snapshot.state.era
    events = purge(store, slots, era)
    letters, left = _remove_letters(store, people.names)
    # A mistyped id is in no description, and must not cost the operator every model to roll back to.
    removed = _replace_descriptions(store) if len(people.unknown) < len(users) else 0
    if pinned and removed:
        left.append("No pinned description: it was removed too, so the refitter will publish again.")
    if store.database.parallel:
        left.append(_IN_POSTGRES)
    elif not (vacuum and store.database.scrub()):
        left.append(_IN_SQLITE)
    return Erased(people.ratings, events, letters, removed, people.unknown, [*left, *_ALWAYS_LEFT])


def _find(store: Store, users: list[str]) -> _People:
    with store.snapshot() as snapshot:
        rows = snapshot.user_indices(users)
        members = np.unique(rows[rows >= 0])
        guests = snapshot.session.fetch_by(schema.links, "slot", "member", members.tolist())
        named = snapshot.user_ids(np.append(members, [slot for (slot,) in guests]).astype(np.int64))
        unknown = [user for user, row in zip(users, rows, strict=True) if row < 0]
        return _People({*users, *named}, unknown, len(snapshot.ratings(members).items))


def _remove_letters(store: Store, names: set[str]) -> tuple[int, list[str]]:
    """Remove the dead letters that are these users'. One that only may be is left for a person to judge."""
    pattern = re.compile(b"(?<![0-9A-Za-z])(%b)(?![0-9A-Za-z])" % b"|".join(map(_spellings, names)))
    theirs: list[int] = []
    doubtful: list[int] = []
    for number, letter in store.dead_letters(limits.DEAD_LETTERS):
        if not (found := pattern.findall(letter.payload)):
            continue
        if stated := _stated_users(letter.payload):
            theirs += [number] * bool(stated & names)
        else:
            (theirs if max(map(len, found)) >= _DISTINCTIVE_LENGTH else doubtful).append(number)
    with store.write() as transaction:
        dead_letters.remove(transaction.session, theirs)
        transaction.state = transaction.state.plus(rejected=-len(theirs))
    kept = (
        f"The dead letters numbered {', '.join(map(str, sorted(doubtful)))}, until newer ones replace them. "
        "They contain the id, but may be someone else's. `lensq dead-letters list` shows them, and "
        "`lensq dead-letters replay ID --payload '[]'` removes one."
    )
    return len(theirs), [kept] * bool(doubtful)


def _spellings(name: str) -> bytes:
    return b"|".join(re.escape(each) for each in {name.encode(), json.dumps(name)[1:-1].encode()})


def _stated_users(payload: bytes) -> set[str]:
    with suppress(msgspec.DecodeError, RecursionError, UnicodeDecodeError):
        if isinstance(event := msgspec.json.decode(payload), dict):
            return {str(event[key]) for key in ("user", "into") if event.get(key) is not None}
    return set()


def _replace_descriptions(store: Store) -> int:
    count = len(store.descriptions())
    if count:
        try:
            refit(store, keep=1)
        except NotReadyError:
            # No ratings are left to fit.
            with store.write() as transaction:
                descriptions.prune(transaction.session, 0)
                transaction.state = transaction.state._replace(description=None, pinned=False)
    return count
