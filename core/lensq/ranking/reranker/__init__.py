"""The learned last stage: a small network that reorders the items with the best scores."""

from collections.abc import Mapping
from typing import NamedTuple, Self

import msgspec
import numpy as np

from lensq.linalg.arrays import Array
from lensq.ranking.reranker.network import Network
from lensq.ranking.reranker.traits import Traits
from lensq.ranking.tasks import TASKS, Task

# So many of the best items are candidates, whatever a request's count.
CANDIDATES = 48
# A network knows its inputs by their places. If those change, so must this, and old networks then go unread.
_PREFIX = "network"
_ASKED = {"next": "unseen items", "repeat": "include_seen"}


class Verdict(msgspec.Struct, frozen=True):
    """The NDCG@10 of the plain score and of a network, on `cases` that neither was fitted to."""

    cases: int
    plain: float
    reranked: float
    used: bool


class Reranker(NamedTuple):
    """The networks that won, and what they read. `verdicts` has every task that had enough cases to try."""

    networks: Mapping[Task, Network] = {}
    verdicts: Mapping[Task, Verdict] = {}
    traits: Traits | None = None

    def to_arrays(self) -> dict[str, Array]:
        if self.traits is None:
            return {}
        arrays: dict[str, Array] = {"traits": self.traits.table, "clock": np.array([self.traits.clock])}
        for task, network in self.networks.items():
            arrays |= {f"{_PREFIX}_{task}_{name}": array for name, array in network._asdict().items()}
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array], verdicts: Mapping[Task, Verdict]) -> Self:
        networks = {
            task: Network._make(arrays[f"{_PREFIX}_{task}_{name}"] for name in Network._fields)
            for task in TASKS
            if f"{_PREFIX}_{task}_weights" in arrays
        }
        return cls(
            networks, verdicts, Traits(arrays["traits"], int(arrays["clock"][0])) if networks else None
        )

    def __str__(self) -> str:
        """For `status`."""
        said = [
            f"{'on' if verdict.used else 'off, for lack of a clear gain,'} for {_ASKED[task]} "
            f"(NDCG@10 {verdict.reranked:.3f} against {verdict.plain:.3f} on {verdict.cases:,} cases)"
            for task, verdict in self.verdicts.items()
        ]
        return "; ".join(said) or "none, since there are too few cases in order of time to train one"
