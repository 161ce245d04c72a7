"""The tree over squared row norms: Tang's Lemma 3.1, with 256 children to a node."""

from collections.abc import Iterator

import numpy as np

from lensq.linalg.arrays import Array, Floats, Indices
from lensq.sql.session import Session
from lensq.store import schema
from lensq.store.tree.page_format import runs
from lensq.store.tree.pages import DensePages

# Level 0 holds the rows. Four levels cover 2³² of them, so the tree never has to grow.
LEVELS = 4
_PAGES = DensePages(schema.norm_pages, np.dtype("<f8"))
_SCAN_ROWS = 1 << 18


def _base(level: int) -> int:
    return level << 32


def write(session: Session, rows: Indices, weights: Floats) -> None:
    """All levels are read in one statement and written in one, since the common lock is held meanwhile."""
    keys, places = [], []
    for level in range(LEVELS):
        rows, place = _PAGES.locate(rows)
        keys.append(_base(level) + rows)
        places.append(place)
    pages = _PAGES.read(session, np.concatenate(keys))
    for level_pages, place in zip(np.split(pages, np.cumsum(list(map(len, keys[:-1])))), places, strict=True):
        level_pages[place] = weights
        # Summed afresh from the children, since adding differences would drift.
        weights = level_pages.sum(axis=1)
    _PAGES.write(session, np.concatenate(keys), pages)


def read(session: Session, rows: Indices) -> Floats:
    numbers, places = _PAGES.locate(rows)
    return _PAGES.read(session, numbers)[places]


def read_level(session: Session, level: int, first: int, end: int) -> Floats:
    return _PAGES.read_span(session, first, end, _base(level))


def total(session: Session) -> float:
    return float(read_level(session, LEVELS - 1, 0, _PAGES.WIDTH).sum())


def scan(session: Session, rows: int) -> Iterator[tuple[int, Floats]]:
    for first in range(0, rows, _SCAN_ROWS):
        yield first, read_level(session, 0, first, min(first + _SCAN_ROWS, rows))


def draw(session: Session, count: int, rng: np.random.Generator) -> Indices:
    nodes = np.zeros(count, np.int64)
    for level in reversed(range(LEVELS)):
        numbers, which = np.unique(nodes, return_inverse=True)
        pages = _PAGES.read(session, _base(level) + numbers)
        bounds = np.arange(len(numbers) + 1) * _PAGES.WIDTH
        nodes = (nodes << _PAGES.BITS) + draw_within(pages.ravel(), bounds, which, rng) - bounds[which]
    return nodes


def draw_within(weights: Array, bounds: Indices, pages: Indices, rng: np.random.Generator) -> Indices:
    """For each p in `pages`, a position from bounds[p] up to bounds[p + 1], in proportion to `weights`."""
    order = np.argsort(pages, kind="stable")
    distinct, spans = runs(pages[order])
    uniform = rng.random(len(pages))
    drawn = np.empty(len(pages), np.int64)
    # Page by page: in one running sum, a heavy page would round away its light neighbours.
    for page, start, end in zip(distinct.tolist(), spans[:-1].tolist(), spans[1:].tolist(), strict=True):
        sums = weights[bounds[page] : bounds[page + 1]].cumsum()
        drawn[order[start:end]] = bounds[page] + (sums / sums[-1]).searchsorted(uniform[start:end], "right")
    return drawn
