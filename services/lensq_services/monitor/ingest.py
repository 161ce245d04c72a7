"""Reads the rate of events and the Kafka lag from the store, for the console and the metrics."""

import json
import threading
import time
from collections import deque
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise

from lensq.errors import LensqError
from lensq.events.times import now_micros
from lensq.store import Store

SPAN_SECONDS = 120
# A live agent renews its partitions' lag every five seconds.
_SILENT_SECONDS = 30
# A topic that is this far behind the reports on another is taken to be retired.
_RETIRED_SECONDS = 86_400


class RateRecorder:
    """Reads the count of events every `step` seconds, so that the page has a history when it is opened."""

    def __init__(self, store: Store, step: float = 2.0) -> None:
        self._store = store
        self._step = step
        self._counts: deque[tuple[float, int]] = deque(maxlen=int(SPAN_SECONDS / step) + 2)
        self._done = threading.Event()
        threading.Thread(target=self._record, name="ingest-rate", daemon=True).start()

    def rates(self) -> list[tuple[float, float]]:
        """(Seconds before the last reading, events per second), oldest first."""
        counts = self._counts.copy()
        return [
            (counts[-1][0] - end, max(after - before, 0) / (end - start))
            for (start, before), (end, after) in pairwise(counts)
            if counts[-1][0] - end <= SPAN_SECONDS
        ]

    def close(self) -> None:
        self._done.set()

    def _record(self) -> None:
        while not self._done.is_set():
            with suppress(LensqError):
                events = self._store.state().events
                self._counts.append((time.monotonic(), events))
            self._done.wait(self._step)


@dataclass(frozen=True)
class Lag:
    """Records not yet applied. `silent` counts partitions that no agent has reported on lately."""

    records: int
    partitions: int
    silent: int


def read_lag(store: Store) -> Lag | None:
    """None if no agent has ever run on this store."""
    topics = [list(topic.values()) for topic in json.loads(store.setting("lag") or "{}").values() if topic]
    if not topics:
        return None
    heard = [max(when for _, when in topic) for topic in topics]
    retired = max(heard) - _RETIRED_SECONDS * 1_000_000
    reports = [
        report for topic, last in zip(topics, heard, strict=True) if last > retired for report in topic
    ]
    recent = now_micros() - _SILENT_SECONDS * 1_000_000
    return Lag(sum(behind for behind, _ in reports), len(reports), sum(when < recent for _, when in reports))
