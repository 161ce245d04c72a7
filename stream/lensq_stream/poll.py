"""What one round of reading from a topic hands to its writer."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

from lensq.events.batch import DeadLetter

# Partition, offset, timestamp in milliseconds, value, key.
Record: TypeAlias = tuple[int, int, int, bytes | None, bytes | None]


@dataclass(frozen=True, slots=True)
class Span:
    """The offsets that were read from one partition, from `start` up to but not including `end`.

    Compaction and transactions leave offsets with no record, so the records alone cannot show that nothing
    was missed. `lag` is how far `end` is from the partition's end, or None before the broker has said.
    """

    start: int
    end: int
    lag: int | None = None


@dataclass(frozen=True, slots=True)
class Unreadable:
    """Offsets whose bytes are no batch of records."""

    partition: int
    offsets: range
    reason: str


@dataclass(slots=True)
class Poll:
    """A span for each assigned partition, and every record in them, in order within each partition.

    `damaged` are in the spans too, but are not to be trusted. A partition stops before what is `unreadable`.
    `out_of_range` means that the broker does not have one of the offsets that was asked for.
    """

    spans: dict[int, Span] = field(default_factory=dict)
    records: list[Record] = field(default_factory=list)
    damaged: list[DeadLetter] = field(default_factory=list)
    unreadable: list[Unreadable] = field(default_factory=list)
    out_of_range: bool = False

    def part(self, starts: Mapping[int, int], stops: Mapping[int, int], limit: int) -> "Poll":
        """The first `limit` records from `starts` up to `stops`, in the partitions that have offsets left."""
        spans = {
            partition: Span(start, end)
            for partition, span in self.spans.items()
            if span.start
            <= (start := starts.get(partition, 0))
            < (end := min(span.end, stops.get(partition, span.end)))
        }

        def inside(partition: int, offset: int) -> bool:
            return partition in spans and spans[partition].start <= offset < spans[partition].end

        records = self.records
        if any(
            span.end > span.start and spans.get(p) != Span(span.start, span.end)
            for p, span in self.spans.items()
        ):
            records = [record for record in records if inside(record[0], record[1])]
        if len(records) > limit:
            first_left = {record[0]: record[1] for record in reversed(records[limit:])}
            return Poll(spans, records[:limit], self.damaged).part(starts, first_left, limit)
        damaged = [each for each in self.damaged if inside(each.origin.partition, each.origin.offset)]
        return Poll(spans, records, damaged)
