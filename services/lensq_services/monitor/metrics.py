"""The store's figures, read at each scrape so that every service reports the same ones."""

from collections.abc import Iterator

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from lensq.errors import LensqError
from lensq.store import Store
from lensq_services.monitor.ingest import read_lag


class StoreMetrics(Collector):
    # None until the database has been reached.
    store: Store | None = None

    def collect(self) -> Iterator[Metric]:
        try:
            figures = [] if self.store is None else list(self._figures(self.store))
        except LensqError:
            # The rest of a scrape matters most when the database is down.
            figures = []
        yield GaugeMetricFamily("lensq_store_up", "Whether the database answered.", bool(figures))
        yield from figures

    def _figures(self, store: Store) -> Iterator[Metric]:
        status = store.status()
        yield GaugeMetricFamily("lensq_stored_users", "Users with a rating.", status.users)
        yield GaugeMetricFamily("lensq_stored_items", "Items with a rating.", status.items)
        yield GaugeMetricFamily("lensq_stored_ratings", "Stored ratings.", status.ratings)
        yield CounterMetricFamily("lensq_events", "Events applied, from any source.", status.events)
        yield CounterMetricFamily("lensq_dead_letters", "Events refused, from any source.", status.rejected)
        yield GaugeMetricFamily(
            "lensq_events_since_refit",
            "Events that the active description has not seen.",
            status.events_since_refit,
        )
        yield GaugeMetricFamily(
            "lensq_description_version", "The active description; 0 if none.", status.description or 0
        )
        if status.description_age_seconds is not None:
            yield GaugeMetricFamily(
                "lensq_description_age_seconds",
                "The active description's age.",
                status.description_age_seconds,
            )
        if lag := read_lag(store):
            yield GaugeMetricFamily(
                "lensq_kafka_lag", "Records not yet applied, as last reported.", lag.records
            )
            yield GaugeMetricFamily(
                "lensq_kafka_silent_partitions", "Partitions with no live agent.", lag.silent
            )
        for newest in store.descriptions()[:1]:
            if "seconds" in newest.summary:
                yield GaugeMetricFamily(
                    "lensq_refit_seconds", "How long the last refit took.", newest.summary["seconds"]
                )
