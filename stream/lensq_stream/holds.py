"""Tells a fault of the set-up from a bad record, and holds a topic at such a fault until it is fixed."""

import logging
import time
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

from lensq import limits
from lensq.decoding.decoder import Decoded
from lensq.decoding.topic_source import SetupError, UnknownSchemaError
from lensq.events.types import TypeMap
from lensq_stream.poll import Poll

log = logging.getLogger(__name__)

# A run of refused records is a fault well before it could push other letters out of their table.
RUN_LETTERS, _RUN_BYTES = limits.DEAD_LETTERS // 10, limits.DEAD_LETTER_BYTES // 2
_FIRST_PAUSE, _LONGEST_PAUSE = 0.25, 5.0
_REMIND_SECONDS = 60.0


class FaultError(Exception):
    """No partition may be stored past its offset in `stops`. The fault is at the one of `partition`.

    One that is `passing`, such as a registry that is down, is waited out whatever --on-fault says.
    """

    def __init__(self, reason: str, partition: int, stops: Mapping[int, int], passing: bool = False) -> None:
        super().__init__(reason)
        self.partition, self.stops, self.passing = partition, stops, passing

    @classmethod
    def at_start(cls, poll: Poll, reason: str, *, passing: bool = False) -> Self:
        return cls(reason, poll.records[0][0], _starts(poll), passing)


class _Run(NamedTuple):
    """The dead letters of a partition since its last record that gave an event."""

    first: int
    letters: int = 0
    size: int = 0


@dataclass(frozen=True, slots=True)
class RefusalWatch:
    """What one topic's committed records have shown. `unknown` has the errors that a second record proves."""

    types: Callable[[], TypeMap]
    runs: Mapping[int, _Run] = field(default_factory=dict)
    unknown: frozenset[str] = frozenset()

    def after(self, poll: Poll, reading: Decoded) -> Self:
        """The watch to keep if this poll is committed. It raises FaultError if the poll must not be."""
        if not reading.refused:
            read = {record[0] for record in poll.records} if self.runs else ()
            return replace(self, runs={p: run for p, run in self.runs.items() if p not in read})
        sizes, runs, stops = self._letter_sizes(reading), dict(self.runs), _starts(poll)
        # For each error, the stops as they were before its first record.
        unknown: dict[str, dict[int, int] | None] = dict.fromkeys(self.unknown)
        for partition, offset, *_ in poll.records:
            stops[partition] = offset
            error = reading.refused.get((partition, offset))
            if isinstance(error, UnknownSchemaError) and str(error) not in unknown:
                unknown[str(error)] = dict(stops)
            elif isinstance(error, SetupError):
                raise FaultError(str(error), partition, unknown.get(str(error)) or stops)
            if error is None:
                runs.pop(partition, None)
            elif letters := sizes.get((partition, offset)):
                first, count, size = runs.get(partition) or _Run(offset)
                runs[partition] = _Run(first, count + len(letters), size + sum(letters))
                count = sum(run.letters for run in runs.values())
                if count >= RUN_LETTERS or sum(run.size for run in runs.values()) >= _RUN_BYTES:
                    for each in runs.keys() & stops.keys():
                        stops[each] = min(max(runs[each].first, poll.spans[each].start), stops[each])
                    raise FaultError(
                        f"{count:,} events in a row were refused, the last as: {error}", partition, stops
                    )
            stops[partition] = offset + 1
        return replace(self, runs=runs, unknown=frozenset(list(unknown)[-RUN_LETTERS:]))

    def _letter_sizes(self, reading: Decoded) -> dict[tuple[int, int], list[int]]:
        """The type map skips events that it does not list, however bad they are, so those are no letters."""
        letters = reading.batch.rejected
        if any(letter.type for letter in letters) and (types := self.types()):
            letters = [letter for letter in letters if letter.type is None or letter.type in types.weights]
        sizes = defaultdict(list)
        for letter in letters:
            sizes[letter.origin.partition, letter.origin.offset].append(
                min(len(letter.payload), limits.RECORD_BYTES)
            )
        return sizes


class Hold:
    """True while a topic stands at a fault. It is tried again less and less often."""

    def __init__(self, topic: str) -> None:
        self._topic = topic
        self._place: tuple[int, int] | None = None
        self._pause = self._retry_at = self._said_at = 0.0
        self._said = ""

    def __bool__(self) -> bool:
        return self._place is not None

    @property
    def resting(self) -> bool:
        """Whether it is too soon to fetch the topic again."""
        return bool(self) and time.monotonic() < self._retry_at

    def begin(self, fault: FaultError, seconds: float) -> None:
        """A try in vain took `seconds` from the other topics, which then get several times as long."""
        self._pause = min(2 * self._pause, _LONGEST_PAUSE) if self else _FIRST_PAUSE
        self._retry_at = time.monotonic() + max(self._pause, 4 * seconds if self else 0)
        self._place = partition, offset = fault.partition, fault.stops[fault.partition]
        if str(fault) != self._said or time.monotonic() - self._said_at > _REMIND_SECONDS:
            self._said, self._said_at = str(fault), time.monotonic()
            advice = (
                "" if fault.passing else "; fix the cause, or go on regardless with --on-fault dead-letter"
            )
            where = f"topic {self._topic} is held at offset {offset} of partition {partition}"
            log.warning("waiting: %s; %s%s", fault, where, advice)

    def review(self, offsets: Mapping[int, int]) -> None:
        """End the hold if the database has passed the fault, or its partition has gone to another agent."""
        if self._place and offsets.get(self._place[0]) != self._place[1]:
            self._place, self._said = None, ""
            log.info("going on with topic %s", self._topic)


def _starts(poll: Poll) -> dict[int, int]:
    return {partition: span.start for partition, span in poll.spans.items()}
