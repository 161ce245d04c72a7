"""The sampling tree, and everything else that lensq keeps, in SQLite or Postgres."""

from lensq.store.catalogue import CatalogueItem
from lensq.store.descriptions import DescriptionInfo
from lensq.store.errors import OverdueError, RewoundError
from lensq.store.layout import Ratings, Row
from lensq.store.snapshot import Snapshot
from lensq.store.state import State
from lensq.store.store import Store

__all__ = [
    "CatalogueItem",
    "DescriptionInfo",
    "OverdueError",
    "Ratings",
    "RewoundError",
    "Row",
    "Snapshot",
    "State",
    "Store",
]
