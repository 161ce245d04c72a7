"""Takes a batch to the tree, and words what the tree refuses as dead letters."""

import numpy as np

from lensq import limits
from lensq.events.batch import Batch, DeadLetter, Origin
from lensq.events.encode import encode_event
from lensq.events.event import Op
from lensq.linalg.arrays import Indices
from lensq.sql.session import Session
from lensq.store import ids, schema, sequencing
from lensq.store.tree.fold import REFUSED
from lensq.store.tree.rows import Events
from lensq.store.tree.totals import Totals

_TOO_LARGE = f"would take the sum beyond the limit of ±{limits.VALUE_MAGNITUDE:g}"


def apply_batch(
    session: Session, batch: Batch, rows: Indices, columns: Indices, totals: Totals
) -> list[DeadLetter]:
    """`rows` and `columns` are the indices of the batch's ids."""
    # A batch of nothing but deletions and merges of users names no item.
    items = columns[batch.items] if len(columns) else batch.items
    if batch.into is not None:
        items = np.where(batch.ops == Op.MERGE_USER, rows[batch.into], items)
    unseen = np.zeros(len(batch), np.bool_) if batch.unseen is None else batch.unseen
    events = Events(rows[batch.users], items, batch.ops, batch.values, batch.times, unseen)
    fates, spilled = sequencing.apply(session, events, totals)

    refused = np.flatnonzero(fates == REFUSED).tolist()
    letters = [_letter(batch, at, f"value {_TOO_LARGE}", encode_event(batch, at)) for at in refused]
    for causes, adds in spilled:
        places = np.arange(len(causes))
        named = ids.names(session, schema.users, adds.rows), ids.names(session, schema.items, adds.items)
        lost = Batch(*named, adds.ops, places, places, adds.values, adds.times, unseen=adds.unseen)
        reason = f"into has a rating to which the guest's {_TOO_LARGE}"
        letters += [_letter(batch, at, reason, encode_event(lost, n)) for n, at in enumerate(causes)]
    return letters


def _letter(batch: Batch, position: int, reason: str, payload: bytes) -> DeadLetter:
    partition = 0 if batch.partitions is None else int(batch.partitions[position])
    offset = position if batch.offsets is None else batch.offsets[position]
    return DeadLetter(
        Origin(batch.source, partition, int(offset)), int(batch.times[position]), reason, payload
    )
