import numpy as np
import pytest
from scipy import sparse

from benchmarks.papers.walsh import WalshProblem
from lensq import algorithms as la
from lensq.algorithms import CancellationError, RankError, ZeroNormError
from lensq.errors import InvalidInputError, LimitError

RNG = {"rng": np.random.default_rng(0)}
GOAL = {"epsilon": 0.5, "delta": 0.5, **RNG}
A = np.array([[1.0, 2, 3], [2, 4, 6], [0, 0, 0], [1, 0, 1]])  # Its rank is 2.
B = np.ones(4)
NAN = np.where(A == 4, np.nan, A)
HUGE = WalshProblem(50, [2, 1], [1, 1], np.random.default_rng(0))
CANCELLING = la.LinearCombination(A, [2, -1, 5, 0])
PROOF = {"frobenius_norm": 9, "sigma": 1, "eta": 0.2}


def formula(entry, bound=1):
    return la.FormulaMatrix((2**50, 2**50), entry, bound=bound, row_norm=1)


def assign(target, index, value):
    target[index] = value


CASES = {
    ZeroNormError: [
        (lambda: la.inner_product([0, 0], [1, 1], **GOAL), "vector is zero"),
        (lambda: la.trace_inner_product(0 * A, A, **GOAL), "matrix is zero"),
        (lambda: la.fkv(0 * A, 1, **RNG), "matrix is zero"),
        (lambda: la.modfkv(sparse.csr_array((3, 3)), 1, **RNG), "matrix is zero"),
        (lambda: la.low_rank_row(A, 2, rank=1, **RNG), "row 2 is zero"),
        (lambda: la.as_matrix(A).sample_columns([0, 2], **RNG), "row 2 is zero"),
        (lambda: la.solve(A, 0 * B, rank=1, **RNG), "b is zero"),
        (lambda: la.solve(A, [0, 0, 1, 0], rank=1, **RNG), "only on zero rows"),
        (lambda: la.LinearCombination(A, [0, 0, 1, 0]).sample(1, **RNG), "every term"),
        (lambda: la.TreeVector(4).sample(1, **RNG), "vector is zero"),
        (lambda: la.TreeMatrix((2, 2)).sample_columns([1], **RNG), "row 1 is zero"),
    ],
    CancellationError: [
        (lambda: CANCELLING.sample(1, **RNG), "cancels to zero.* 100,000 trials"),
        (lambda: CANCELLING.sample(10**6, max_trials=50, **RNG), " 50 trials"),
        (lambda: CANCELLING.estimate_norm(**GOAL), "cancels to zero"),
        (lambda: la.fkv(formula(lambda i, j: i == j), 1, **RNG), "tighter bound"),
    ],
    RankError: [
        (lambda: la.fkv(A, 3, **RNG), "rank is 3, but the sampled block has rank 2"),
        (lambda: la.fkv(A, 4, **RNG), "has 3 at most"),
        (lambda: la.modfkv(A, 1e300, **RNG), "above every singular value.* about 8"),
        (lambda: la.pca(la.fkv(A, 1, **RNG), rank=2, **RNG), "sketch has rank 1"),
        (lambda: la.modfkv_sizes(frobenius_norm=1, sigma=2, epsilon=0.1, eta=0.1), "above every"),
    ],
    LimitError: [
        (lambda: la.modfkv(A, 1, **RNG, **la.modfkv_sizes(epsilon=0.1, **PROOF)), r"rows = 1.08e\+13"),
        (lambda: la.modfkv(A, 1, **RNG, **la.modfkv_sizes(epsilon=1e-200, **PROOF)), r"rows = 1.08e\+809"),
        (lambda: la.fkv(HUGE.matrix, 2, rows=10**5, columns=10**5, **RNG), "10,000,000,000 numbers"),
        (lambda: la.inner_product(B, B, epsilon=1e-200, delta=0.5, **RNG), "raise epsilon"),
        (lambda: CANCELLING.estimate_norm(epsilon=1e-200, delta=0.5, **RNG), "this epsilon needs"),
        (lambda: la.solve(HUGE.matrix, HUGE.b, rank=2, coefficients="exact", **RNG), "sampled_rows"),
        (lambda: la.refine(HUGE.matrix, rank=2, **RNG), "cannot be refined"),
        (lambda: la.pca(HUGE.matrix, rank=1, **RNG).vectors[0].to_array(), r"entries\(\)"),
        (lambda: la.TreeVector(2**63), "at most 2"),
    ],
    InvalidInputError: [
        (lambda: la.fkv(NAN, 1, **RNG), "NaN"),
        (lambda: la.fkv(sparse.csr_array(NAN), 1, **RNG), "NaN"),
        (lambda: la.fkv(formula(lambda i, j: np.nan), 1, **RNG), "result of entry holds NaN"),
        (lambda: la.solve(A, NAN[:, 1], rank=1, **RNG), "b holds NaN"),
        (lambda: la.solve(A, B, rank=1, function=lambda s: s * np.inf, **RNG), "result of function"),
        (lambda: assign(la.TreeVector(3), 0, np.nan), "NaN"),
        (lambda: assign(la.TreeVector(3), 0, 1e200), "scale the entries down"),
        (lambda: la.fkv(A * 1e200, 1, **RNG), "scale the entries down"),
        (lambda: la.fkv(B, 1, **RNG), "2-dimensional"),
        (lambda: la.fkv([[1, 2], [3]], 1, **RNG), "ragged"),
        (lambda: la.fkv(lambda i, j: 1, 1, **RNG), "wrap it in FormulaMatrix"),
        (lambda: la.fkv("ratings.csv", 1, **RNG), "numbers, not str"),
        (lambda: la.inner_product(B, [1, 2], **GOAL), "y must have 4 entries"),
        (lambda: la.inner_product(sparse.csr_array(A), B, **GOAL), "one row or one column"),
        (lambda: la.trace_inner_product(A, A.T, **GOAL), "shape of a"),
        (lambda: la.solve(A, [1, 2, 3], rank=1, **RNG), "b must have 4 entries"),
        (lambda: la.refine(A, rank=1, **RNG).solve([1]), "b must have 4 entries"),
        (lambda: la.low_rank_row(A, B, rank=1, **RNG), "row must have 3 entries"),
        (lambda: la.low_rank_row(A, 4, rank=1, **RNG), "from 0 to 3, not 4"),
        (lambda: la.LinearCombination(A, [1, 2]), "each of 4 rows"),
        (lambda: la.fkv(A, 1, **RNG).combine([1, 2]), "must have 1 entries"),
        (lambda: la.FactoredMatrix(A, A), "cannot be multiplied"),
        (lambda: la.centroid_distance(B, A, **GOAL), "point must have 3 entries"),
        (lambda: la.centroid_distance(A[0], A, members=[], **GOAL), "cluster is empty"),
        (lambda: la.fkv(formula(lambda i, j: np.ones(3)), 1, **RNG), "must return shape"),
        (lambda: la.fkv(formula(lambda i, j: 2.0), 1, **RNG), "bound is 1, but entries reach 2"),
        (lambda: la.fkv(la.ApproximateMatrix(lambda i, j: 9, A, c=1, frobenius_norm=1), 1, **RNG), "lower c"),
        (lambda: CANCELLING.entries([-1]), "from 0 to 2, not -1"),
        (lambda: CANCELLING.entries([0.5]), "integers"),
        (lambda: CANCELLING.sample(-1, **RNG), "count must be"),
        (lambda: la.TreeMatrix((2, 2))[1], "one entry at a time"),
        (lambda: la.fkv(A, 0, **RNG), "rank must be"),
        (lambda: la.modfkv(A, np.nan, **RNG), "sigma must be above 0"),
        (lambda: la.inner_product(B, B, epsilon=0, delta=0.5, **RNG), "epsilon must be above 0"),
        (lambda: la.inner_product(B, B, epsilon=1, delta=2, **RNG), "delta must be"),
        (lambda: la.pca(A, **RNG), "give rank"),
        (lambda: la.pca(A, rnak=2, **RNG), "rnak is not an option"),
        (lambda: la.pca(la.fkv(A, 1, **RNG), rows=5, **RNG), "already sampled"),
        (lambda: la.solve(A, B, rank=1, coefficients="fast", **RNG), "coefficients must be"),
        (lambda: la.solve(A, B, rank=1, ridge=-1, **RNG), "ridge must be"),
        (lambda: la.solve(A, B, rank=1, ridge=1, function=np.exp, **RNG), "not both"),
        (lambda: la.fkv(A, 1, rng=7), "default_rng"),
    ],
}


@pytest.mark.parametrize(
    ("kind", "call", "message"),
    [pytest.param(kind, *case, id=case[1]) for kind, cases in CASES.items() for case in cases],
)
def test_bad_input_raises_its_own_error_in_one_line(kind, call, message):
    with pytest.raises(kind, match=message) as raised:
        call()
    assert raised.type is kind
    assert "\n" not in str(raised.value)
