"""The steps by which tuning tries one setting after another on users' candidate items."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
from msgspec.structs import replace

from lensq.evaluation.folds import Fold
from lensq.evaluation.rank_shortlists import RankShortlists, rank_ladder
from lensq.ranking.decomposition import Decomposition
from lensq.ranking.settings import RankingSettings

_Worth = Callable[[RankingSettings], float]

# Fewer passes than a refit makes are enough to compare settings.
_PASSES, _DEEP_PASSES, _DEEP_RANK = 3, 2, 256
_MOST_STRIDES = 3
# Below zero, γ would favour the weakest directions, which a random split flatters.
_GAMMAS = (0.0, 0.25, 0.5, 0.75, 1.0, 1.5)
_TAPERS = (0.0, 0.5, 1.0)
_NEIGHBOUR_WEIGHTS = (0.0, 0.05, 0.1, 0.2, 0.4, 0.8, 1.6)
_FIRST_NEIGHBOUR_WEIGHT = 0.2
# The item-item term alone can rank well, but similar items come from the factors, which must not dwindle.
_LEAST_RANK_WITH_NEIGHBOURS = 16
# The share of NDCG that a doubling of rank, or the item-item term, must gain to be worth its cost in serving.
_PRICE_OF_DOUBLING, _PRICE_OF_NEIGHBOURS = 0.002, 0.005


class SettingsSearch:
    """`best` is the best of the probes so far, and `trials` counts the settings scored."""

    def __init__(self, folds: Sequence[Fold], count: int, rng: np.random.Generator) -> None:
        self._folds, self._count = folds, count
        # Every probe starts from the same random directions, so that luck parts them less.
        self._seed = int(rng.integers(2**63))
        self.best, self._best_worth = RankingSettings(), -math.inf
        self.trials = 0

    def probe(self, settings: RankingSettings, rank: int) -> bool:
        """Decompose as `settings` say, and search rank, γ and taper. True if it is the best probe yet."""
        settings = replace(settings, rank=min(settings.rank, rank))
        worth = self._scorer(self._decompose(settings, rank), settings)
        axes = {"rank": rank_ladder(rank), "gamma": _GAMMAS, "taper": _TAPERS}
        # A taper moves the best rank a long way, which a climb along one axis at a time can miss.
        found = max((_climb(replace(settings, taper=taper), axes, worth) for taper in _TAPERS), key=worth)
        improved = worth(found) > self._best_worth
        if improved:
            self.best, self._best_worth = found, worth(found)
        return improved

    def walk(self, name: str, stride: float, rank: int) -> bool:
        """Probe along one setting for as long as that helps. True if it moved."""
        for strides in range(_MOST_STRIDES):
            value = round(getattr(self.best, name) + stride, 3)
            if not (0 <= value <= 1 and self.probe(_with(self.best, name, value), rank)):
                return strides > 0
        return True

    def finish(self, rank: int) -> tuple[RankingSettings, list[Decomposition]]:
        """Search all that the best probe's weighting serves up to `rank`. Also gives its decompositions."""
        decompositions = self._decompose(self.best, rank)
        with_neighbours = replace(self.best, neighbour_weight=_FIRST_NEIGHBOUR_WEIGHT)
        worth = self._scorer(decompositions, with_neighbours)
        axes = {
            "rank": rank_ladder(rank),
            "gamma": _GAMMAS,
            "neighbour_weight": _NEIGHBOUR_WEIGHTS,
            "taper": _TAPERS,
        }
        starts = [replace(start, taper=taper) for start in (self.best, with_neighbours) for taper in _TAPERS]
        return max((_climb(start, axes, worth) for start in starts), key=worth), decompositions

    def _decompose(self, settings: RankingSettings, rank: int) -> list[Decomposition]:
        rng, passes = np.random.default_rng(self._seed), _DEEP_PASSES if rank > _DEEP_RANK else _PASSES
        return [fold.decompose(replace(settings, rank=rank), rng, passes) for fold in self._folds]

    def _scorer(self, decompositions: Sequence[Decomposition], listing: RankingSettings) -> _Worth:
        lists = [
            RankShortlists(
                decomposition, fold.assemble(decomposition, listing), fold.split.take(fold.users), self._count
            )
            for decomposition, fold in zip(decompositions, self._folds, strict=True)
        ]

        @cache
        def worth(settings: RankingSettings) -> float:
            if settings.neighbour_weight and settings.rank < _LEAST_RANK_WITH_NEIGHBOURS:
                return -math.inf
            self.trials += 1
            price = _PRICE_OF_DOUBLING * math.log2(settings.rank)
            price += _PRICE_OF_NEIGHBOURS if settings.neighbour_weight else 0
            return (1 - price) * float(np.concatenate([each.ndcg(settings) for each in lists]).mean())

        return worth


def _climb(settings: RankingSettings, axes: Mapping[str, Sequence[Any]], worth: _Worth) -> RankingSettings:
    """Coordinate ascent. A tie keeps the current value, so it ends."""
    previous = None
    while settings != previous:
        previous = settings
        for name, values in axes.items():
            settings = max([settings, *(_with(settings, name, value) for value in values)], key=worth)
    return settings


def _with(settings: RankingSettings, name: str, value: Any) -> RankingSettings:
    return replace(settings, **{name: value})
