import numpy as np
import pytest
from msgspec.structs import replace
from scipy import sparse

from benchmarks.datasets import movielens
from benchmarks.synthetic import Population
from lensq.errors import InvalidInputError, NotReadyError
from lensq.evaluation.folds import Fold
from lensq.evaluation.holdout import evaluate
from lensq.evaluation.rank_shortlists import RankShortlists, rank_ladder
from lensq.evaluation.settings_search import SettingsSearch
from lensq.evaluation.tuning import tune
from lensq.ranking import Data, RankingSettings, random_split
from lensq.ranking.content import NO_LINKS
from lensq.ranking.judge import Judge
from lensq.ranking.metrics import measurable_users

POSITIVE = RankingSettings(likes="positive")


def rng():
    return np.random.default_rng(0)


def test_the_ladder_ends_at_the_rank():
    assert (rank_ladder(1), rank_ladder(16), rank_ladder(7)) == (
        [1],
        [1, 2, 3, 4, 6, 8, 12, 16],
        [1, 2, 3, 4, 6, 7],
    )


@pytest.mark.parametrize(
    ("changes", "tolerance"),
    [
        # Up to rank 4 each band is one direction, and with flat gains a band's mean is exact.
        ({"rank": 4, "gamma": 1.0, "taper": 1.0}, 1e-4),
        ({"rank": 24, "gamma": 0.0, "taper": 0.0, "neighbour_weight": 0.4}, 1e-4),
        ({"rank": 32}, 3e-3),
    ],
)
def test_shortlists_agree_with_full_ranking(ratings, changes, tolerance):
    # With under 200 items every list holds them all, so only the bands can make a difference.
    split = random_split(ratings[:, :190], 0.2, rng())
    whole = RankingSettings(rank=32, likes="log", neighbour_weight=0.2)
    users = measurable_users(split)
    fold = Fold(split, users, users, Data(split.rows))
    decomposition, settings = fold.decompose(whole, rng()), replace(whole, **changes)
    bands = RankShortlists(decomposition, fold.assemble(decomposition, whole), split.take(users), 20)
    quick = bands.ndcg(settings).mean()
    full = (
        Judge(fold.assemble(decomposition, settings), "taste", split.take(users), NO_LINKS, 20).metrics().ndcg
    )
    assert quick == pytest.approx(full, abs=tolerance)


def test_tuning_mends_bad_settings_for_ratings_that_it_never_saw(ratings):
    split, steps = random_split(ratings[:300], 0.2, rng()), []
    bad = RankingSettings(rank=128, beta=0.75, gamma=0.0, taper=0.0, neighbour_weight=0.0)
    tuning = tune(split.train, bad, rng(), progress=lambda done, total, _: steps.append(done / total))
    assert tuning.ndcg > tuning.starting_ndcg and tuning.settings.rank <= 32
    assert (
        evaluate(split, tuning.settings, rng()).ranking.ndcg > 1.5 * evaluate(split, bad, rng()).ranking.ndcg
    )
    assert steps == sorted(steps) and (steps[0], steps[-1]) == (0, 1)


def test_tuning_repeats_and_keeps_a_threshold_and_the_limit_on_rank(ratings):
    start = RankingSettings(likes="threshold", threshold=4.0)
    first, again = (tune(ratings[:80], start, rng(), max_rank=5) for _ in range(2))
    assert first == again
    assert (first.settings.likes, first.settings.threshold) == ("threshold", 4) and first.settings.rank <= 5


def test_tuning_finds_that_values_carry_the_taste(ratings):
    """Half the ratings are stray clicks with a tiny value, which only the raw and log transforms ignore."""
    stray = sparse.random_array((200, 300), density=0.08, format="csr", rng=0) * 0.01
    assert tune(ratings[:200] + stray, POSITIVE, rng(), max_rank=16).settings.likes in ("raw", "log")


def test_tuning_goes_past_the_probe_rank_when_tastes_are_many():
    many = Population(3100, items=1200, genres=200).matrix()
    assert tune(many.sign(), RankingSettings(neighbours=1), rng(), count=5, max_rank=192).settings.rank > 128


def test_data_with_no_pattern_can_be_tuned():
    assert tune(sparse.csr_array(np.ones((30, 10))), RankingSettings(), rng()).ndcg == pytest.approx(1)


@pytest.mark.parametrize("matrix", [np.eye(50), np.ones((3, 20)), np.zeros((0, 0)), -np.ones((50, 20))])
def test_too_little_to_tune_on(matrix):
    with pytest.raises(NotReadyError):
        tune(sparse.csr_array(matrix), RankingSettings(), rng())


def test_a_bad_limit_on_rank_is_named(ratings):
    with pytest.raises(InvalidInputError, match="rank must be"):
        tune(ratings, RankingSettings(), rng(), max_rank=0)


def test_tuned_quality_on_movielens(data_dir):
    split = movielens(data_dir)
    assert evaluate(split, tune(split.train, POSITIVE, rng()).settings, rng()).ranking.ndcg >= 0.355


def test_a_winner_that_is_worse_under_full_ranking_loses_to_the_start(ratings, monkeypatch):
    """Shortlists can mislead. Here the search is made to end on settings that are plainly bad."""
    finish, start = SettingsSearch.finish, RankingSettings(rank=8, neighbour_weight=0.0)

    def misled(search, rank):
        winner, decompositions = finish(search, rank)
        return replace(winner, rank=1, neighbour_weight=0.0), decompositions

    monkeypatch.setattr(SettingsSearch, "finish", misled)
    tuning = tune(ratings[:100], start, rng(), max_rank=8)
    assert (tuning.settings, tuning.ndcg) == (start, tuning.starting_ndcg)
