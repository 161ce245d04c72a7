"""A small shop, and the plain NumPy twin of a recommendation."""

import re
from pathlib import Path

import numpy as np
from scipy import sparse

from benchmarks.synthetic import Chunk
from lensq.fitting import FitSettings, refit
from lensq.ranking import RankingSettings
from lensq.ranking.content import NO_CONTENT
from lensq.ranking.rows import Rows

TAGS = ("red", "green", "blue")


def record_matrix(store, matrix):
    """Store the non-zero entries. Item j is "ij" and has index j, whether or not anyone has rated it."""
    store.record({"op": "item", "item": f"i{item}"} for item in range(matrix.shape[1]))
    users, items = np.nonzero(matrix)
    store.apply(Chunk(users, items, matrix[users, items], np.zeros_like(users)).batch())


def open_shop(store, users=60, items=80):
    """Stars from 1 to 5 with skewed popularity. Every item has a title and a colour, and i7 is "rare" too."""
    rng = np.random.default_rng(0)
    rated = rng.random((users, items)) < 0.6 / np.sqrt(1 + rng.permutation(items))
    rated[np.arange(users), np.arange(users) % items] = True
    matrix = rated * rng.integers(1, 6, rated.shape).astype(float)
    record_matrix(store, matrix)
    store.record(
        {"op": "item", "item": f"i{j}", "title": f"Item {j}", "tags": [TAGS[j % 3], *["rare"] * (j == 7)]}
        for j in range(items)
    )
    return matrix


def fit(store, seed=0, **ranking):
    settings = FitSettings(
        linear_rank=8, ranking=RankingSettings(**{"rank": 6, "likes": "positive"} | ranking)
    )
    return refit(store, settings, np.random.default_rng(seed))


def plain_scores(description, row, store=None, goal="next", times=None):
    """Every item's score for a dense row, with no search. `store` has the tags."""
    items = store.catalogue_since(0) if store else ()
    tags = NO_CONTENT.updated({item.index: (item.tags, item.title) for item in items})
    rows = Rows.of(sparse.csr_array(row[None].astype(float)))
    rows = rows if times is None else rows._replace(times=times[rows.items])
    ranking = description.ranking
    return ranking.score(goal, ranking.link_content(tags)).at(rows, np.arange(len(row)))[0]


def numbers(answer):
    return [int(item.item[1:]) for item in answer.items]


def manual_examples(page="recommendations"):
    manual = Path(__file__).parents[2] / f"docs/tasks/{page}.md"
    return re.findall(r"```python\n(.*?)```", manual.read_text(encoding="utf-8"), re.DOTALL)
