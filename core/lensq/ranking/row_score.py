"""The score of one row, for a request. Most terms are summed in one compiled call, since each call costs."""

from typing import Any

import numba
import numpy as np
from msgspec import Struct
from numba.core import cgutils
from numba.extending import intrinsic

from lensq.linalg.arrays import Array, Floats, Floats32, Indices, Mask
from lensq.linalg.jit import prefetch_row, simd_kernel, subkernel
from lensq.ranking.content.editable import EditableLinks
from lensq.ranking.links import Links, Tally, tally_row
from lensq.ranking.profile import PER_RATING, PER_ROW, Profile
from lensq.ranking.score import Score

# A shorter vector's squared scores would underflow.
_LEAST_SQUARE = 1e-200
_COLUMNS = PER_RATING + PER_ROW
_FIRST_PER_ROW, _AHEAD = len(PER_RATING), 4
# Stands for a column of the profile in a step that is fed by the step before it.
_CARRIED = -1
# The types of a step's arrays: the row that each source has, if that is not its own number, and the links.
_KINDS = np.int64, np.int64, np.int32, np.float32


class RowSum(Struct, frozen=True):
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
    """It gives what `Score.dense` does, in the form that the search takes. Threads may share one.

    It reads the content's links as they are when it is made, so a change of content needs a new one.
    """

    def __init__(self, score: Score) -> None:
        self.score, self._others = score, []
        mix, table, gains = np.zeros(len(PER_RATING)), [], []
        # The table holds only addresses, so these keep the arrays alive.
        self._arrays: list[Any] = []
        self._width = self._width_between = 0
        # The order of a sum shows in its last digits. Content, which takes two steps, goes first.
        for each in sorted(score.summands, key=lambda each: (not each.term.personal, -len(each.path))):
            term, steps = each.term, [step for step in each.path if isinstance(step, Links | EditableLinks)]
            if term.factored:
                mix[_COLUMNS.index(term.reads)] += each.weight
            elif term.reads and 0 < len(steps) == len(each.path):
                for at, step in enumerate(steps, 1):
                    column, last = _COLUMNS.index(term.reads) if at == 1 else _CARRIED, at == len(steps)
                    table.append((column, last, *self._hold(step, last)))
                    gains.append(each.gain if last else 1.0)
            else:
                self._others.append(each)
        terms = mix, np.array(table, np.int64).reshape(-1, 2 + 2 * len(_KINDS)), np.array(gains, np.float64)
        self._fixed = score.ranking.factors, score.ranking.input_weights, *terms

    def of(self, profile: Profile, tally: Tally) -> RowSum:
        """It leaves the tally clear."""
        for each in self._others:
            each.tally(profile, tally)
        tally.reserve(self._width)
        (_, items, seen, weighed, sums), vector = profile, np.zeros(self._fixed[0].shape[1])
        scratch = *tally.scratch, *tally.spare(self._width_between).scratch
        rest: tuple[Any, ...] = *self._fixed, *scratch, tally.count, vector
        tally.count, linked, leads_on, placed = _sum_row(items, seen, weighed, sums, *rest)
        return RowSum(vector, *tally.drain(), linked, leads_on, placed)

    def _hold(self, step: Links | EditableLinks, last: bool) -> list[int]:
        """The address and length of each of the step's arrays."""
        rows, links = step.snapshot() if isinstance(step, EditableLinks) else (np.empty(0), step)
        self._arrays += (arrays := list(map(np.ascontiguousarray, (rows, *links[:3]), _KINDS)))
        if last:
            self._width = max(self._width, links.width)
        else:
            self._width_between = max(self._width_between, links.width)
        return [number for array in arrays for number in (array.ctypes.data, len(array))]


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
    spare_sums: Floats,
    spare_met: Mask,
    spare_touched: Indices,
    count: int,
    vector: Floats,
) -> tuple[int, bool, bool, bool]:
    """A row of `table` is a step: the column that feeds it, whether it is its term's last, and its arrays."""
    square = 0.0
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
    sources, amounts, sole = items, weighed[0], np.zeros(1, np.int64)
    for step in range(len(table) + 1):
        personal = step < len(table) and table[step, 0] < _FIRST_PER_ROW
        if reached < 0 and not personal:
            # The terms that are the same for everyone come last, and say nothing about this row.
            reached = beyond = count
            for at in range(len(items)):
                beyond -= seen[at] and items[at] < len(met) and met[items[at]]
        if step == len(table):
            break
        column, last, arrays = table[step, 0], table[step, 1], table[step, 2:]
        if column != _CARRIED:
            sources, amounts = (
                (items, weighed[column]) if personal else (sole, row_sums[column - _FIRST_PER_ROW])
            )
        if last:
            count = _follow(arrays, sources, amounts, gains[step], (sums, met, touched), count)
            continue
        spare = spare_sums, spare_met, spare_touched
        size = _follow(arrays, sources, amounts, gains[step], spare, np.int64(0))  # type: ignore[arg-type]
        sources, amounts = spare_touched[:size].copy(), np.empty(size)
        for at, source in enumerate(sources):
            amounts[at], spare_sums[source], spare_met[source] = spare_sums[source], 0.0, False
    return count, reached > 0, beyond > 0, square > _LEAST_SQUARE


@subkernel
def _follow(
    arrays: Indices, sources: Indices, amounts: Floats, gain: float, scratch: tuple[Array, ...], count: int
) -> int:
    """Tally one step, from the addresses and lengths of its arrays."""
    rows = numba.carray(_pointer(arrays[0]), arrays[1], np.int64)
    starts = numba.carray(_pointer(arrays[2]), arrays[3], np.int64)
    targets = numba.carray(_pointer(arrays[4]), arrays[5], np.int32)
    values = numba.carray(_pointer(arrays[6]), arrays[7], np.float32)
    if len(rows):
        sources = sources.copy()
        for at in range(len(sources)):
            sources[at] = rows[min(sources[at], len(rows) - 1)]
    feed = np.array([0, len(sources)]), sources, amounts
    return tally_row(feed, np.int64(0), (starts, targets, values), gain, scratch, count)  # type: ignore[arg-type]


@intrinsic  # type: ignore[untyped-decorator]
def _pointer(typing_context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], cgutils.voidptr_t)

    return numba.types.voidptr(address), generate
