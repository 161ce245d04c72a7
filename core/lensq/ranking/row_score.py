"""The score of one row, for a request. Most terms are summed in one compiled call, since each call costs."""

from typing import Any, NamedTuple

import numba
import numpy as np
from numba.core import cgutils
from numba.extending import intrinsic

from lensq.linalg.arrays import Floats, Floats32, Indices, Mask
from lensq.linalg.jit import prefetch_row, simd_kernel
from lensq.ranking.links import Tally, tally_row
from lensq.ranking.profile import PER_RATING, PER_ROW, Profile
from lensq.ranking.score import Score

# A shorter vector's squared scores would underflow.
_LEAST_SQUARE = 1e-200
_COLUMNS = PER_RATING + PER_ROW
_FIRST_PER_ROW, _AHEAD = len(PER_RATING), 4


class RowSum(NamedTuple):
    """Item j scores F_j·vector, and each of `near` scores its `bonus` on top of that.

    Attributes:
        linked: Whether the row's items have links at all.
        leads_on: Whether those reach an item that the user has not seen.
        placed: Whether the vector is other than zero.
    """

    vector: Floats
    near: Indices
    bonus: Floats
    linked: bool
    leads_on: bool
    placed: bool


class RowScore:
    """It gives what `Score.dense` does, in the form that the search takes. Threads may share one."""

    def __init__(self, score: Score) -> None:
        self.score, self._others = score, []
        mix, table, gains = np.zeros(len(PER_RATING)), [], []
        # The table holds only addresses, so these keep the arrays alive.
        self._arrays: list[Any] = []
        self._width = 0
        for each in sorted(score.summands, key=lambda each: not each.term.personal):
            term = each.term
            if term.factored:
                mix[_COLUMNS.index(term.reads)] += each.weight
            elif term.reads and term.links is not None:
                kinds = np.int64, np.int32, np.float32
                self._arrays += (arrays := list(map(np.ascontiguousarray, term.links[:3], kinds)))
                sizes = len(arrays[0]), len(arrays[1])
                table.append((_COLUMNS.index(term.reads), *sizes, *(array.ctypes.data for array in arrays)))
                gains.append(each.gain)
                self._width = max(self._width, term.links.width)
            else:
                self._others.append(each)
        terms = mix, np.array(table, np.int64).reshape(-1, 6), np.array(gains, np.float64)
        self._fixed = score.ranking.factors, score.ranking.input_weights, *terms

    def of(self, profile: Profile, tally: Tally) -> RowSum:
        """It leaves the tally clear."""
        for each in self._others:
            each.tally(profile, tally)
        tally.reserve(self._width)
        (_, items, seen, weighed, sums), vector = profile, np.zeros(self._fixed[0].shape[1])
        rest: tuple[Any, ...] = *self._fixed, *tally.scratch, tally.count, vector
        tally.count, linked, leads_on, placed = _sum_row(items, seen, weighed, sums, *rest)
        return RowSum(vector, *tally.drain(), linked, leads_on, placed)


@simd_kernel
def _sum_row(
    items: Indices,
    seen: Mask,
    weighed: Floats,
    row_sums: Floats,
    factors: Floats32,
    input_weights: Floats32,
    mix: Floats,
    table: Indices,
    gains: Floats,
    sums: Floats,
    met: Mask,
    touched: Indices,
    count: int,
    vector: Floats,
) -> tuple[int, bool, bool, bool]:
    """A row of `table` has a term's column of the profile, and the sizes and addresses of its links."""
    square, scratch, ends, sole = 0.0, (sums, met, touched), np.zeros(2, np.int64), np.zeros(1, np.int64)
    for at in range(len(items)):
        item, ahead = items[at], items[min(at + _AHEAD, len(items) - 1)]
        if ahead < len(factors):
            prefetch_row(factors, ahead)
        if item < len(factors):
            amount, row = 0.0, factors[item]
            for column in range(len(mix)):
                amount += mix[column] * weighed[column, at] * input_weights[item]
            for d in range(len(vector)):
                vector[d] += amount * row[d]
    for d in range(len(vector)):
        square += vector[d] * vector[d]

    reached = beyond = -1
    for term in range(len(table) + 1):
        personal = term < len(table) and table[term, 0] < _FIRST_PER_ROW
        if reached < 0 and not personal:
            # The terms that are the same for everyone come last, and say nothing about this row.
            reached = beyond = count
            for at in range(len(items)):
                beyond -= seen[at] and items[at] < len(met) and met[items[at]]
        if term < len(table):
            column, rows, entries = table[term, 0], table[term, 1], table[term, 2]
            starts = numba.carray(_pointer(table[term, 3]), rows, np.int64)
            targets = numba.carray(_pointer(table[term, 4]), entries, np.int32)
            values = numba.carray(_pointer(table[term, 5]), entries, np.float32)
            sources, amounts = (
                (items, weighed[column]) if personal else (sole, row_sums[column - _FIRST_PER_ROW])
            )
            ends[1] = len(sources)
            feed, links = (ends, sources, amounts), (starts, targets, values)
            count = tally_row(feed, np.int64(0), links, gains[term], scratch, count)  # type: ignore[arg-type]
    return count, reached > 0, beyond > 0, square > _LEAST_SQUARE


@intrinsic  # type: ignore[untyped-decorator]
def _pointer(typing_context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], cgutils.voidptr_t)

    return numba.types.voidptr(address), generate
