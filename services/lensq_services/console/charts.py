"""Places the marks of the console's plots. The template charts.html draws them as SVG."""

import math
from collections.abc import Sequence
from typing import NamedTuple


class Mark(NamedTuple):
    """A value's place in the picture. `label` is shown when the pointer rests on it."""

    x: float
    y: float
    label: str


class Plot(NamedTuple):
    """The frame of a picture whose values run from zero, or from below it, up to a round number."""

    floor: float
    ceiling: float
    width: int
    height: int

    @classmethod
    def of(cls, values: Sequence[float], width: int = 380, height: int = 150) -> "Plot":
        lowest = min(values, default=0)
        return cls(-_round_up(-lowest) if lowest < 0 else 0, _round_up(max(values, default=0)), width, height)

    @property
    def left(self) -> int:
        return 42

    @property
    def right(self) -> int:
        return self.width - 4

    def y(self, value: float) -> float:
        top, bottom = 8, self.height - 22
        return round(bottom - (value - self.floor) / (self.ceiling - self.floor) * (bottom - top), 1)

    def gridlines(self) -> list[Mark]:
        values = self.floor, 0 if self.floor else self.ceiling / 2, self.ceiling
        return [Mark(self.left, self.y(value), _short(value)) for value in values]

    def step(self, count: int) -> float:
        return (self.right - self.left) / count

    def spread(self, values: Sequence[float], labels: Sequence[str]) -> list[Mark]:
        """Each value in the middle of an equal slice of the width."""
        return [
            self.mark((at + 0.5) / len(values), value, label)
            for at, (value, label) in enumerate(zip(values, labels, strict=True))
        ]

    def mark(self, across: float, value: float, label: str = "") -> Mark:
        """`across` runs from 0 at the left to 1 at the right."""
        return Mark(round(self.left + across * (self.right - self.left), 1), self.y(value), label)


def _round_up(largest: float) -> float:
    """A round number at or above `largest`, whose half is round too."""
    if largest <= 0:
        return 1.0
    power = 10.0 ** math.floor(math.log10(largest))
    return next((step * power for step in (1, 2, 3, 4, 6, 8) if step * power >= largest), 10 * power)


def _short(value: float) -> str:
    for size, suffix in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if abs(value) >= size:
            return f"{value / size:g}{suffix}"
    return f"{value:g}"
