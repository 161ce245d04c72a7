"""What the ranking fit can be told. docs/background/score.md gives the formula that these settings enter."""

from typing import get_args

import msgspec
import numpy as np

from lensq.errors import InvalidInputError
from lensq.limits import VALUE_MAGNITUDE
from lensq.linalg.arrays import Array, Floats
from lensq.ranking.likes import Transform
from lensq.ranking.meaning import decide

_WHOLE_RANGES = {"rank": (1, 4096), "neighbours": (1, 1000)}
_REAL_RANGES = {
    "alpha": (0, 1),
    "beta": (0, 1),
    "gamma": (-2, 4),
    "taper": (0, 1),
    "threshold": (-VALUE_MAGNITUDE, VALUE_MAGNITUDE),
    "neighbour_weight": (0, 1000),
    "unrated": (-VALUE_MAGNITUDE, VALUE_MAGNITUDE),
}


class RankingSettings(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Settings of the ranking factors. `tune` searches them.

    Attributes:
        rank: The most singular vectors to keep.
        alpha: How far a heavy user is discounted before the decomposition. At 0.5 all users count alike.
        beta: How far an item's popularity is discounted before the decomposition.
        gamma: Each direction is weighed by its singular value to this power.
        taper: How far directions fade as they near the cut. 0 is a sharp cut.
        likes: What a value is worth. See `like`.
        threshold: The least value that is a like, when `likes` is "threshold".
        neighbour_weight: The weight of the item-item term. 0 leaves it out; None lets the refit choose.
        neighbours: The most entries that the item-item term keeps for each item. None is 100 when its weight
            is given, and otherwise 32.
        scale: The worst and the best mark, such as (1, 6), if the values are marks.
        unrated: A value that means "used, but not rated", and counts as a plain like.
    """

    rank: int = 128
    alpha: float = 0.4
    beta: float = 0.25
    gamma: float = 0.75
    taper: float = 0.5
    likes: Transform = "auto"
    threshold: float = 1.0
    neighbour_weight: float | None = None
    neighbours: int | None = None
    scale: tuple[float, float] | None = None
    unrated: float | None = None

    def __post_init__(self) -> None:
        if self.likes not in get_args(Transform):
            choices = ", ".join(get_args(Transform))
            raise InvalidInputError(f"likes must be one of {choices}, not {self.likes!r}")
        if self.scale is not None:
            self._check_scale(self.scale)
        for name, (low, high) in (_WHOLE_RANGES | _REAL_RANGES).items():
            value = getattr(self, name)
            if value is None and name in ("neighbours", "neighbour_weight", "unrated"):
                continue
            types, kind = ((int,), "whole number") if name in _WHOLE_RANGES else ((int, float), "number")
            if type(value) not in types or not low <= value <= high:
                raise InvalidInputError(f"{name} must be a {kind} from {low:g} to {high:g}, not {value!r}")

    def _check_scale(self, scale: tuple[float, float]) -> None:
        marks = scale if type(scale) is tuple else ()
        numbers = all(type(mark) in (int, float) and abs(mark) <= VALUE_MAGNITUDE for mark in marks)
        if len(marks) != 2 or not numbers or marks[0] == marks[1]:
            raise InvalidInputError(f"scale must be a pair, the worst mark and the best, not {scale!r}")
        if self.likes != "auto":
            raise InvalidInputError(f"scale says what the values mean, so likes cannot be {self.likes!r} too")

    def like(self, values: Array) -> Floats:
        """How strongly each value attracts. Zero is seen but attracts nothing, and below zero repels.

        "positive" is 1 for a value above zero, "threshold" is 1 for a value at or above the threshold,
        "raw" is the value, and "log" is log(1 + |value|) with the value's sign. "amounts" is the same
        in units of the median. "auto" tells stars from amounts by these values; a description has decided
        that from the stored ones.
        """
        values = np.asarray(values, np.float64)
        return decide(values.ravel(), self)(values).reshape(values.shape)
