"""Rows as the terms read them: each rating's like, and the same like weighed by how recent it is."""

from typing import NamedTuple

import numpy as np

from lensq.linalg.arrays import Floats, Indices, Mask
from lensq.linalg.jit import kernel
from lensq.ranking.likes import Likes
from lensq.ranking.tasks import Task, reads_order

# The rating at place p from the newest, counted from 1, weighs p to the minus this.
_POWER = 1.15
_PLACES = np.arange(1, 1025) ** -_POWER
# Older ratings would cost an answer more than they add to it.
_LATEST = 20
# In `lasting`, a moment counts half once so many are newer.
_MOMENTS = 8
# The rows of `Profile.weighed` and of `Profile.sums`, which can be read by these names too.
PER_RATING = "likes", "recent", "latest", "newest", "lasting"
PER_ROW = "mass", "dislikes"


class Profile(NamedTuple):
    """Some rows, laid out as in `Rows`.

    Attributes:
        recent: The likes, reweighed towards the newest and with the same `mass`. Where all of a row's times
            are equal, or the task reads no order, they are the likes.
        latest: `recent` for the 20 newest ratings and any tied with them, and zero for the others.
        newest: `recent` for the ratings of the newest moment alone, with the same `mass`.
        lasting: The share of its moment in the row's moments, of which the older count less, but only slowly.
        mass: Each row's Σ |like|. A term that does not grow with the row is multiplied by it.
        dislikes: The `mass` of a row that has no like above zero, and otherwise zero.
    """

    starts: Indices
    items: Indices
    seen: Mask
    weighed: Floats
    sums: Floats

    def __getattr__(self, name: str) -> Floats:
        if name in PER_RATING:
            return self.weighed[PER_RATING.index(name)]  # type: ignore[no-any-return]
        if name in PER_ROW:
            return self.sums[PER_ROW.index(name)]  # type: ignore[no-any-return]
        raise AttributeError(name)


def profile_of(
    starts: Indices, items: Indices, values: Floats, times: Indices, seen: Mask, likes: Likes, task: Task
) -> Profile:
    """`values` and `times` may be read-only or strided views. To a kernel, those would be other types."""
    # An array that a kernel returns costs more than one that it fills.
    weighed, sums = np.empty((len(PER_RATING), len(values))), np.zeros((len(PER_ROW), len(starts) - 1))
    _weigh(starts, times.copy(), likes(values), reads_order(task), weighed, sums)
    return Profile(starts, items, seen, weighed, sums)


@kernel
def _weigh(
    starts: Indices, times: Indices, likes: Floats, timed: bool, weighed: Floats, sums: Floats
) -> None:
    recent, latest, newest, lasting = weighed[1], weighed[2], weighed[3], weighed[4]
    mass, dislikes = sums[0], sums[1]
    for at in range(len(likes)):
        weighed[0, at] = recent[at] = latest[at] = newest[at] = likes[at]
        lasting[at] = 1.0
    for row in range(len(mass)):
        first, end = starts[row], starts[row + 1]
        tied, liking = True, False
        for at in range(first, end):
            mass[row] += abs(likes[at])
            tied &= times[at] == times[first]
            liking |= likes[at] > 0
        dislikes[row] = 0.0 if liking else mass[row]
        if tied or not timed or mass[row] == 0:
            continue
        order = first + np.argsort(-times[first:end])
        place, total, head = 0, 0.0, 0
        moments, all_moments, newest_total = 0, 0.0, 0.0
        while head < len(order):
            # Ratings of one moment share the weight of their places. One that is worth nothing takes none.
            tail, newer, weight = head, place, 0.0
            while tail < len(order) and times[order[tail]] == times[order[head]]:
                if likes[order[tail]] != 0:
                    place += 1
                    weight += _PLACES[place - 1] if place <= len(_PLACES) else place**-_POWER
                tail += 1
            for at in order[head:tail]:
                recent[at] *= weight / max(place - newer, 1)
                latest[at] = recent[at] if newer < _LATEST else 0.0
                newest[at] = likes[at] if newer == 0 else 0.0
                lasting[at] = _MOMENTS / (_MOMENTS + moments)
                total += abs(recent[at])
                newest_total += abs(newest[at])
            if place > newer:
                all_moments += _MOMENTS / (_MOMENTS + moments)
                moments += 1
            head = tail
        for at in range(first, end):
            recent[at] *= mass[row] / total if total else 0.0
            latest[at] *= mass[row] / total if total else 0.0
            newest[at] *= mass[row] / newest_total
            lasting[at] /= all_moments
