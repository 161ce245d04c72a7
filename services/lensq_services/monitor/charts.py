"""Draws the dashboard's plots as inline SVG."""

import math
from collections.abc import Mapping, Sequence
from typing import Any
from xml.etree.ElementTree import Element

from lensq_services.monitor.markup import tag

_WIDTH, _HEIGHT = 380, 150
_LEFT, _RIGHT, _TOP, _BOTTOM = 42, _WIDTH - 4, 8, _HEIGHT - 22


def spectrum_chart(singular_values: Sequence[float]) -> Element:
    ceiling = _ceiling(max(singular_values))
    step = (_RIGHT - _LEFT) / len(singular_values)
    bars = [
        tag(
            "rect",
            tag("title", f"σ{at + 1} = {value:.6g}"),
            x=f"{_LEFT + (at + 0.14) * step:.1f}",
            y=f"{_height(value, ceiling):.1f}",
            width=f"{0.72 * step:.1f}",
            height=f"{_BOTTOM - _height(value, ceiling):.1f}",
        )
        for at, value in enumerate(singular_values)
    ]
    return _frame("Singular values", ceiling, "σ1", f"σ{len(singular_values)}", bars)


def rate_chart(rates: Sequence[tuple[float, float]], span: float) -> Element:
    """`rates` holds (seconds ago, events per second), oldest first, none more than `span` seconds ago."""
    ceiling = _ceiling(max(rate for _, rate in rates))
    across = [f"{_RIGHT - ago / span * (_RIGHT - _LEFT):.1f}" for ago, _ in rates]
    line = " ".join(f"{x},{_height(rate, ceiling):.1f}" for x, (_, rate) in zip(across, rates, strict=True))
    marks = [
        tag("polygon", points=f"{across[0]},{_BOTTOM} {line} {across[-1]},{_BOTTOM}"),
        tag("polyline", points=line),
    ]
    return _frame("Events per second", ceiling, f"{span:.0f} s ago", "now", marks)


def quality_chart(history: Sequence[Mapping[str, Any]]) -> Element:
    """One point for each refit, oldest first, on our line and on the trending list's."""
    ceiling = _ceiling(max(max(live["ndcg"], live["trending_ndcg"]) for live in history))
    step = (_RIGHT - _LEFT) / len(history)
    lines = []
    for key, name in (("trending_ndcg", "trending"), ("ndcg", "lensq")):
        points = [
            (round(_LEFT + (at + 0.5) * step, 1), round(_height(live[key], ceiling), 1))
            for at, live in enumerate(history)
        ]
        dots = (
            tag(
                "circle",
                tag("title", f"v{live['description']}, {name}: {live[key]:.3f} on {live['ratings']:,} likes"),
                cx=x,
                cy=y,
                r=round(min(step / 2, 2.5), 1),
            )
            for (x, y), live in zip(points, history, strict=True)
        )
        line = tag("polyline", points=" ".join(f"{x},{y}" for x, y in points))
        lines.append(tag("g", line, *dots, class_=name))
    first, last = (f"v{live['description']}" for live in (history[0], history[-1]))
    return _frame("NDCG@10 at each refit", ceiling, first, last, lines)


def _frame(title: str, ceiling: float, first: str, last: str, marks: list[Element]) -> Element:
    axes = [
        tag("text", first, x=_LEFT, y=_HEIGHT - 4),
        tag("text", last, x=_RIGHT, y=_HEIGHT - 4, text_anchor="end"),
    ]
    for value in (0, ceiling / 2, ceiling):
        y = _height(value, ceiling)
        axes.append(tag("line", x1=_LEFT, x2=_RIGHT, y1=y, y2=y))
        axes.append(tag("text", _short(value), x=_LEFT - 8, y=y + 4, text_anchor="end"))
    return tag("svg", *axes, *marks, viewBox=f"0 0 {_WIDTH} {_HEIGHT}", role="img", aria_label=title)


def _height(value: float, ceiling: float) -> float:
    return _BOTTOM - value / ceiling * (_BOTTOM - _TOP)


def _ceiling(largest: float) -> float:
    """A round number at or above `largest`, whose half is round too."""
    if largest <= 0:
        return 1.0
    power = 10.0 ** math.floor(math.log10(largest))
    return next((step * power for step in (1, 2, 3, 4, 6, 8) if step * power >= largest), 10 * power)


def _short(value: float) -> str:
    for size, suffix in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if value >= size:
            return f"{value / size:g}{suffix}"
    return f"{value:g}"
