"""Tells Prometheus, the console and the log how far the agent has come, and what it left out."""

import json
import logging
import time
from collections.abc import Collection, Mapping

from prometheus_client import Counter, Gauge, Histogram

from lensq.events.batch import Batch, DeadLetter
from lensq.events.doubts import Doubts, WarningLog
from lensq.events.times import now_micros
from lensq.events.types import TypeMap
from lensq.store import Store
from lensq_stream.poll import Span

log = logging.getLogger(__name__)

_EVENTS = Counter("lensq_agent_events", "Events that this agent committed")
_DEAD_LETTERS = Counter("lensq_agent_dead_letters", "Events that this agent could not decode")
_COMMIT_SECONDS = Histogram("lensq_agent_commit_seconds", "Time to decode and commit one batch")
_LAG = Gauge(
    "lensq_agent_lag", "Offsets that are in Kafka but not yet in the database", ["topic", "partition"]
)

# The stored lag is renewed this often even when it has not changed, so that its age shows a dead agent.
_RENEW_SECONDS = 5.0
_CHANGE_SECONDS = 0.5
_WARN_SECONDS, _NAMED_TYPES = 60.0, 100


def count_commit(batch: Batch, seconds: float) -> None:
    _EVENTS.inc(batch.size)
    _DEAD_LETTERS.inc(len(batch.rejected))
    _COMMIT_SECONDS.observe(seconds)


class OmissionLog:
    """Warns of one topic's dead letters at most once a minute, and once of each skipped type or doubt."""

    def __init__(self, topic: str) -> None:
        self._topic = topic
        self._doubts = WarningLog(f"topic {topic}")
        self._skipped: set[str] = set()
        self._count, self._warned_at = 0, float("-inf")
        self._last: DeadLetter | None = None

    def note(self, batch: Batch, types: TypeMap, doubts: Doubts) -> None:
        """Call this after the batch's commit, with the type map that it had."""
        self._doubts.note(doubts)
        skipped = {name for name in batch.type_names if name not in types.weights} if types else set()
        for name in sorted(skipped - self._skipped)[: _NAMED_TYPES - len(self._skipped)]:
            self._skipped.add(name)
            log.warning("skipping type %r in topic %s, since --types does not list it", name, self._topic)
        if letters := [each for each in batch.rejected if each.type not in skipped]:
            self._count, self._last = self._count + len(letters), letters[-1]
        self.flush()

    def flush(self) -> None:
        if self._last and time.monotonic() - self._warned_at >= _WARN_SECONDS:
            log.warning(
                "topic %s has new dead letters (%d), which `lensq dead-letters` lists; the latest: %s",
                self._topic,
                self._count,
                self._last.reason,
            )
            self._count, self._last, self._warned_at = 0, None, time.monotonic()


class LagReport:
    """Keeps the gauge, and this agent's partitions in the store's `lag` setting."""

    def __init__(self, store: Store, topic: str, all_topics: Collection[str]) -> None:
        self._store = store
        self._topic = topic
        self._all_topics = {topic, *all_topics}
        self._gauged: set[int] = set()
        self._saved: dict[int, int] = {}
        self._saved_at = float("-inf")

    def update(self, spans: Mapping[int, Span]) -> None:
        lags = {partition: span.lag for partition, span in spans.items() if span.lag is not None}
        for partition in self._gauged - lags.keys():
            _LAG.remove(self._topic, str(partition))
        for partition, lag in lags.items():
            _LAG.labels(self._topic, str(partition)).set(lag)
        self._gauged = set(lags)

        due = _RENEW_SECONDS if lags == self._saved else _CHANGE_SECONDS
        if lags and time.monotonic() - self._saved_at >= due:
            self._save(lags)

    def _save(self, lags: dict[int, int]) -> None:
        with self._store.write() as tx:
            topics = json.loads(tx.setting("lag") or "{}")
            if not self._saved:
                # A topic that is no longer read would look silent for ever. Another agent's is soon back.
                topics = {name: each for name, each in topics.items() if name in self._all_topics}
            now = now_micros()
            topics.setdefault(self._topic, {}).update({str(p): [lag, now] for p, lag in lags.items()})
            tx.set_setting("lag", json.dumps(topics))
        self._saved, self._saved_at = lags, time.monotonic()
