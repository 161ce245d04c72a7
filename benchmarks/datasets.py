"""The public data sets under $LENSQ_DATA, each as a training and a test matrix."""

import csv
import gzip
import os
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from scipy import sparse

from lensq.linalg.arrays import Array, Floats, Mask
from lensq.ranking.splits import Split


def data_folder() -> Path:
    if "LENSQ_DATA" not in os.environ:
        raise SystemExit(
            "Set LENSQ_DATA to the folder of public data sets; docs/tasks/development.md describes it."
        )
    return Path(os.environ["LENSQ_DATA"])


def movielens(folder: Path) -> Split:
    """ml-latest-small (GroupLens; Harper and Konstan 2015). Every fifth rating is for testing."""
    with (folder / "ml-latest-small" / "ratings.csv").open(newline="") as file:
        return _hold_out_every_fifth(list(csv.reader(file))[1:])


def movietweetings(folder: Path) -> Split:
    """MovieTweetings 100K (Dooms, De Pessemier and Martens 2013). Every fifth rating is for testing."""
    lines = (folder / "movietweetings" / "ratings.dat").read_text().splitlines()
    return _hold_out_every_fifth([line.split("::") for line in lines])


def gowalla(folder: Path) -> Split:
    """Gowalla check-ins (Cho, Myers and Leskovec 2011), in LightGCN's split."""
    parts = []
    for name in ("train", "test"):
        with gzip.open(folder / "gowalla" / f"{name}.csv.gz", "rt", newline="") as file:
            parts.append(list(csv.reader(file))[1:])
    rows = parts[0] + parts[1]
    return _split(rows, np.ones(len(rows)), np.arange(len(rows)) >= len(parts[0]))


DATA_SETS: dict[str, Callable[[Path], Split]] = {
    "ml-latest-small": movielens,
    "gowalla": gowalla,
    "movietweetings": movietweetings,
}


def _hold_out_every_fifth(rows: Sequence[Sequence[str]]) -> Split:
    return _split(rows, np.array([float(row[2]) for row in rows]), np.arange(len(rows)) % 5 == 4)


def _split(rows: Sequence[Sequence[str]], values: Floats, held: Mask) -> Split:
    users, items = (_number([row[column] for row in rows]) for column in (0, 1))
    shape = (users.max() + 1, items.max() + 1)
    train, test = (sparse.csr_array((values[at], (users[at], items[at])), shape) for at in (~held, held))
    return Split(train, test)


def _number(ids: Sequence[str]) -> Array:
    numbers: dict[str, int] = {}
    return np.array([numbers.setdefault(name, len(numbers)) for name in ids], np.int32)
