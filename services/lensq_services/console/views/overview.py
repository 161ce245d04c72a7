"""What the recommendations earned, and what needs attention."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from lensq.answers import Report
from lensq.events.doubts import Doubts
from lensq_services.console.charts import Mark, Plot
from lensq_services.console.views import customers
from lensq_services.console.views.saved import editor_url
from lensq_services.console.visits import Shop, View, Visit, url
from lensq_services.monitor.ingest import read_lag

_DAYS = 14
_PLOT_SIZE = 480, 200
_STALE_SECONDS = 86_400
_OPERATIONS = "/operations"


class Figures(NamedTuple):
    showings: int
    clicks: int
    revenue: float
    currency: str | None


class Concern(NamedTuple):
    """A sentence or two, and the page on which to act."""

    text: str
    url: str
    good: bool = False


def show(visit: Visit) -> View:
    # Links to a user's page have had this address since before the console.
    if visit.query.get("user"):
        return customers.show(visit)
    reports, today = visit.shop.reports.by_placement(), datetime.now(UTC).date()
    dates = [(today - timedelta(ago)).isoformat() for ago in reversed(range(_DAYS))]
    totals = {}
    # Currencies cannot be added up, so each has a plot.
    by_day: dict[str | None, list[float]] = defaultdict(lambda: [0.0] * _DAYS)
    for name, report in reports.items():
        days = [day for day in report.days if day.date in dates]
        showings, clicks = sum(day.showings for day in days), sum(day.clicks for day in days)
        totals[name] = Figures(showings, clicks, sum(day.revenue for day in days), report.currency)
        for day in days:
            if day.revenue:
                by_day[report.currency][dates.index(day.date)] += day.revenue
    values = {
        "dates": dates,
        "totals": totals,
        "earned": {currency: _plotted(amounts, dates) for currency, amounts in by_day.items()},
        "reports": reports,
        "concerns": [*_of_the_service(visit.shop), *_of_placements(visit.shop, reports, totals)],
    }
    return View("overview.html", values)


def _plotted(amounts: list[float], dates: list[str]) -> tuple[list[float], Plot, list[Mark]]:
    plot = Plot.of(amounts, *_PLOT_SIZE)
    labels = [f"{date}: {amount:,.2f}" for date, amount in zip(dates, amounts, strict=True)]
    return amounts, plot, plot.spread(amounts, labels)


def _of_the_service(shop: Shop) -> Iterator[Concern]:
    status, lag = shop.store.status(), read_lag(shop.store)
    if not status.events:
        yield Concern(
            "No views or purchases have arrived yet. Import your orders, or send events.", _OPERATIONS
        )
    elif status.description_age_seconds is None:
        yield Concern(
            "lensq has not learnt from your events yet, so everyone sees popular products.", _OPERATIONS
        )
    elif status.refusal or status.pinned:
        yield Concern("lensq is holding back what it has learnt lately. Tell whoever runs it.", _OPERATIONS)
    elif status.description_age_seconds > _STALE_SECONDS and status.events_since_refit:
        yield Concern("lensq has learnt nothing new for over a day. Tell whoever runs it.", _OPERATIONS)
    if lag and lag.silent:
        yield Concern("Some events are not being read from Kafka. Tell whoever runs lensq.", _OPERATIONS)
    if status.rejected:
        yield Concern(
            f"Events that could not be read were set aside: {status.rejected:,} in all.", _OPERATIONS
        )
    if status.skipped or Doubts(status.untyped, status.placeholders, status.ignored):
        yield Concern("Some events were skipped, or may not be what their sender meant.", _OPERATIONS)


def _of_placements(
    shop: Shop, reports: Mapping[str, Report], totals: Mapping[str, Figures]
) -> Iterator[Concern]:
    for document in shop.admin.list_documents():
        where, address = document.name or "the shop's rules", editor_url(document.name)
        if document.fault:
            yield Concern(document.fault, address)
            continue
        for warning in shop.admin.check_document(document.name, document.text).warnings:
            yield Concern(f"In {where}, {warning.message}", address)
        if document.name not in reports:
            continue
        report, address = reports[where], url("/experiments/report", placement=where)
        if report.winner:
            yield Concern(f"The experiment on {where} has a winner: {report.winner}.", address, good=True)
        yield from (Concern(f"On {where}: {warning}", address) for warning in report.warnings)
    if silent := [name for name, each in totals.items() if not each.showings]:
        yield Concern(
            f"The storefront has reported no showing of {', '.join(silent)} in {_DAYS} days.", "/placements"
        )
