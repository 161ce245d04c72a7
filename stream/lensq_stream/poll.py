"""What one round of reading from Kafka hands to the writer."""

from dataclasses import dataclass, field

from lensq.events.decode import Record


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
class Poll:
    """A span for each assigned partition, and every record in them.

    `out_of_range` means that the broker does not have one of the offsets that was asked for.
    """

    spans: dict[int, Span]
    records: list[Record] = field(default_factory=list)
    out_of_range: bool = False
