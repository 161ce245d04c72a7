"""The refitter: publishes a new description when enough has changed, and does nothing while idle."""

import logging
import math
import threading
import time
from contextlib import suppress

from prometheus_client import Counter, Histogram

from lensq.answers import Status
from lensq.errors import LensqError, UnavailableError
from lensq.fitting.description import HeldBackError, publish
from lensq.fitting.refitting import fit_draft
from lensq.store import Store
from lensq.store.erasure import purge_due
from lensq_services.settings import RefitterSettings
from lensq_stream.health import Health
from lensq_stream.retry import StoppedError, patiently

_log = logging.getLogger(__name__)

_LOOP = "the refit"
_POLL_SECONDS = 0.25
_PURGE_SECONDS = 60.0
_DURATION = Histogram(
    "lensq_refitter_refit_seconds",
    "Time from snapshot to published description.",
    buckets=(0.1, 0.3, 1, 3, 10, 30, 100, 300, 1000),
)
_FAILURES = Counter("lensq_refitter_failures", "Refits that published nothing because of an error.")
_REFUSALS = Counter("lensq_refitter_refusals", "Refits that were held back for scoring far worse.")


def run_refitter(store: Store, settings: RefitterSettings, *, stop: threading.Event, ready: Health) -> None:
    """Refit whenever one is due, until `stop` is set. A failure is logged, and the last description stays."""
    refitter, complaint, purge_at = _Refitter(store, settings), None, 0.0
    _log.info("watching %s for changes", store.location)
    with suppress(StoppedError):
        while not stop.is_set():
            status, era = patiently(lambda: (store.status(), store.state().era), stop, ready)
            ready.beat(_LOOP, busy=settings.timeout)
            ready.set()
            started = time.monotonic()
            try:
                # An idle or pinned store gets no refit, and its erasures must be purged all the same.
                if started >= purge_at:
                    purge_at = started + _PURGE_SECONDS
                    _purge(store)
                if refitter.refit_if_due(status, era):
                    complaint = None
            except UnavailableError as error:
                if complaint != str(error):
                    _log.warning("refit interrupted: %s; trying again", error)
                complaint = str(error)
            ready.forget(_LOOP)
            # Resting as long as it worked leaves half the machine to the agent and the sampler.
            stop.wait(max(_POLL_SECONDS, min(time.monotonic() - started, settings.interval)))


def _purge(store: Store) -> None:
    try:
        purge_due(store)
    except LensqError as error:
        _log.error("could not purge erased users from the event log: %s", error)


class _Refitter:
    """Remembers how the last refit went, since the same ratings would only go the same way."""

    def __init__(self, store: Store, settings: RefitterSettings) -> None:
        self._store, self._settings = store, settings
        self._tried: tuple[int, int] | None = None
        self._retry_at = math.inf
        self._warnings: list[str] = []

    def refit_if_due(self, status: Status, era: int) -> bool:
        waiting = (era, status.events) == self._tried and time.monotonic() < self._retry_at
        if waiting or not self._settings.is_due(status):
            return False
        try:
            self._refit()
        except HeldBackError as error:
            _REFUSALS.inc()
            _log.warning("%s", error)
            # A refusal ends with time alone, and so is tried again even if no event comes.
            self._tried, self._retry_at = (
                (era, status.events),
                time.monotonic() + self._settings.max_delay / 4,
            )
        except (LensqError, MemoryError, ArithmeticError, ValueError) as error:
            _FAILURES.inc()
            if isinstance(error, UnavailableError):
                raise
            _log.error("refit failed: %s", str(error) or "out of memory; lower --budget or --rank")
            self._tried, self._retry_at = (era, status.events), math.inf
        else:
            self._tried = None
        return True

    def _refit(self) -> None:
        store, settings, started = self._store, self._settings, time.monotonic()
        checked = settings.max_delay > 0
        draft = fit_draft(
            store, warm=True, checked=checked, cluster=settings.cluster, replica=settings.replica
        )
        description = publish(store, draft, keep=settings.keep, yielding=True, max_delay=settings.max_delay)
        if description is None:
            _log.info("dropped a refit, since a fresher or pinned description is in place")
            return
        seconds, summary = time.monotonic() - started, description.summary
        _DURATION.observe(seconds)
        _log.info(
            "published description %d, from %d users in %.2f s", description.version, summary.users, seconds
        )
        if draft.objection:
            _log.warning("it scores far worse than the last one, but --max-delay allows no longer wait")
        for warning in summary.warnings:
            if warning not in self._warnings:
                _log.warning("%s", warning)
        self._warnings = summary.warnings
