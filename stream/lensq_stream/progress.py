"""Tells Prometheus and the dashboard how far the agent has come."""

import json
import time
from collections.abc import Collection, Mapping

from prometheus_client import Counter, Gauge, Histogram

from lensq.events.batch import Batch
from lensq.events.times import now_micros
from lensq.store import Store
from lensq_stream.poll import Span

_EVENTS = Counter("lensq_agent_events", "Events that this agent committed")
_DEAD_LETTERS = Counter("lensq_agent_dead_letters", "Events that this agent could not decode")
_COMMIT_SECONDS = Histogram("lensq_agent_commit_seconds", "Time to decode and commit one batch")
_LAG = Gauge(
    "lensq_agent_lag", "Offsets that are in Kafka but not yet in the database", ["topic", "partition"]
)

# The stored lag is renewed this often even when it has not changed, so that its age shows a dead agent.
_RENEW_SECONDS = 5.0
_CHANGE_SECONDS = 0.5


def count_commit(batch: Batch, seconds: float) -> None:
    _EVENTS.inc(batch.size)
    _DEAD_LETTERS.inc(len(batch.rejected))
    _COMMIT_SECONDS.observe(seconds)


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
