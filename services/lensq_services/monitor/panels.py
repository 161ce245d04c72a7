"""The parts of the dashboard. Those marked data-live are replaced by the page's script as they change."""

from collections.abc import Sequence
from typing import TYPE_CHECKING
from xml.etree.ElementTree import Element

from lensq.answers import ScoredItem, Status
from lensq.errors import LensqError
from lensq.events.batch import DeadLetter
from lensq.events.times import format_time
from lensq.store import DescriptionInfo
from lensq_services.monitor.charts import quality_chart, rate_chart, spectrum_chart
from lensq_services.monitor.ingest import SPAN_SECONDS, Lag
from lensq_services.monitor.markup import note, table, tag
from lensq_services.reasons import in_words

if TYPE_CHECKING:
    from lensq.engine import Sampler

_DESCRIPTIONS = 6
_RECOMMENDATIONS = 6
_HISTORY = 9
_REASONS = 2
_PAYLOAD_BYTES = 160


def figures(status: Status, rates: Sequence[tuple[float, float]], lag: Lag | None) -> Element:
    if status.description_age_seconds is None:
        description = _figure("Description", "–", "no refit yet")
    else:
        age = f"{_duration(status.description_age_seconds)} old"
        description = _figure(
            "Description", f"v{status.description}", f"{age}, pinned" if status.pinned else age
        )
    return tag(
        "dl",
        _figure("Ratings", f"{status.ratings:,}", f"{status.events_since_refit:,} events since refit"),
        _figure("Users", f"{status.users:,}", "with a rating"),
        _figure("Items", f"{status.items:,}", "with a rating"),
        _figure("Ingest rate", f"{rates[-1][1]:,.0f}" if rates else "–", "events per second"),
        _lag(lag),
        description,
        id="figures",
        data_live="",
    )


def ingest(status: Status, rates: Sequence[tuple[float, float]]) -> Element:
    plot = rate_chart(rates, SPAN_SECONDS) if rates else note("Measuring…")
    counts = (status.events, "in all"), (status.late, "late"), (status.skipped, "skipped")
    aside = ", ".join(f"{count:,} {name}" for count, name in counts if count)
    return _panel("ingest", "Events per second", aside, plot)


def quality(stored: Sequence[DescriptionInfo]) -> Element:
    history = next((info.summary.get("live_history") for info in stored if info.active), None)
    if not history:
        waiting = note("Each refit scores the description before it on the likes that came later.")
        return _panel("quality", "Live NDCG@10", "", waiting)
    key = tag(
        "span",
        tag("span", f"lensq {history[-1]['ndcg']:.3f}", class_="key lensq"),
        tag("span", f"trending {history[-1]['trending_ndcg']:.3f}", class_="key trending"),
    )
    return _panel("quality", "Live NDCG@10", key, quality_chart(history))


def spectrum(sampler: "Sampler") -> Element:
    try:
        answer = sampler.spectrum()
    except LensqError as error:
        return _panel("spectrum", "Spectrum", "", note(str(error)))
    values = answer.singular_values
    if not values:
        return _panel("spectrum", "Spectrum", "", note("The matrix is all zero."))
    share = min(sum(value**2 for value in values) / answer.frobenius_norm**2, 1)
    aside = f"{len(values)} values hold {share:.0%} of the squared norm"
    return _panel("spectrum", "Spectrum", aside, spectrum_chart(values))


def descriptions(stored: Sequence[DescriptionInfo], status: Status) -> Element:
    rows = [
        (
            tag("span", f"v{info.version}", tag("span", "active", class_="badge") if info.active else None),
            _clock(format_time(info.created)),
            str(info.summary.get("method", "")),
            f"{info.events:,}",
            f"{info.summary['seconds']:.2f} s" if "seconds" in info.summary else "",
            f"{info.size / 1e6:,.1f} MB",
        )
        for info in stored[:_DESCRIPTIONS]
    ]
    headings = ("Version", "Fitted (UTC)", "Method", "Events", "Refit", "Size")
    body = (
        table(headings, rows, numeric=headings[3:]) if rows else note("None yet: answers are popular items.")
    )
    aside = "pinned by a rollback" if status.pinned else f"{len(stored)} stored"
    return _panel("descriptions", "Descriptions", aside, body)


def dead_letters(letters: Sequence[DeadLetter], status: Status) -> Element:
    rows = [
        (
            tag("span", letter.reason, tag("code", _excerpt(letter.payload))),
            tag(
                "span",
                f"{letter.origin.source} {letter.origin.partition}:{letter.origin.offset}",
                tag("small", _clock(format_time(letter.time))),
            ),
        )
        for letter in letters
    ]
    body = table(("Reason and record", "Position"), rows) if rows else note("None are stored.")
    return _panel("dead-letters", "Recent dead letters", f"{status.rejected:,} in all", body)


def user_box(sampler: "Sampler", user: str | None) -> Element:
    field = tag(
        "input", name="user", value=user or "", placeholder="User id", aria_label="User id", required=""
    )
    header = tag(
        "header", tag("h2", "What one user gets, and why"), tag("form", field, tag("button", "Show"))
    )
    try:
        body = (
            note("Enter an id to see that user's ratings and answer.")
            if user is None
            else _user(sampler, user)
        )
    except LensqError as error:
        body = tag("p", str(error), class_="problem")
    return tag("section", header, body, id="user")


def _user(sampler: "Sampler", user: str) -> Element:
    ratings = sampler.ratings(user, _HISTORY)
    answer = sampler.recommend(user, _RECOMMENDATIONS, explain=_REASONS)
    rated = [
        (rating.title or rating.item, f"{rating.value:g}", _clock(rating.timestamp)[:10])
        for rating in ratings
    ]
    history = table(("Item", "Value", "Date"), rated, ("Value", "Date")) if rated else note("No ratings.")
    scored = [(_explained(item), f"{item.score:#.4g}") for item in answer.items]
    items = table(("Item", "Score"), scored, ("Score",)) if scored else note("No item is eligible.")
    source = (
        answer.strategy if answer.description is None else f"{answer.strategy}, from v{answer.description}"
    )
    return tag(
        "div",
        tag("div", tag("h3", "Newest ratings"), history, id="history"),
        tag(
            "div",
            tag("h3", "Recommendations", tag("span", source, class_="badge")),
            items,
            id="recommendations",
        ),
        class_="pair",
    )


def _explained(item: ScoredItem) -> Element:
    reasons = "; ".join(f"{in_words(why)} ({why.contribution:+.2g})" for why in item.reasons)
    return tag("span", item.title or item.item, tag("small", reasons) if reasons else None)


def _lag(lag: Lag | None) -> Element:
    if lag is None:
        return _figure("Kafka lag", "–", "no agent has reported")
    if lag.silent:
        warning = tag("span", f"no agent on {lag.silent} of {lag.partitions} partitions", class_="problem")
        return _figure("Kafka lag", f"≥ {lag.records:,}", warning)
    return _figure("Kafka lag", f"{lag.records:,}", "records behind")


def _figure(name: str, value: str, detail: Element | str) -> Element:
    return tag("div", tag("dt", name), tag("dd", value, class_="figure"), tag("dd", detail, class_="note"))


def _panel(name: str, title: str, aside: Element | str, body: Element) -> Element:
    return tag("section", tag("header", tag("h2", title), note(aside)), body, id=name, data_live="")


def _excerpt(payload: bytes) -> str:
    return payload[:_PAYLOAD_BYTES].decode(errors="replace") + ("…" if len(payload) > _PAYLOAD_BYTES else "")


def _clock(iso: str) -> str:
    return iso[:19].replace("T", " ")


def _duration(seconds: float) -> str:
    for size, unit in ((86_400, "d"), (3600, "h"), (60, "min")):
        if seconds >= 2 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{max(seconds, 0):.0f} s"
