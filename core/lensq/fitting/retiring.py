"""Which items a fit leaves out, so that nothing in a description grows with the past."""

import numpy as np

from lensq.errors import NotReadyError
from lensq.events.times import DAY, now_micros
from lensq.fitting.description import Description
from lensq.linalg.arrays import Indices
from lensq.store import Snapshot, item_table
from lensq.store.columns import NarrowSnapshot, SlotColumns

# An expired item still tells of its users' taste. So it stays this long, in µs, while it is among the latest
# to expire. Those are as many as the items that have not expired, or the fewest.
_KEPT_FOR, _FEWEST_KEPT = 90 * DAY, 1000
# To give up a column renumbers the items, which costs the refit its warm start and each sampler a reload of
# the catalogue. So columns are left empty until this share of them is.
_EMPTY_SHARE = 1 / 8


def without_retired(snapshot: Snapshot, outgoing: Description | None = None) -> Snapshot:
    """The snapshot without the deleted items and those that expired long ago."""
    retired, slots = _retired(snapshot), np.arange(snapshot.state.item_slots)
    if not len(retired):
        return snapshot
    wanted = np.setdiff1d(slots, retired, assume_unique=True)
    if outgoing is not None:
        roomy = np.union1d(wanted, np.intersect1d(outgoing.slots, slots))
        if outgoing.is_numbered_as(roomy) and len(wanted) >= (1 - _EMPTY_SHARE) * len(roomy):
            wanted = roomy
    columns = SlotColumns(wanted)
    columns.leave_empty(retired)
    narrow = NarrowSnapshot(snapshot, columns).counted()
    if not narrow.state.ratings:
        raise NotReadyError("nothing to fit: every item that has a rating is deleted or has expired")
    return narrow


def slots_of(snapshot: Snapshot) -> Indices:
    """The store's slot of each column."""
    return snapshot.columns.slots if isinstance(snapshot, NarrowSnapshot) else np.arange(snapshot.shape[1])


def _retired(snapshot: Snapshot) -> Indices:
    if snapshot.state.version < 4:
        return np.empty(0, np.int64)
    now = now_micros()
    slots, expiries, deleted = item_table.read_ended(snapshot.session, now)
    latest = np.sort(expiries[~deleted])[::-1]
    kept = max(snapshot.state.item_slots - len(slots), _FEWEST_KEPT)
    cutoff = max(now - _KEPT_FOR, int(latest[kept]) if len(latest) > kept else -(2**63))
    retired = slots[deleted | (expiries <= cutoff)]
    # Left alone, the name of a group that is gone would pass for an item.
    return (
        np.union1d(retired, item_table.names_of_ended_groups(snapshot.session, cutoff))
        if len(retired)
        else retired
    )
