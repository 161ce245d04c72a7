"""What a rating's value is worth: above zero it attracts, and below zero it repels."""

from typing import Literal, NamedTuple, Protocol, TypeAlias

import numpy as np

from lensq.linalg.arrays import Array, Floats
from lensq.linalg.jit import kernel
from lensq.ranking.rows import Rows

Transform: TypeAlias = Literal["auto", "positive", "threshold", "raw", "log", "amounts"]

_KINDS = "positive", "threshold", "raw", "log", "stars", "amounts", "marks"
_POSITIVE, _THRESHOLD, _RAW, _LOG, _STARS, _AMOUNTS, _MARKS = range(len(_KINDS))
# The share of the top rating that neither attracts nor repels, and the same point on the way from 1 to 5.
NEUTRAL = 0.45
_NEUTRAL_MARK = (5 * NEUTRAL - 1) / 4


class Likes(NamedTuple):
    """What the stored values mean.

    Attributes:
        scale: The threshold, the top of the stars, the best of the marks, or the amount that is worth 1.
        worst: The worst of the marks.
        unrated: A value that stands for a plain like, such as -1 for "watched, not rated".
    """

    kind: Literal["positive", "threshold", "raw", "log", "stars", "amounts", "marks"]
    scale: float = 1.0
    worst: float = 0.0
    unrated: float | None = None

    def __call__(self, values: Array) -> Floats:
        """NaN stands for a plain like that came with no value."""
        worth = np.array(values, np.float64).ravel()
        if self.unrated is not None:
            worth[worth == self.unrated] = np.nan
        _to_worth(worth, _KINDS.index(self.kind), float(self.scale), float(self.worst))
        return worth

    def of(self, rows: Rows) -> Rows:
        """The rows with likes for values, less the ratings that are worth nothing."""
        likes = self(rows.values)
        return rows._replace(values=likes).select(likes != 0)

    def explained(self) -> str:
        """For a reader who does not know the kinds."""
        if self.kind == "amounts":
            return (
                f"amounts, such as counts: a larger one is a stronger like, and the median is {self.scale:g}"
            )
        if self.kind == "stars":
            return f"{self}: a value under {NEUTRAL * self.scale:g} is a dislike"
        return str(self)

    def __str__(self) -> str:
        named = {
            "stars": "stars out of {0:g}",
            "amounts": "amounts, typically {0:g}",
            "threshold": "{0:g} and up",
            "marks": "marks from {1:g} (worst) to {0:g} (best)",
        }
        text = named.get(self.kind, self.kind).format(self.scale, self.worst)
        return text if self.unrated is None else f"{text}, with {self.unrated:g} for unrated"


class LikeSettings(Protocol):
    """The part of the ranking settings that says what values mean."""

    @property
    def likes(self) -> Transform: ...
    @property
    def threshold(self) -> float: ...
    @property
    def scale(self) -> tuple[float, float] | None: ...
    @property
    def unrated(self) -> float | None: ...


def stated(settings: LikeSettings) -> Likes | None:
    """What the settings say that values mean, or None if they leave some of it to the data."""
    if settings.scale is not None:
        return Likes("marks", settings.scale[1], settings.scale[0], settings.unrated)
    if settings.likes == "auto" or settings.likes == "amounts":
        return None
    return Likes(settings.likes, settings.threshold, unrated=settings.unrated)


@kernel
def _to_worth(values: Floats, kind: int, scale: float, worst: float) -> None:
    for at in range(len(values)):
        value = values[at]
        if np.isnan(value):
            values[at] = np.log(2) if kind == _LOG else 1.0
        elif kind == _MARKS and (value != 0 or worst * scale <= 0):
            share = min(max((value - worst) / (scale - worst), 0.0), 1.0)
            values[at] = (share - _NEUTRAL_MARK) / (1 - _NEUTRAL_MARK)
        elif value == 0 or kind == _RAW:
            values[at] = value
        elif kind == _POSITIVE:
            values[at] = value > 0
        elif kind == _THRESHOLD:
            values[at] = value >= scale
        elif kind == _STARS:
            values[at] = min(max((value / scale - NEUTRAL) / (1 - NEUTRAL), -1.0), 1.0)
        elif kind == _LOG:
            values[at] = np.copysign(np.log1p(abs(value)), value)
        else:
            values[at] = np.copysign(np.log1p(abs(value) / scale) / np.log(2), value)
