"""The sparse item-item term: the strongest entries in each row of a weighted ÂᵀÂ."""

from concurrent.futures import Executor

import numpy as np
from scipy import sparse

from lensq.algorithms.products import pieces
from lensq.arrays import Array, Floats32, Sparse
from lensq.jit import kernel
from lensq.ranking.splits import select
from lensq.ranking.top import replace_least

_ITEMS_PER_PIECE = 2048
# A row costs the square of its length, and a very long one says little about any pair of its items.
_LONGEST_ROW = 500


def strongest_neighbours(matrix: Sparse, column_weights: Floats32, count: int, pool: Executor) -> Sparse:
    """The `count` largest positive entries off the diagonal in each row of matrixᵀ·matrix·diag(weights).

    The product is made one row at a time, so memory is items × count however dense it is. Users with
    more than 500 likes are left out.
    """
    items, lengths = matrix.shape[1], np.diff(matrix.indptr)
    matrix = select(matrix, np.repeat(lengths <= _LONGEST_ROW, lengths))
    by_item = matrix.T.tocsr()
    columns, values = np.zeros((items, count), np.int32), np.zeros((items, count), np.float32)

    def fill(piece: slice) -> None:
        _fill_rows(
            (by_item.indptr, by_item.indices, by_item.data),
            (matrix.indptr, matrix.indices, matrix.data),
            column_weights,
            piece.start,
            columns[piece],
            values[piece],
        )

    list(pool.map(fill, pieces(items, _ITEMS_PER_PIECE)))
    kept = values > 0
    starts = np.append(0, kept.sum(axis=1).cumsum())
    starts = starts.astype(sparse.get_index_dtype(maxval=starts[-1]))
    neighbours = sparse.csr_array((values[kept], columns[kept], starts), (items, items))
    neighbours.sort_indices()
    return neighbours


@kernel
def _fill_rows(
    by_item: tuple[Array, Array, Array],
    by_user: tuple[Array, Array, Array],
    column_weights: Array,
    first: int,
    columns: Array,
    values: Array,
) -> None:
    item_starts, users, item_values = by_item
    user_starts, items, user_values = by_user
    sums = np.zeros(len(column_weights), np.float32)
    met = np.zeros(len(column_weights), np.bool_)
    touched = np.empty(len(column_weights) + 1, np.int64)
    for row in range(len(columns)):
        item, size = first + row, 0
        for rating in range(item_starts[item], item_starts[item + 1]):
            user, value = users[rating], item_values[rating]
            for entry in range(user_starts[user], user_starts[user + 1]):
                other = items[entry]
                # Always written, and kept only if new: a branch here would be mispredicted.
                touched[size] = other
                size += not met[other]
                met[other] = True
                sums[other] += value * user_values[entry]
        sums[item] = 0
        for position in range(size):
            other = touched[position]
            strength = sums[other] * column_weights[other]
            if strength > values[row, 0]:
                replace_least(values[row], columns[row], strength, other)
            sums[other], met[other] = 0, False
