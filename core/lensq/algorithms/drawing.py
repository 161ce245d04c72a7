"""The two ways to draw an index: from a table of weights, and by rejection (Tang, Algorithm 1)."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from lensq.algorithms.errors import CancellationError, ZeroNormError
from lensq.errors import InvalidInputError
from lensq.linalg.arrays import Array, Floats, Indices

MAX_TRIALS = 100_000
_TRIALS_AT_ONCE = 2**16
_LEAST_NORM = 1e-145


def squares(values: Array) -> Floats:
    """|x|² for each entry."""
    with np.errstate(over="ignore"):
        result: Floats = values.real**2 + values.imag**2 if values.dtype.kind == "c" else values**2
    return result


class Distributions:
    """Many distributions end to end: number t draws from `weights[bounds[t]:bounds[t + 1]]`."""

    def __init__(self, weights: Floats, bounds: Indices) -> None:
        self._weights = weights
        self._bounds = bounds
        filled = np.diff(bounds) > 0
        self.totals = np.zeros(len(filled))
        with np.errstate(over="ignore"):
            self.totals[filled] = np.add.reduceat(weights, bounds[:-1][filled])
            if not np.isfinite(self.totals.sum()):
                raise InvalidInputError("the sum of squares overflows float64: scale the entries down")

    @cached_property
    def _cumulative(self) -> Floats:
        # Each table is scaled to sum to 1, or a huge row would round away the rows after it.
        divisors = np.repeat(np.where(self.totals > 0, self.totals, 1.0), np.diff(self._bounds))
        return np.concatenate([[0.0], np.cumsum(self._weights / divisors)])

    def draw(self, tables: Indices, rng: np.random.Generator) -> Indices:
        """For each of `tables`, a position in `weights`."""
        require_nonzero_rows(tables, self.totals[tables])
        low, high = self._cumulative[self._bounds[tables]], self._cumulative[self._bounds[tables + 1]]
        points = np.minimum(low + rng.random(len(tables)) * (high - low), np.nextafter(high, 0))
        return np.searchsorted(self._cumulative, points, side="right") - 1


class Distribution:
    """One distribution, proportional to `weights`."""

    def __init__(self, weights: Floats, name: str) -> None:
        self._all = Distributions(weights, np.array([0, len(weights)]))
        self._name = name
        self.total = float(self._all.totals[0])

    def draw(self, count: int, rng: np.random.Generator) -> Indices:
        require_nonzero(self._name, self.total)
        return self._all.draw(np.zeros(count, np.int64), rng)


def require_nonzero(name: str, norm: float) -> None:
    if norm == 0:
        raise ZeroNormError(f"{name} is zero, or its squares round to zero: give it a larger entry")


def require_scale(name: str, norm: float) -> None:
    """Probabilities divide by squares, which must keep their digits."""
    require_nonzero(name, norm)
    if norm < _LEAST_NORM:
        raise InvalidInputError(f"{name} has the norm {norm:.1e}, too small to square: scale the entries up")


def require_nonzero_rows(rows: Indices, norms: Floats) -> None:
    if not norms.all():
        raise ZeroNormError(f"row {rows[norms == 0][0]} is zero, so there is nothing to draw: use another")


def reject(
    count: int,
    propose: Callable[[Indices], tuple[Indices, Floats]],
    rng: np.random.Generator,
    advice: str,
) -> Indices:
    """Fill `count` slots. `propose(slots)` gives a candidate for each, and its chance of acceptance."""
    drawn = np.empty(count, np.int64)
    for start in range(0, count, _TRIALS_AT_ONCE):
        waiting = np.arange(start, min(start + _TRIALS_AT_ONCE, count))
        width, fruitless = 1, 0
        while len(waiting):
            if fruitless > 10 * MAX_TRIALS:
                raise CancellationError(f"{fruitless:,} trials in a row were rejected: {advice}")
            candidates, chances = propose(np.repeat(waiting, width))
            accepted = (rng.random(len(chances)) < chances).reshape(-1, width)
            done = accepted.any(axis=1)
            drawn[waiting[done]] = candidates.reshape(-1, width)[done, accepted[done].argmax(axis=1)]
            fruitless = 0 if done.any() else fruitless + len(chances)
            waiting = waiting[~done]
            # Stragglers get more trials a round, so that the rounds stay few.
            width = min(2 * width, _TRIALS_AT_ONCE // max(len(waiting), 1))
    return drawn
