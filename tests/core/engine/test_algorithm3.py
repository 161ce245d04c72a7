import numpy as np

from lensq.fitting import FitSettings, refit
from tests.support.answering import numbers, record_matrix


def test_an_item_with_a_negative_estimate_is_never_drawn(sqlite_store, sampler):
    # Everyone loves the even items and hates the odd ones, which the paper's draws would give as often.
    rng = np.random.default_rng(0)
    record_matrix(sqlite_store, np.outer(rng.uniform(1, 2, 30), np.tile([1.0, -1.0], 20)))
    refit(sqlite_store, FitSettings(method="modfkv", linear_rank=1), rng)
    answer = sampler.recommend("u0", 10, mode="algorithm3", include_seen=True, seed=0)
    assert [item.drawn for item in answer.items] == [True] * 10
    assert [number % 2 for number in numbers(answer)] == [0] * 10
