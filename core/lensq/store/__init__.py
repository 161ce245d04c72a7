"""The sampling tree, and everything else that lensq keeps, in SQLite or Postgres."""

from lensq.sql.errors import OverdueError, RewoundError
from lensq.store.descriptions import DescriptionInfo
from lensq.store.item_table import CatalogueItem
from lensq.store.snapshot import Snapshot
from lensq.store.state import State
from lensq.store.store import Store
from lensq.store.tree.page_format import Ratings, Row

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
