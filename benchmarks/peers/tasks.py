"""The data sets as one kind of task: fit to a log, read each user's row, and rank what they took next."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

from lensq.linalg.arrays import Array, Indices, Sparse

# Takes users, and gives each one's top items among those not in their row.
Ranker = Callable[[Indices], Array]
_MEASURED_USERS = 10_000


@dataclass(frozen=True)
class Task:
    """Logs with the columns user, item, value and time. `later` joins the rows after the fit."""

    train: pd.DataFrame
    later: pd.DataFrame
    held: pd.DataFrame
    shape: tuple[int, int]
    in_order: bool

    @property
    def count(self) -> int:
        return 10 if self.in_order else 20

    @property
    def rows(self) -> pd.DataFrame:
        return pd.concat([self.train, self.later])

    def matrix(self, log: pd.DataFrame, power: float = 0, decay: float = 0) -> Sparse:
        """Each rating as (value ÷ the mean)^power × (1 + the number of newer ratings in its row)^-decay."""
        weights = (log.value / log.value.mean()) ** power
        if decay:
            weights = weights * log.groupby("user").time.rank(method="min", ascending=False) ** -decay
        return sparse.csr_array((weights.to_numpy(np.float32), (log.user, log.item)), self.shape)

    def newest(self) -> Array:
        """The ratings that come between two of a refitter's usual refits: the last 5%."""
        order = np.lexsort((np.random.default_rng(0).random(len(self.train)), self.train.time))
        return np.argsort(order) >= 0.95 * len(order)

    def validation(self) -> "Task":
        """The same task within the training data, for choosing settings."""
        if self.in_order:
            return Task(self.train, self.later[:0], self.later, self.shape, True)
        held = np.random.default_rng(0).random(len(self.train)) < 0.15
        return Task(self.train[~held], self.later, self.train[held], self.shape, False)

    def ndcg(self, ranker: Ranker, most: int = _MEASURED_USERS) -> float:
        users = np.intersect1d(self.train.user, self.held.user)
        users = np.sort(np.random.default_rng(0).permutation(users)[:most])
        held, gains = self.matrix(self.held)[users], 1 / np.log2(np.arange(self.count) + 2)
        top = np.concatenate([ranker(some) for some in np.array_split(users, len(users) // 1000 + 1)])
        places = np.repeat(np.arange(len(users)), self.count)
        hits = (held[places, top.ravel()] > 0).reshape(top.shape)
        return float(np.mean(hits @ gains / gains.cumsum()[np.minimum(np.diff(held.indptr), self.count) - 1]))


def top_unseen(scores: Array, rows: Sparse, count: int) -> Array:
    scores[rows.nonzero()] = -np.inf
    top = np.argpartition(scores, -count, axis=1)[:, -count:]
    return np.take_along_axis(top, np.argsort(-np.take_along_axis(scores, top, 1), axis=1), 1)


def load(folder: Path, name: str) -> Task:
    if name in ("ml-latest-small", "movietweetings"):
        text = (folder / name / ("ratings.csv" if name == "ml-latest-small" else "ratings.dat")).read_text()
        cells = [line.split(",") for line in text.replace("::", ",").splitlines() if line[0].isdigit()]
        log = pd.DataFrame(cells, columns=["user", "item", "value", "time"]).astype(float)
        # A random split asks for overall taste, where times would only leak the test's neighbours.
        log = log.assign(time=0, part=np.where(log.index % 5 == 4, "test", "train"))
    else:
        paths = {part: folder / name / f"{part}.csv.gz" for part in ("train", "valid", "test")}
        log = pd.concat(pd.read_csv(path).assign(part=part) for part, path in paths.items() if path.exists())
        log = log.assign(value=1.0, time=log.get("timestamp", 0))
    log = log.assign(user=pd.factorize(log.user)[0], item=pd.factorize(log.item)[0]).reset_index(drop=True)
    train, later, held = (log[log.part == part] for part in ("train", "valid", "test"))
    return Task(train, later, held, (log.user.max() + 1, log.item.max() + 1), len(later) > 0)
