"""One write to the store. All that is done through a transaction commits together, or not at all."""

import hashlib
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from lensq import limits
from lensq.errors import InvalidInputError, LimitError
from lensq.events.batch import Batch, DeadLetter, Origin
from lensq.events.doubts import Doubts
from lensq.events.encode import encode_item
from lensq.events.event import ItemEvent, Op, Showing
from lensq.events.times import now_micros
from lensq.events.types import TypeMap
from lensq.linalg.arrays import Indices
from lensq.sql.session import Session
from lensq.store import (
    dead_letters,
    event_log,
    ids,
    item_changes,
    item_table,
    revenue,
    schema,
    showings,
    state,
)
from lensq.store.ids import IdCache
from lensq.store.lineage import Lineage, check_era
from lensq.store.people import tables
from lensq.store.people.amending import Amendment, changes_of
from lensq.store.people.lives import UserChange
from lensq.store.people.ownership import Ownership
from lensq.store.state import State
from lensq.store.tree.page_format import BLANK, DISLIKED, UNSEEN, Events, union
from lensq.store.tree.totals import Totals

SELECT_OFFSETS = f"SELECT partition, next_offset FROM {schema.offsets.name} WHERE topic = ?"
SELECT_SETTING = f"SELECT value FROM {schema.settings.name} WHERE key = ?"
TYPES_KEY, DOUBTS_KEY = "types", "doubts"

Axis = Literal["user", "item"]
# Each axis's table of ids, and the state's count of them.
AXES = {"user": (schema.users, "user_slots"), "item": (schema.items, "item_slots")}
_OF_A_USER = "\x1fuser:"


def user_request_id(user: str, request_id: str) -> str:
    """The id under which a web page's call is remembered. Nobody else's can be the same."""
    return _OF_A_USER + hashlib.sha256(f"{user}\0{request_id}".encode()).hexdigest()[:32]


class Applied(NamedTuple):
    """How many of a batch's ratings did not count, by cause, and the change in the number of ratings."""

    refused: int
    skipped: int
    late: int
    ratings: int
    doubts: Doubts


class _Survey(NamedTuple):
    """Who owns some users' events, and what some merges and erasures would do."""

    users: Indices
    ownership: Ownership
    amendment: Amendment | None

    def rows(self) -> Indices:
        return union(self.users, self.ownership.rows(), *([self.amendment.rows()] if self.amendment else []))


class AbandonedError(Exception):
    """Rolls a transaction back, and goes no further than `Store.write`."""


class Transaction:
    """`apply` and `claim` need only the locks of their users. All else takes the common lock at first use,
    which other writers then wait for until the commit, and so is best left to the end.
    """

    def __init__(
        self,
        session: Session,
        lineage: Lineage,
        begun: State,
        known: Mapping[Axis, IdCache],
        types: Callable[[], TypeMap],
    ) -> None:
        self.session = session
        self._lineage, self._known, self._types = lineage, known, types
        # Ids that are shared with later writes only if this one commits.
        self._learned = {axis: IdCache() for axis in known}
        self._begun = self._state = begun
        # The state when the common lock was taken.
        self._before: State | None = None
        self._held = np.empty(0, np.int64)
        self._totals = Totals()
        self._log = event_log.LogWriter(session, begun.log_size)
        # How many events this transaction has numbered, and not yet added to the state.
        self._numbered = 0
        self._postponed: list[Callable[[], None]] = []
        self._claimed: set[str] = set()
        self._abandoned = False

    def hold(
        self,
        users: Indices,
        times: Indices,
        added: Collection[UserChange] = (),
        removed: Collection[UserChange] = (),
    ) -> bool:
        """Lock the users that a write needs. False if a merge slipped in, and another order is needed.

        Events of `users` at `times` need their owners. Changes need all whom they read or alter.
        """
        if not self.session.locks_rows:
            return True
        self._lock_users(self._survey(users, times, added, removed).rows())
        return self._holds(self._survey(users, times, added, removed).rows())

    def _hold_people(self, users: Indices, times: Indices, added: Collection[UserChange] = ()) -> _Survey:
        """`hold`, in whatever order it takes. What it returns can now not change."""
        while True:
            survey = self._survey(users, times, added)
            if not self.session.locks_rows or self._holds(survey.rows()):
                return survey
            self._lock_users(survey.rows())

    def hold_users(self, rows: Indices) -> None:
        if self.session.locks_rows:
            self._lock_users(union(rows))

    def _survey(
        self,
        users: Indices,
        times: Indices,
        added: Collection[UserChange],
        removed: Collection[UserChange] = (),
    ) -> _Survey:
        amendment = Amendment(self.session, added, removed) if added or removed else None
        return _Survey(users, tables.read_ownership(self.session, users, times), amendment)

    def _lock_users(self, rows: Indices) -> None:
        self.session.lock_rows(schema.users, rows.tolist())
        self._held = union(self._held, rows)
        if self._before is None:
            # Sequence numbers must follow those of the writers who held these users until now.
            self._state = self._read_state()

    def _holds(self, rows: Indices) -> bool:
        rows = np.sort(rows)
        return bool((self._held.searchsorted(rows, "right") > self._held.searchsorted(rows)).all())

    def lock(self) -> None:
        """Take the common lock."""
        if self._before is None:
            self._totals.compact()
            self._log.flush()
            self.session.lock_common()
            self._before = self._state = self._read_state()

    def _read_state(self) -> State:
        return check_era(self._lineage.read(self.session.fetch)[0], self._state.era)

    @property
    def state(self) -> State:
        self._settle()
        return self._state

    @state.setter
    def state(self, changed: State) -> None:
        self._settle()
        self._state = changed

    def _settle(self) -> None:
        self.lock()
        self._state, self._totals = self._totals.write(self.session, self._state), Totals()
        self._numbered = 0
        while self._postponed:
            self._postponed.pop(0)()

    def finish(self) -> Callable[[], None]:
        """Do what is left before the commit. Returns what to call after it."""
        if self._abandoned:
            raise AbandonedError
        self.session.give_way = None
        self._log.flush()
        if self._totals or self._postponed:
            self._settle()
        if self._before is None:
            # So that the loss of a commit whose ids were just looked up will be noticed.
            self._before = self._state = self._read_state()
        elif self._state != self._before:
            dropped = [self._state.log_start, self._log.dropped]
            if event_log.is_due(self._before, self._state):
                dropped.append(event_log.tidy(self.session, self._state.log_size))
            self._state = self._state._replace(log_start=max(dropped))
            self._state = self._lineage.stamp(self.session, self._state)
            state.write(self.session, self._state)
        return partial(self._committed, self._before)

    def _committed(self, before: State) -> None:
        if self._lineage.committed(before, self._state):
            for axis, learned in self._learned.items():
                self._known[axis].absorb(learned)

    def recall(self, axis: Axis, names: Sequence[str]) -> Indices:
        """The indices of distinct ids, or -1 for those that this process does not have in memory."""
        (table, counter), known = AXES[axis], self._known[axis]
        found, committed = known.find(names), getattr(self._begun, counter)
        if not known.should_pack(int(np.count_nonzero(found < 0)), committed):
            return found
        known.pack(self.session, table, committed)
        return known.find(names)

    def indices(self, axis: Axis, names: Sequence[str]) -> Indices:
        """The indices of distinct ids. New ones get the next free ones, under the common lock."""
        table, counter = AXES[axis]
        known, learned = self._known[axis], self._learned[axis]
        slots = getattr(self._state, counter)
        complete = max(len(known), len(learned)) >= slots
        found = self.recall(axis, names)

        def fill(source: Callable[[list[str]], Indices]) -> Indices:
            missing = np.flatnonzero(found < 0)
            found[missing] = source(ids.pick(names, missing))
            return missing

        fill(learned.find)
        look_up = partial(ids.look_up, self.session, table)
        met = np.flatnonzero(found < 0) if complete else fill(look_up)
        if (found < 0).any():
            self.lock()
            if (first := getattr(self._state, counter)) != slots:
                fill(look_up)
            new = fill(lambda missing: first + np.arange(len(missing)))
            self._state = self._state.plus(**{counter: len(new)}, catalogue=axis == "item" and len(new) > 0)
            revisions = {"revision": [self._state.catalogue] * len(new)} if axis == "item" else {}
            self.session.insert(table, slot=found[new].tolist(), id=ids.pick(names, new), **revisions)
            if axis == "item":
                texts = list(map(item_table.search_text, ids.pick(names, new)))
                item_table.add_searchable(self.session, found[new].tolist(), texts)
        learned.learn(ids.pick(names, met), found[met])
        return found

    def apply(self, batch: Batch, *, strict: bool = False) -> Applied:
        """Apply a batch. An event that the tree refuses is dead-lettered, or raises if `strict`."""
        sent, now = batch, now_micros()
        batch, skipped = weigh(batch, self._types)
        self.indices("item", described(batch))
        before = self._totals.steps.copy()
        refused, held = self._update_tree(batch, now) if len(batch) else ([], None)
        if strict and refused:
            raise LimitError(f"events[{refused[0].origin.offset}].{refused[0].reason}")
        if skipped:
            self._totals.count(skipped=skipped)
        if self._state.placements and len(batch):
            self._add_outcomes(sent, now)
        if len(paid := revenue.with_revenue(sent)):
            self._add_revenue(sent, paid, held if len(batch) == len(sent) else None, now)
        if doubts := Doubts.of(sent, self._types() if len(sent) else TypeMap({})):
            self._postponed.append(partial(self._add_doubts, doubts))
        if batch.showings:
            self._postponed.append(partial(self._add_showings, batch.showings, now))
        if letters := [*batch.rejected, *refused]:
            self._postponed.append(partial(self._add_letters, letters))
        if batch.catalogue:
            self._postponed.append(partial(self._describe_items, batch.catalogue, batch.source, now, strict))
        late, ratings = (self._totals.steps[name] - before[name] for name in ("late", "ratings"))
        return Applied(len(refused), skipped, late, ratings, doubts)

    def _update_tree(self, batch: Batch, now: int) -> tuple[list[DeadLetter], tuple[Events, Ownership]]:
        # Imported here, so that a process that only reads never loads the compiler.
        from lensq.store.applying import Applier

        rows, columns = self.indices("user", batch.user_ids), self.indices("item", batch.item_ids)
        while True:
            # Waiting for a lock may move the sequence numbers on.
            events = events_of(batch, rows, columns, first := self._state.logged + self._numbered, now)
            _, ownership, amendment = self._hold_people(events.rows, events.times, changes_of(events))
            if first == self._state.logged + self._numbered:
                break
        self._numbered += len(batch)
        self._totals.count(logged=len(batch))
        applier = Applier(self.session, self._log, self._totals, now, self._postponed.append)
        return applier.apply(batch, events, ownership, amendment), (events, ownership)

    def _add_outcomes(self, batch: Batch, now: int) -> None:
        weights = {} if batch.types is None else dict(self._types().weights)
        for outcome in showings.watched(self.session)[0]:
            if len(found := batch.take(outcome.among(batch, weights))):
                users = self.indices("user", found.user_ids)[found.users]
                self._hold_people(users, times := np.minimum(found.times, now))
                showings.add_outcomes(self.session, outcome, users, times, revenue.may_repeat(found))

    def _add_revenue(
        self, batch: Batch, paid: Indices, held: tuple[Events, Ownership] | None, now: int
    ) -> None:
        """A line counts even if its type is skipped. If none was, the batch's users are `held` and known."""

        def numbered(axis: Axis, names: Sequence[str], column: Indices) -> Indices:
            used, places = np.unique(column[paid], return_inverse=True)
            return self.indices(axis, ids.pick(names, used))[places]

        if held:
            events, ownership = held
            users, items = events.rows[paid], events.items[paid]
            doubtful = ownership.owners_at(users, events.times[paid]) < 0
        else:
            users, items = (
                numbered("user", batch.user_ids, batch.users),
                numbered("item", batch.item_ids, batch.items),
            )
            doubtful = np.ones(len(paid), np.bool_)
        block = revenue.block_of(batch, paid, users, items, now)
        self._postponed.append(partial(revenue.add, self.session, block, doubtful))

    def _add_doubts(self, doubts: Doubts) -> None:
        self.set_setting(DOUBTS_KEY, (Doubts.from_json(self.setting(DOUBTS_KEY)) + doubts).to_json())

    def _add_showings(self, shown: Sequence[Showing], now: int) -> None:
        names = shown_to(shown)
        rows = dict(zip(names, self.indices("user", names).tolist(), strict=True))
        users = np.array([rows[each.user] for each in shown])
        # A showing brings no item into the catalogue.
        named = list({item for each in shown for item in each.items})
        items = dict(self.session.fetch_by(schema.items, "id, slot", "id", named))
        count = showings.add(self.session, shown, users, items, self._state.showings, now)
        self._state = self._state.plus(showings=count)

    def _describe_items(self, events: Sequence[ItemEvent], source: str, now: int, strict: bool) -> None:
        """A field that does not fit the catalogue becomes a dead letter. The rest of its event applies."""
        late, misfits = item_changes.apply(self.session, events, self._state.catalogue + 1, now)
        for event, error in misfits if strict else ():
            raise type(error)(f"events[{event.place[1]}].{error}")
        self._state = self._state.plus(catalogue=1, late=late)
        if letters := [
            DeadLetter(Origin(source, *event.place), now, str(error), encode_item(event))
            for event, error in misfits
        ]:
            self._add_letters(letters)

    def _add_letters(self, letters: Sequence[DeadLetter]) -> None:
        dead_letters.add(self.session, letters, self._state.last_dead_letter + 1)
        self._state = self._state.plus(rejected=len(letters), last_dead_letter=len(letters))

    def claim(self, request_id: str, digest: bytes = b"", *alike: bytes) -> bool:
        """Take the request id. False if it was taken before, and an error if that was for other content.

        The digests that are `alike` stand for the same content.
        """
        if request_id in self._claimed:
            return False
        self._claimed.add(request_id)
        self.session.lock_name(request_id)
        for (earlier,) in self.session.fetch_by(schema.requests, "digest", "id", [request_id]):
            if earlier not in (digest, *alike):
                raise InvalidInputError("request_id was already used for different events")
            return False
        self._postponed.append(partial(self._add_request, request_id, digest))
        return True

    def _add_request(self, request_id: str, digest: bytes) -> None:
        """Users' ids are numbered downwards from -1, so that no number of them pushes out a server's."""
        table = schema.requests.name
        sign, end = (-1, "min") if request_id.startswith(_OF_A_USER) else (1, "max")
        ((last,),) = self.session.fetch(f"SELECT {end}(number) FROM {table}")
        count = max(sign * (last or 0), 0) + 1
        self.session.insert(schema.requests, number=[sign * count], id=[request_id], digest=[digest])
        if (forgotten := count - limits.REQUEST_IDS) > 0:
            ends = sorted((sign, sign * forgotten))
            self.session.run(f"DELETE FROM {table} WHERE number BETWEEN ? AND ?", *ends)

    def types(self) -> TypeMap:
        """The map that this transaction applies. It is read at most once."""
        return self._types()

    def set_types(self, types: TypeMap) -> None:
        """Use this map for what is applied from here on, and save it with the commit."""
        self._types = lambda: types
        self._postponed.append(partial(self.set_setting, TYPES_KEY, types.to_json()))

    def offsets(self, topic: str) -> dict[int, int]:
        """The next offset to apply in each partition."""
        self.lock()
        return dict(self.session.fetch(SELECT_OFFSETS, topic))

    def set_offsets(self, topic: str, offsets: Mapping[int, int]) -> None:
        self.lock()
        for partition, offset in offsets.items():
            self.session.run(
                f"INSERT INTO {schema.offsets.name} (topic, partition, next_offset) VALUES (?, ?, ?) "
                "ON CONFLICT (topic, partition) DO UPDATE SET next_offset = excluded.next_offset",
                topic,
                partition,
                offset,
            )

    def advance_offsets(self, topic: str, spans: Mapping[int, tuple[int, int]]) -> bool:
        """Move each offset from its start to its end. If one is elsewhere, the whole write is undone."""
        stored = self.offsets(topic)
        if any(stored.get(partition, 0) != start for partition, (start, _) in spans.items()):
            self._abandoned = True
            return False
        self.set_offsets(topic, {partition: end for partition, (_, end) in spans.items()})
        return True

    def setting(self, key: str) -> str | None:
        self.lock()
        return next((value for (value,) in self.session.fetch(SELECT_SETTING, key)), None)

    def set_setting(self, key: str, value: str) -> None:
        self.lock()
        self.session.upsert(schema.settings, key=[key], value=[value])


def weigh(batch: Batch, types: Callable[[], TypeMap]) -> tuple[Batch, int]:
    """The batch under the type map, which is read only if it is needed, and how many events it skips."""
    weighed, skipped = types().apply(batch) if len(batch) or batch.types is not None else (batch, 0)
    return weighed, skipped + batch.skipped


def described(batch: Batch) -> list[str]:
    return list(dict.fromkeys(event.item for event in batch.catalogue))


def shown_to(shown: Sequence[Showing]) -> list[str]:
    return list(dict.fromkeys(each.user for each in shown))


def events_of(batch: Batch, rows: Indices, columns: Indices, first: int, now: int) -> Events:
    """`rows` and `columns` are the indices of the batch's ids, and `first` is its first sequence number."""
    # A batch of nothing but deletions and merges of users names no item.
    items = columns[batch.items] if len(columns) else batch.items
    if batch.into is not None:
        items = np.where(batch.ops == Op.MERGE_USER, rows[batch.into], items)
    marks = np.zeros(len(batch), np.uint8)
    for mark, marked in ((UNSEEN, batch.unseen), (DISLIKED, batch.dislikes), (BLANK, batch.values == 0)):
        if marked is not None:
            marks |= marked * np.uint8(mark)
    # An event from the future would win over every honest one, and outlive an erasure.
    times = np.minimum(batch.times, now)
    return Events(
        rows[batch.users], items, batch.ops, batch.values, times, marks, first + np.arange(len(batch))
    )
