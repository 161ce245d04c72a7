import numpy as np
import pytest

from lensq.ranking import RankingSettings
from lensq.ranking.likes import Likes
from lensq.ranking.meaning import decide

RNG = np.random.default_rng(0)
FIVE = RNG.choice([1, 2, 3, 4, 5], 1000, p=[0.05, 0.1, 0.25, 0.35, 0.25]).astype(float)


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (FIVE, Likes("stars", 5)),
        (FIVE - 0.5, Likes("stars", 5)),
        (2 * FIVE, Likes("stars", 10)),
        (20 * FIVE, Likes("stars", 100)),
        (np.append(FIVE, 55), Likes("stars", 5)),
        ([1, 1, 1, 1, 1, 1, 5, 5, 5], Likes("stars", 5)),
        (np.ones(50), Likes("amounts", 1)),
        ([1, -1, 1], Likes("amounts", 1)),
        ([1] * 90 + [2] * 7 + [5] * 3, Likes("amounts", 1)),
        ([3, 8, 8, 200], Likes("amounts", 8)),
        ([0.1, 0.5, 0.9], Likes("amounts", 0.5)),
        ([-2, 0], Likes("amounts", 1)),
    ],
)
def test_auto_tells_stars_from_amounts(values, expected):
    assert decide(np.array(values, float), RankingSettings()) == expected


def test_sums_of_event_types_are_never_stars():
    assert decide(FIVE, RankingSettings(), typed=True).kind == "amounts"


def test_low_stars_repel_and_zero_says_nothing():
    worth = Likes("stars", 5)(np.array([-9, 0, 0.5, 2, 3, 5, 50]))
    assert np.sign(worth).tolist() == [-1, 0, -1, -1, 1, 1, 1]
    assert worth[2] < worth[3] and worth[4] < worth[5] == worth[6] == 1


def test_amounts_grow_ever_more_slowly():
    repelled, one, hundred, more = Likes("amounts", 1)(np.array([-1, 1, 100, 200]))
    assert (repelled, one) == (-1, 1) and 5 < hundred < more < hundred + 1.01


@pytest.mark.parametrize(
    "likes", [Likes("stars", 10), Likes("amounts", 30), Likes("threshold", 4), Likes("raw")]
)
def test_a_like_with_no_value_is_a_full_one(likes):
    assert likes(np.array([np.nan])).tolist() == [1]
