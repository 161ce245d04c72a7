"""The dashboard's panel for the running experiments."""

import threading
import time
from collections.abc import Sequence
from xml.etree.ElementTree import Element

from lensq.answers import Report, VariantReport
from lensq.experiments.conclusions import SKEWED
from lensq.experiments.reporting import running_experiments
from lensq.store import Store
from lensq_services import lifts
from lensq_services.monitor.markup import note, table, tag

# A report reads every user of its experiment, in the process that answers requests.
_SHARE_OF_TIME = 0.05
_WIDTH, _HEIGHT, _MARGIN = 260, 22, 8


class Experiments:
    """Keeps the reports, and counts again only when the store has changed and time allows."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._lock = threading.Lock()
        self._reports: list[Report] = []
        self._placements = self._commits = -1
        self._due = 0.0

    def reports(self) -> list[Report]:
        state = self._store.state()
        with self._lock:
            start = time.monotonic()
            if state.placements != self._placements or (state.commits != self._commits and start > self._due):
                self._reports = running_experiments(self._store) if state.placements > 0 else []
                self._placements, self._commits = state.placements, state.commits
                self._due = start + (time.monotonic() - start) / _SHARE_OF_TIME
            return self._reports


def panel(reports: Sequence[Report]) -> Element:
    """It is empty, and takes no room, until an experiment runs."""
    return tag("div", *map(_section, reports), id="experiments", data_live="")


def _section(report: Report) -> Element:
    names = [name.capitalize() for name in lifts.columns(report.variants[0])]
    rows: list[list[Element | str]] = [
        [*lifts.columns(each).values(), _interval(each, report)] for each in report.variants
    ]
    title = tag("h2", f"Experiment {report.experiment}", tag("span", report.placement, class_="badge"))
    return tag(
        "section",
        tag("header", title, note(f"A conversion is {report.outcome}.")),
        tag("p", report.conclusion, class_="conclusion"),
        *(tag("p", warning, class_="problem") for warning in report.warnings),
        table([*names, "Worse ← 95% interval → better"], rows, numeric=names[1:]),
    )


def _interval(variant: VariantReport, report: Report) -> Element:
    middle, marks = _HEIGHT / 2, [tag("line", x1=_WIDTH / 2, x2=_WIDTH / 2, y1=0, y2=_HEIGHT, class_="zero")]
    verdict = "no lift"
    if found := lifts.positions(variant, report):
        low, lift, high = (round(_WIDTH / 2 + at * (_WIDTH / 2 - _MARGIN), 1) for at in found)
        verdict = "better" if found[0] > 0 else "worse" if found[2] < 0 else "unproven"
        # Counts that a wrong split has spoilt get no colour.
        verdict = "unproven" if report.conclusion == SKEWED else verdict
        bar = tag("line", x1=low, x2=high, y1=middle, y2=middle)
        marks.append(tag("g", bar, tag("circle", cx=lift, cy=middle, r=5), class_=verdict))
    return tag("svg", *marks, viewBox=f"0 0 {_WIDTH} {_HEIGHT}", role="img", aria_label=verdict)
