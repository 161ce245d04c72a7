"""Applies a batch of events to the tree and the log, and turns refused events into dead letters."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from lensq import limits
from lensq.events.batch import Batch, DeadLetter, Origin
from lensq.events.encode import encode_event
from lensq.events.event import Op
from lensq.linalg.arrays import Array, Indices
from lensq.sql.session import Session
from lensq.store import ids, schema
from lensq.store.event_log import LogWriter
from lensq.store.people import personal, tables
from lensq.store.people.amending import Amendment
from lensq.store.people.ownership import Ownership
from lensq.store.people.reassigning import Moves, Reassigner
from lensq.store.tree.fold import BEHIND, LATE, REFUSED
from lensq.store.tree.page_format import UNSEEN, Events
from lensq.store.tree.rows import apply_events
from lensq.store.tree.totals import Totals

_TOO_LARGE = f"would take the sum beyond the limit of ±{limits.VALUE_MAGNITUDE:g}"


class Applier(NamedTuple):
    """It needs the locks of the events' users, and of all who own their events or are merged with them.

    `postpone` takes what must be done under the common lock.
    """

    session: Session
    log: LogWriter
    totals: Totals
    now: int
    postpone: Callable[[Callable[[], None]], None]

    def apply(
        self, batch: Batch, events: Events, ownership: Ownership, amendment: Amendment | None
    ) -> list[DeadLetter]:
        """`amendment` has the batch's merges and erasures. They go first, since they change `ownership`."""
        rating, letters = events.ops <= Op.DELETE, []
        places = np.flatnonzero(rating)
        ratings = events if rating.all() else events.take(places)
        owners = ownership.owners_at(ratings.rows, ratings.times, ratings.sequence)
        late = owners < 0
        if amendment:
            letters = self._change_people(batch, events, np.flatnonzero(~rating), amendment)
            ownership = tables.read_ownership(self.session, ratings.rows, ratings.times)
            owners = ownership.owners_at(ratings.rows, ratings.times, ratings.sequence)
            # An event is not late if the erasure that drops it may have arrived after it.
            late = (owners < 0) & (late | (places > np.flatnonzero(~rating)[-1]))

        fates, live = LATE * late.astype(np.int8), owners >= 0
        owned = ratings._replace(rows=owners)
        fates[live] = self._rate(owned if live.all() else owned.take(live))
        logged = (fates != REFUSED) & ~tables.are_gone(self.session, owners, ratings.times)
        self.log.add(ratings if logged.all() else ratings.take(logged), batch, places[logged])
        lost, too_old = self._replay(owned.take(fates == BEHIND), int(events.sequence[-1]))
        behind = places[fates == BEHIND]
        letters += self._lost(
            batch, lost, behind, owners[fates == BEHIND], f"timestamp is before an add that {_TOO_LARGE}"
        )

        refused = places[fates == REFUSED].tolist()
        self.totals.count(events=len(batch) - len(refused), late=np.count_nonzero(fates == LATE) + too_old)
        return [
            *(_letter(batch, at, f"value {_TOO_LARGE}", encode_event(batch, at)) for at in refused),
            *letters,
        ]

    def _rate(self, events: Events) -> Array:
        """What became of each event: 0, LATE, BEHIND or REFUSED."""
        if not len(events.ops):
            return np.zeros(0, np.int8)
        change, fates = apply_events(self.session, events)
        self.totals.add(change)
        return fates

    def _replay(self, behind: Events, sequence: int) -> tuple[Events, int]:
        """Apply sets and deletes among the adds that have overtaken them.

        Returns the adds that no longer fit their sum, and how many of `behind` are too old for the log.
        """
        if not len(behind.ops):
            return behind, 0
        events = Reassigner(self.session, self.log, self.totals, sequence, self.now).replay(behind)
        fates = self._rate(events)
        ignored = np.isin(behind.sequence, events.sequence[fates == BEHIND])
        return events.take(fates == REFUSED), int(np.count_nonzero(ignored))

    def _change_people(
        self, batch: Batch, events: Events, places: Indices, amendment: Amendment
    ) -> list[DeadLetter]:
        changes, moves = events.take(places), Moves(amendment)
        reassigner = Reassigner(self.session, self.log, self.totals, int(changes.sequence[0]) - 1, self.now)
        moved = reassigner.reassign(amendment, moves)
        amendment.write()
        tables.await_purge(self.session, moves.erased, self.now)
        self.postpone(partial(personal.follow, self.session, moves.disturbed))
        fates = self._rate(moved)
        lost, _ = self._replay(moved.take(fates == BEHIND), int(changes.sequence[-1]))
        lost = Events.join(moved.take(fates == REFUSED), lost)
        reason = f"into has a rating to which the guest's {_TOO_LARGE}"
        return self._lost(batch, lost, places, changes.items, reason)

    def _lost(
        self, batch: Batch, adds: Events, places: Indices, rows: Indices, reason: str
    ) -> list[DeadLetter]:
        """Dead letters for stored adds, each blamed on the event among `places` that touched its row."""
        if not len(adds.ops):
            return []
        named = (
            ids.names(self.session, schema.users, adds.rows),
            ids.names(self.session, schema.items, adds.items),
        )
        each = np.arange(len(adds.ops))
        lost = Batch(*named, adds.ops, each, each, adds.values, adds.times, unseen=adds.marks & UNSEEN > 0)
        causes = (places[np.argmax(rows == row)] for row in adds.rows)
        return [_letter(batch, cause, reason, encode_event(lost, at)) for at, cause in enumerate(causes)]


def _letter(batch: Batch, position: int, reason: str, payload: bytes) -> DeadLetter:
    partition = 0 if batch.partitions is None else int(batch.partitions[position])
    offset = position if batch.offsets is None else batch.offsets[position]
    return DeadLetter(
        Origin(batch.source, partition, int(offset)), int(batch.times[position]), reason, payload
    )
