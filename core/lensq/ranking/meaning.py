"""Decides from the stored values whether they are stars or amounts, and says when that is in doubt."""

import numpy as np

from lensq.linalg.arrays import Array
from lensq.ranking.likes import NEUTRAL, Likes, LikeSettings, stated

_VALUES_TO_READ = 100_000
_LEAST_UNIT = 1e-9
# A decision is overturned when this share of the values is off its scale, or its unit is off by this factor.
_OFF_SCALE, _OFF_UNIT = 0.05, 4.0
# Amounts are overturned for stars when the mean is this share of the top, and the lowest value is this rare.
_CLEAR_MEAN, _CLEAR_LOWEST = 0.65, 0.25
# Small whole numbers are counts if the lowest has this share of them. Otherwise they may be marks.
_COUNTS_LOWEST, _MOST_MARKS = 0.75, 10


def decide(values: Array, settings: LikeSettings, typed: bool = False, known: Likes | None = None) -> Likes:
    """What `settings` ask for, or else what was `known` before, or else what the values look like.

    Sums of `typed` events are amounts. What was known stands unless the values clearly contradict it.
    """
    if (likes := stated(settings)) is not None:
        return likes
    values = _some(values, settings.unrated)
    positive, amounts = values[values > 0], typed or settings.likes == "amounts"
    likes = _guess(positive, amounts)
    if known is not None and not (amounts and known.kind == "stars") and _stands(known, likes, positive):
        likes = known
    return likes._replace(unrated=settings.unrated)


def value_warnings(values: Array, likes: Likes, settings: LikeSettings, typed: bool) -> list[str]:
    """Warnings about values that may be misread, each with the flag that settles it."""
    values, found = _some(values, likes.unrated), []
    values = values[values != 0]
    if likes.kind in ("stars", "marks") and min(likes.worst, likes.scale) >= 0 and (values < 0).any():
        negatives, counts = np.unique(values[values < 0], return_counts=True)
        value = negatives[counts.argmax()]
        found.append(
            f"Some values are {value:g}, which is not on the scale of {likes}. If it means that an item was "
            f"used but not rated, run `lensq refit --unrated={value:g} --save`."
        )
    marks, counts = np.unique(values, return_counts=True)
    if settings.likes != "auto" or settings.scale or typed or len(marks) < 2:
        return found
    small = marks[0] >= 1 and marks[-1] <= _MOST_MARKS and (marks % 1 == 0).all()
    crowded = counts[0] / counts.sum()
    if small and likes.kind == "amounts" and crowded < _COUNTS_LOWEST:
        found.append(
            f"The values are read as amounts, so even {marks[0]:g} is a like. If they are marks, name the "
            f"worst and the best: `lensq refit --scale {marks[0]:g}:{marks[-1]:g} --save`."
        )
    elif (
        small
        and likes.kind == "stars"
        and likes(marks)[0] < 0
        and (marks[-1] != likes.scale or counts.argmax() == 0)
    ):
        found.append(
            f"The values are read as {likes}, so those under {NEUTRAL * likes.scale:g} are dislikes. If that "
            f"is wrong, run `lensq refit --save` with `--scale {marks[0]:g}:{marks[-1]:g}` for marks, or "
            "with `--likes amounts` for counts or weights."
        )
    return found


def _some(values: Array, unrated: float | None) -> Array:
    values = values[:: len(values) // _VALUES_TO_READ + 1]
    return values if unrated is None else values[values != unrated]


def _guess(positive: Array, amounts: bool) -> Likes:
    """Stars end at 5, 10 or 100, and most are in the upper half. Counts crowd at the bottom or never end."""
    if len(positive) == 0:
        return Likes("amounts")
    # A few stray values do not change the scale.
    middle, highest = np.quantile(positive, (0.5, 0.995), method="inverted_cdf")
    top = 5 if highest <= 5 else 10 if highest <= 10 else 100
    # Amounts that happen to stay under 100 are far commoner than ratings in percent.
    least_mean = (0.6 if top == 100 else NEUTRAL) * top
    if not amounts and 0.6 * top <= highest <= top and np.minimum(positive, top).mean() >= least_mean:
        return Likes("stars", top)
    return Likes("amounts", max(float(middle), _LEAST_UNIT))


def _stands(known: Likes, guess: Likes, positive: Array) -> bool:
    if len(positive) == 0:
        return True
    if known.kind == "stars":
        too_high = (positive > known.scale).mean() > _OFF_SCALE
        too_low = positive.max() <= known.scale / 2 or np.median(positive) <= known.scale / _OFF_UNIT
        return not (too_high or too_low)
    if guess.kind == "stars":
        crowded = (positive == positive.min()).mean()
        return bool(positive.mean() < _CLEAR_MEAN * guess.scale or crowded > _CLEAR_LOWEST)
    return 1 / _OFF_UNIT <= guess.scale / known.scale <= _OFF_UNIT
