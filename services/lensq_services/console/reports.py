"""Keeps the placements' reports for the console, since counting one reads all of its users."""

import threading
import time

from lensq.admin import Admin
from lensq.answers import Report
from lensq.engine import Sampler
from lensq.store import Store

# Counting runs in the process that answers requests.
_SHARE_OF_TIME = 0.05


class Reports:
    """Counts again only when the store has changed and time allows, or a placement has been saved."""

    def __init__(self, store: Store, sampler: Sampler, admin: Admin) -> None:
        self._store, self._sampler, self._admin = store, sampler, admin
        self._lock = threading.Lock()
        self._reports: dict[str, Report] = {}
        self._placements = self._commits = -1
        self._due = 0.0

    def by_placement(self) -> dict[str, Report]:
        state = self._store.state()
        with self._lock:
            start, working = time.monotonic(), time.thread_time()
            if state.placements != self._placements or (state.commits != self._commits and start > self._due):
                self._reports = self._count()
                self._placements, self._commits = state.placements, state.commits
                self._due = start + (time.thread_time() - working) / _SHARE_OF_TIME
            return self._reports

    def _count(self) -> dict[str, Report]:
        reports = {}
        for saved in self._admin.list_documents():
            # One that cannot be read is listed with its fault, and has no report.
            if saved.name is not None and saved.fault is None:
                reports[saved.name] = self._sampler.report(saved.name)
        return reports
