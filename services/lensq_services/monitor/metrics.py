"""Reports the store's figures to Prometheus. They are read at each scrape, so all services agree."""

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
            figures = [] if self.store is None else list(_figures(self.store))
        except LensqError:
            # The rest of a scrape matters most when the database is down.
            figures = []
        yield GaugeMetricFamily("lensq_store_up", "Whether the database answered.", bool(figures))
        yield from figures


def _figures(store: Store) -> Iterator[Metric]:
    status, lag, stored = store.status(), read_lag(store), store.descriptions()
    counters = {
        "events": ("Events applied, from any source.", status.events),
        "showings": ("Answers that were reported as shown.", max(store.state().showings, 0)),
        "dead_letters": ("Events refused, from any source.", status.rejected),
        "late_events": ("Events that changed nothing, since a newer one had come first.", status.late),
        "skipped_events": (
            "Events left out for their type, or for one of the --missing-ids.",
            status.skipped,
        ),
        "untyped_events": ("Events with no type, though types have weights.", status.untyped),
        "placeholder_events": ("Events from ids such as 0 or undefined.", sum(status.placeholders.values())),
    }
    # Those that are None are left out.
    gauges = {
        "stored_users": ("Users with a rating.", status.users),
        "stored_items": ("Items with a rating.", status.items),
        "stored_ratings": ("Stored ratings.", status.ratings),
        "events_since_refit": ("Events that the active description has not seen.", status.events_since_refit),
        "description_version": ("The active description; 0 if none.", status.description or 0),
        "description_age_seconds": ("The active description's age.", status.description_age_seconds),
        "refit_seconds": (
            "How long the last refit took.",
            stored[0].summary.get("seconds") if stored else None,
        ),
        "refit_refused": ("1 while the refitter holds a new description back.", int(bool(status.refusal))),
        "live_ndcg": ("NDCG@10 of the last outgoing description on later likes.", status.live_ndcg),
        "trending_ndcg": ("The same for one trending list for everyone.", status.trending_ndcg),
        "kafka_lag": ("Records not yet applied, as last reported.", lag.records if lag else None),
        "kafka_silent_partitions": ("Partitions with no live agent.", lag.silent if lag else None),
    }
    for family, figures in ((CounterMetricFamily, counters), (GaugeMetricFamily, gauges)):
        for name, (meaning, value) in figures.items():
            if value is not None:
                yield family(f"lensq_{name}", meaning, value)
    ignored = CounterMetricFamily("lensq_ignored_fields", "Fields that had the wrong form.", labels=["field"])
    for name, count in status.ignored.items():
        ignored.add_metric([name], count)
    yield ignored
