"""Applies a batch of events to the tree and the log, and turns refused events into dead letters."""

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
from lensq.store.people import tables
from lensq.store.people.reassigning import change_people
from lensq.store.people.timeline import HIDDEN, PURGED, Timeline
from lensq.store.tree.fold import LATE, REFUSED
from lensq.store.tree.page_format import BLANK, DISLIKED, UNSEEN, Events, union
from lensq.store.tree.rows import apply_events
from lensq.store.tree.totals import Totals

_TOO_LARGE = f"would take the sum beyond the limit of ±{limits.VALUE_MAGNITUDE:g}"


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


class Applier(NamedTuple):
    """It needs the locks of the events' users, and of all who own their events or are merged with them."""

    session: Session
    log: LogWriter
    totals: Totals
    now: int

    def apply(self, batch: Batch, events: Events, timeline: Timeline) -> list[DeadLetter]:
        """`timeline` is that of the batch's users. Merges and erasures go first, since they change it."""
        rating, letters = events.ops <= Op.DELETE, []
        places = np.flatnonzero(rating)
        ratings = events if rating.all() else events.take(places)
        owners = timeline.owners_at(ratings.rows, ratings.times, ratings.sequence)
        late = owners < 0
        if not rating.all():
            letters = self._change_people(batch, events, np.flatnonzero(~rating))
            timeline = tables.read_timeline(self.session, ratings.rows)
            owners = timeline.owners_at(ratings.rows, ratings.times, ratings.sequence)
            # An event is not late if the erasure that drops it may have arrived after it.
            late = (owners < 0) & (late | (places > np.flatnonzero(~rating)[-1]))

        fates, live = LATE * late.astype(np.int8), owners >= 0
        owned = ratings._replace(rows=owners)
        fates[live] = self._rate(owned if live.all() else owned.take(live))
        logged = (fates != REFUSED) & (owners != PURGED)
        self.log.add(ratings if logged.all() else ratings.take(logged))
        if (hidden := owners == HIDDEN).any():
            tables.await_purge(self.session, union(ratings.rows[hidden]), self.now)

        refused = places[fates == REFUSED].tolist()
        self.totals.count(events=len(batch) - len(refused), late=np.count_nonzero(fates == LATE))
        return [
            *(_letter(batch, at, f"value {_TOO_LARGE}", encode_event(batch, at)) for at in refused),
            *letters,
        ]

    def _rate(self, events: Events) -> Array:
        """What became of each event: 0, LATE or REFUSED."""
        if not len(events.ops):
            return np.zeros(0, np.int8)
        change, fates = apply_events(self.session, events)
        self.totals.add(change)
        return fates

    def _change_people(self, batch: Batch, events: Events, places: Indices) -> list[DeadLetter]:
        changes = events.take(places)
        moved = change_people(self.session, changes, self.log, self.totals, self.now)
        adds = moved.take(self._rate(moved) == REFUSED)
        named = (
            ids.names(self.session, schema.users, adds.rows),
            ids.names(self.session, schema.items, adds.items),
        )
        each = np.arange(len(adds.ops))
        lost = Batch(*named, adds.ops, each, each, adds.values, adds.times, unseen=adds.marks & UNSEEN > 0)
        reason = f"into has a rating to which the guest's {_TOO_LARGE}"
        causes = (places[np.argmax(changes.items == row)] for row in adds.rows)
        return [_letter(batch, cause, reason, encode_event(lost, at)) for at, cause in enumerate(causes)]


def _letter(batch: Batch, position: int, reason: str, payload: bytes) -> DeadLetter:
    partition = 0 if batch.partitions is None else int(batch.partitions[position])
    offset = position if batch.offsets is None else batch.offsets[position]
    return DeadLetter(
        Origin(batch.source, partition, int(offset)), int(batch.times[position]), reason, payload
    )
