"""Lays out an experiment's figures, in the same way for the terminal and the console."""

from lensq.answers import Report, VariantReport
from lensq.experiments.conclusions import money, points
from lensq.experiments.statistics import split_is_wrong

_HALF_WIDTH = 10


def columns(variant: VariantReport) -> dict[str, str]:
    lift = ""
    if found := _interval(variant, "conversion"):
        low, middle, high = map(points, found)
        lift = f"{middle} ({low} to {high})"
    return {
        "variant": variant.name,
        "users": f"{variant.users:,}",
        "answers": f"{variant.answers:,}",
        "click rate": _percent(variant.click_rate),
        "conversion": _percent(variant.conversion),
        "lift in points": lift,
    }


def revenue_columns(variant: VariantReport) -> dict[str, str]:
    """Amounts are in the report's currency."""
    lift = ""
    if found := _interval(variant, "revenue"):
        low, middle, high = (money(each, signed=True) for each in found)
        lift = f"{middle} ({low} to {high})"
    revenue = "–" if variant.revenue is None else money(variant.revenue)
    return {"variant": variant.name, "revenue for each user": revenue, "lift": lift}


def is_skewed(report: Report) -> bool:
    """Whether the users are not split as the shares ask, so that no lift can be trusted."""
    return split_is_wrong([each.users for each in report.variants], [each.share for each in report.variants])


def positions(
    variant: VariantReport, report: Report, metric: str = "conversion"
) -> tuple[float, float, float] | None:
    """The low end, the lift and the high end, on a scale from -1 to 1 that all the variants share."""
    if not (found := _interval(variant, metric)):
        return None
    reach = max(abs(end) for each in report.variants for end in _interval(each, metric) or ()) or 1
    return found[0] / reach, found[1] / reach, found[2] / reach


def as_text(variant: VariantReport, report: Report, metric: str = "conversion") -> str:
    """The interval as a line, with a dot at the lift. A bar marks zero, and the line crosses it if it may."""
    if len(report.variants) == 1:
        return ""
    cells = [" "] * _HALF_WIDTH + ["│"] + [" "] * _HALF_WIDTH
    if found := positions(variant, report, metric):
        # Only zero itself lands on the bar, so that a proven lift never seems to touch it.
        low, lift, high = (
            _HALF_WIDTH + ((at > 0) - (at < 0)) * max(round(abs(at) * _HALF_WIDTH), 1) for at in found
        )
        for at in range(low, high + 1):
            cells[at] = "●" if at == lift else "┼" if at == _HALF_WIDTH else "─"
    return "".join(cells)


def _interval(variant: VariantReport, metric: str) -> tuple[float, float, float] | None:
    low, lift, high = variant.low, variant.lift, variant.high
    if metric == "revenue":
        low, lift, high = variant.revenue_low, variant.revenue_lift, variant.revenue_high
    return None if low is None or lift is None or high is None else (low, lift, high)


def _percent(rate: float | None) -> str:
    return "–" if rate is None else f"{rate:.2%}" if rate < 0.1 else f"{rate:.1%}"
