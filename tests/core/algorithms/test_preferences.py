import numpy as np
import pytest

from benchmarks.papers.preferences import measure
from lensq.algorithms import recommendation_bounds, typical_users
from lensq.errors import InvalidInputError


def test_typical_users_are_near_the_mean_on_both_sides():
    likes = np.arange(20) < np.array([[2], [9], [10], [14], [15]])
    assert typical_users(likes, 0.45).tolist() == [1, 2, 3]


def test_the_bounds_are_those_of_the_theorems():
    bounds = recommendation_bounds(epsilon=0.05, gamma=3, zeta=0.5, psi=0.25)
    assert bounds == pytest.approx((0.4, 0.25, 0.4, (0.05 * 1.05 / 0.95 / 0.4) ** 2 / 0.25))
    assert recommendation_bounds(epsilon=0.3, gamma=3, zeta=0, psi=0.25).bad == 1
    with pytest.raises(InvalidInputError, match="no user is left"):
        recommendation_bounds(epsilon=0.1, gamma=1, zeta=0.5, psi=0.5)


def test_a_reconstruction_keeps_within_bounds_that_say_something():
    _, bounds, found = measure(0.8, np.random.default_rng(0), (600, 400))
    for name in ("mean_distance", "distance", "bad"):
        assert getattr(bounds, name) / 30 < getattr(found, name) <= getattr(bounds, name) < 1
