"""Checks that the topic still holds the events that the database needs next."""

import logging
from collections.abc import Mapping

from lensq.errors import LensqError
from lensq.store import Store
from lensq_stream.settings import OnGap
from lensq_stream.topic import Extent, Topic

log = logging.getLogger(__name__)


class GapError(LensqError):
    """The topic no longer continues from where the database stopped. The operator must choose."""


def topic_id_key(topic: str) -> str:
    """The setting that names the topic that the stored offsets belong to."""
    return f"topic-id:{topic}"


def reconcile(store: Store, topic: Topic, on_gap: OnGap) -> str:
    """Refuse a gap, or move the stored offsets as `on_gap` says. Returns the topic's id."""
    earlier = store.offsets(topic.name)
    extent = topic.extent()
    with store.write() as tx:
        stored = tx.offsets(topic.name)
        stored_id = tx.setting(topic_id_key(topic.name))
        if stored_id is None and not stored:
            gaps, moved = [], {partition: held.start for partition, held in extent.partitions.items()}
        elif stored_id not in (None, extent.topic_id):
            gaps = [
                f"topic {topic.name} was deleted and created again: "
                f"the database's offsets belong to id {stored_id}, but its id is now {extent.topic_id}"
            ]
            moved = dict.fromkeys(stored, 0) | {
                p: _resume(held, on_gap) for p, held in extent.partitions.items()
            }
        else:
            found = _find_gaps(topic.name, extent, earlier, stored)
            gaps, moved = list(found.values()), {p: _resume(extent.partitions[p], on_gap) for p in found}

        if gaps and on_gap == "fail":
            others = f" (and {len(gaps) - 1} more partitions have gaps)" if len(gaps) > 1 else ""
            raise GapError(
                f"{gaps[0]}{others}; pass --on-gap earliest to go on from the oldest record, "
                "or --on-gap latest to go on from the next new one"
            )
        if moved:
            tx.set_offsets(topic.name, moved)
        tx.set_setting(topic_id_key(topic.name), extent.topic_id)
    for gap in gaps:
        log.warning("%s; going on from the %s offset", gap, on_gap)
    return extent.topic_id


def _find_gaps(
    topic: str, extent: Extent, earlier: Mapping[int, int], stored: Mapping[int, int]
) -> dict[int, str]:
    """`earlier` was read before the extent and `stored` after it, so another agent's progress is no gap."""
    gaps = {}
    for partition, held in sorted(extent.partitions.items()):
        wanted = stored.get(partition, 0)
        if wanted < held.start:
            gaps[partition] = (
                f"topic {topic} partition {partition} no longer has offsets {wanted} to {held.start - 1}, "
                "which the database has not read"
            )
        elif min(wanted, earlier.get(partition, 0)) > held.stop:
            gaps[partition] = (
                f"topic {topic} partition {partition} ends at offset {held.stop}, "
                f"but the database has read up to {wanted}"
            )
    return gaps


def _resume(held: range, on_gap: OnGap) -> int:
    return held.stop if on_gap == "latest" else held.start
