"""How many ratings each item has, and how many of them are positive."""

import numpy as np

from lensq.linalg.arrays import Array, Indices
from lensq.sql.session import Session
from lensq.store import schema
from lensq.store.tree.pages import DensePages

_PAGES = DensePages(schema.count_pages, np.dtype([("ratings", "<i4"), ("positive", "<i4")]))


def change(session: Session, items: Indices, ratings: Array, positive: Array) -> int:
    """Add each change to its item's counts. Returns the change in the number of items that have a rating."""
    changed = (ratings != 0) | (positive != 0)
    numbers, (which, place) = _PAGES.locate(items[changed])
    pages = _PAGES.read(session, numbers)
    before = np.count_nonzero(pages["ratings"])
    for name, steps in (("ratings", ratings), ("positive", positive)):
        sums = np.bincount(which * _PAGES.WIDTH + place, steps[changed], pages.size)
        pages[name] += sums.astype(np.int32).reshape(pages.shape)
    _PAGES.write(session, numbers, pages)
    return int(np.count_nonzero(pages["ratings"]) - before)


def read(session: Session, items: int) -> Array:
    return _PAGES.read_span(session, 0, items)
