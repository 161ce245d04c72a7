"""The refitter: publishes a new description when enough has changed, and does nothing while idle."""

import logging
import threading
import time
from contextlib import suppress
from dataclasses import dataclass, field

from prometheus_client import Counter, Histogram

from lensq.answers import Status
from lensq.errors import InvalidInputError, LensqError, UnavailableError
from lensq.fitting.description import KEEP, publish
from lensq.fitting.refitting import fit_draft
from lensq.store import Store
from lensq_stream.health import Health
from lensq_stream.retry import StoppedError, patiently

_log = logging.getLogger(__name__)

_LOOP = "the refit"
_POLL_SECONDS = 0.25
_DEFAULT_SHARE = 0.05
_DURATION = Histogram(
    "lensq_refitter_refit_seconds",
    "Time from snapshot to published description.",
    buckets=(0.1, 0.3, 1, 3, 10, 30, 100, 300, 1000),
)
_FAILURES = Counter("lensq_refitter_failures", "Refits that published nothing because of an error.")


@dataclass(frozen=True)
class RefitterSettings:
    """A refit is due after `min_events` events, or after any event once `interval` seconds have passed.

    `min_events` defaults to 5% of the stored ratings. `keep` is how many descriptions stay stored. A refit
    that lasts longer than `timeout` seconds counts as stuck. `nice` lowers its priority. `cluster`
    and `replica` are those of `refit`.
    """

    min_events: int | None = None
    interval: float = 60.0
    keep: int = KEEP
    timeout: float = 6 * 3600.0
    nice: int = 10
    cluster: str | None = None
    replica: str | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if self.min_events is not None and self.min_events < 1:
            raise InvalidInputError("--min-events must be at least 1")
        if not self.interval >= 0:
            raise InvalidInputError("--interval must be at least 0 seconds")
        if self.keep < 1:
            raise InvalidInputError("--keep must be at least 1")
        if not self.timeout > 0:
            raise InvalidInputError("--refit-timeout must be more than 0 seconds")

    def is_due(self, status: Status) -> bool:
        if status.pinned or not status.ratings or status.events_since_refit <= 0:
            return False
        if status.description_age_seconds is None or status.description_age_seconds >= self.interval:
            return True
        return status.events_since_refit >= (self.min_events or _DEFAULT_SHARE * status.ratings)


def run_refitter(store: Store, settings: RefitterSettings, *, stop: threading.Event, ready: Health) -> None:
    """Refit whenever one is due, until `stop` is set. A failure is logged, and the last description stays."""
    failed_at, complaint = None, None
    _log.info("watching %s for changes", store.location)
    with suppress(StoppedError):
        while not stop.is_set():
            status, era = patiently(lambda: (store.status(), store.state().era), stop, ready)
            ready.beat(_LOOP, busy=settings.timeout)
            ready.set()
            started = time.monotonic()
            # The same ratings would only fail the same way.
            if settings.is_due(status) and (era, status.events) != failed_at:
                try:
                    failed_at, complaint = None if _refit(store, settings) else (era, status.events), None
                except UnavailableError as error:
                    if complaint != str(error):
                        _log.warning("refit interrupted: %s; trying again", error)
                    complaint = str(error)
            ready.forget(_LOOP)
            # Resting as long as it worked leaves half the machine to the agent and the sampler.
            stop.wait(max(_POLL_SECONDS, min(time.monotonic() - started, settings.interval)))


def _refit(store: Store, settings: RefitterSettings) -> bool:
    started = time.monotonic()
    try:
        draft = fit_draft(store, warm=True, cluster=settings.cluster, replica=settings.replica)
        description = publish(store, draft, keep=settings.keep, yielding=True)
    except (LensqError, MemoryError, ArithmeticError, ValueError) as error:
        _FAILURES.inc()
        if isinstance(error, UnavailableError):
            raise
        _log.error("refit failed: %s", str(error) or "out of memory; lower --budget or --rank")
        return False
    if description is None:
        _log.info("dropped a refit, since a fresher or pinned description is in place")
    else:
        seconds = time.monotonic() - started
        _DURATION.observe(seconds)
        users = description.summary.users
        _log.info("published description %d, from %d users in %.2f s", description.version, users, seconds)
    return True
