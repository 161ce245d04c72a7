"""What a rating's value is worth: above zero it attracts, and below zero it repels."""

from typing import Literal, NamedTuple, Protocol, TypeAlias

import numpy as np

from lensq.linalg.arrays import Array, Floats
from lensq.linalg.jit import kernel
from lensq.ranking.rows import Rows

Transform: TypeAlias = Literal["auto", "positive", "threshold", "raw", "log"]

_KINDS = "positive", "threshold", "raw", "log", "stars", "amounts"
_POSITIVE, _THRESHOLD, _RAW, _LOG, _STARS, _AMOUNTS = range(len(_KINDS))
# The share of the top rating that neither attracts nor repels.
_NEUTRAL = 0.45
_VALUES_TO_READ = 100_000
_LEAST_UNIT = 1e-9


class Likes(NamedTuple):
    """`scale` is the threshold, the top of the stars, or the amount that is worth 1."""

    kind: Literal["positive", "threshold", "raw", "log", "stars", "amounts"]
    scale: float = 1.0

    def __call__(self, values: Array) -> Floats:
        """NaN stands for a plain like that came with no value."""
        worth = np.array(values, np.float64).ravel()
        _to_worth(worth, _KINDS.index(self.kind), float(self.scale))
        return worth

    def of(self, rows: Rows) -> Rows:
        """The rows with likes for values, less the ratings that are worth nothing."""
        likes = self(rows.values)
        return rows._replace(values=likes).select(likes != 0)

    def __str__(self) -> str:
        named = {
            "stars": "stars out of {:g}",
            "amounts": "amounts, typically {:g}",
            "threshold": "{:g} and up",
        }
        return named.get(self.kind, self.kind).format(self.scale)


class LikeSettings(Protocol):
    """The part of the ranking settings that says what values mean."""

    @property
    def likes(self) -> Transform: ...

    @property
    def threshold(self) -> float: ...


def decide(values: Array, settings: LikeSettings, typed: bool = False) -> Likes:
    """What `settings` ask for, or under "auto" what the values look like. Sums of `typed` events are amounts.

    Stars end at 5, 10 or 100, and most are in the upper half. Counts crowd at the bottom or have no end.
    """
    if settings.likes != "auto":
        return Likes(settings.likes, settings.threshold)
    values = values[:: len(values) // _VALUES_TO_READ + 1]
    positive = values[values > 0]
    if len(positive) == 0:
        return Likes("amounts")
    # A few stray values do not change the scale.
    middle, highest = np.quantile(positive, (0.5, 0.995), method="inverted_cdf")
    top = 5 if highest <= 5 else 10 if highest <= 10 else 100
    if not typed and 0.6 * top <= highest <= top and np.minimum(positive, top).mean() >= _least_mean(top):
        return Likes("stars", top)
    return Likes("amounts", max(float(middle), _LEAST_UNIT))


def _least_mean(top: int) -> float:
    # Amounts that happen to stay under 100 are far commoner than ratings in percent.
    return (0.6 if top == 100 else _NEUTRAL) * top


@kernel
def _to_worth(values: Floats, kind: int, scale: float) -> None:
    for at in range(len(values)):
        value = values[at]
        if np.isnan(value):
            values[at] = np.log(2) if kind == _LOG else 1.0
        elif value == 0 or kind == _RAW:
            values[at] = value
        elif kind == _POSITIVE:
            values[at] = value > 0
        elif kind == _THRESHOLD:
            values[at] = value >= scale
        elif kind == _STARS:
            values[at] = min(max((value / scale - _NEUTRAL) / (1 - _NEUTRAL), -1.0), 1.0)
        elif kind == _LOG:
            values[at] = np.copysign(np.log1p(abs(value)), value)
        else:
            values[at] = np.copysign(np.log1p(abs(value) / scale) / np.log(2), value)
