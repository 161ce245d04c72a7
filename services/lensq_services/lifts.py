"""Lays out an experiment's figures, in the same way for the terminal and the dashboard."""

from lensq.answers import Report, VariantReport
from lensq.experiments.reporting import points

_HALF_WIDTH = 10


def columns(variant: VariantReport) -> dict[str, str]:
    lift = ""
    if variant.lift is not None and variant.low is not None and variant.high is not None:
        lift = f"{points(variant.lift)} ({points(variant.low)} to {points(variant.high)})"
    return {
        "variant": variant.name,
        "users": f"{variant.users:,}",
        "answers": f"{variant.answers:,}",
        "click rate": _percent(variant.click_rate),
        "conversion": _percent(variant.conversion),
        "lift in points": lift,
    }


def positions(variant: VariantReport, report: Report) -> tuple[float, float, float] | None:
    """The low end, the lift and the high end, on a scale from -1 to 1 that all the variants share."""
    if variant.lift is None or variant.low is None or variant.high is None:
        return None
    reach = max(max(-(each.low or 0), each.high or 0) for each in report.variants if each.lift is not None)
    return variant.low / reach, variant.lift / reach, variant.high / reach


def as_text(variant: VariantReport, report: Report) -> str:
    """The interval as a line, with a dot at the lift. A bar marks zero, and the line crosses it if it may."""
    if len(report.variants) == 1:
        return ""
    cells = [" "] * _HALF_WIDTH + ["│"] + [" "] * _HALF_WIDTH
    if found := positions(variant, report):
        # Only zero itself lands on the bar, so that a proven lift never seems to touch it.
        low, lift, high = (
            _HALF_WIDTH + ((at > 0) - (at < 0)) * max(round(abs(at) * _HALF_WIDTH), 1) for at in found
        )
        for at in range(low, high + 1):
            cells[at] = "●" if at == lift else "┼" if at == _HALF_WIDTH else "─"
    return "".join(cells)


def _percent(rate: float | None) -> str:
    return "–" if rate is None else f"{rate:.2%}" if rate < 0.1 else f"{rate:.1%}"
