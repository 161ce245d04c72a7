"""Reads and writes pages by key. Every access to the tree goes through here."""

import numpy as np
from sqlalchemy import Table

from lensq.errors import StoreError
from lensq.linalg.arrays import Array, Indices
from lensq.sql.session import Session
from lensq.store import schema
from lensq.store.tree.page_format import ROW_SHIFT, Pages


def read_blobs(session: Session, table: Table, keys: Indices, absent: bytes = b"") -> list[bytes]:
    """The page of each of these distinct keys."""
    rows = session.fetch_by(table, "key, data", "key", keys.tolist())
    blobs = [data for _, data in rows]
    session.page_bytes += sum(map(len, blobs))
    found = np.array([key for key, _ in rows], np.int64)
    if np.array_equal(found, keys):
        return blobs
    # A dict would be slow, since the low 32 bits of most keys are the same.
    order = np.argsort(keys)
    places = np.full(len(keys), -1)
    places[order[keys.searchsorted(found, sorter=order)]] = np.arange(len(found))
    blobs.append(absent)
    return [blobs[place] for place in places.tolist()]


def read_range(session: Session, table: Table, first: int, end: int) -> tuple[Indices, list[bytes]]:
    found = session.fetch(
        f"SELECT key, data FROM {table.name} WHERE key >= ? AND key < ? ORDER BY key", first, end
    )
    return np.array([key for key, _ in found], np.int64), [data for _, data in found]


def delete_range(session: Session, table: Table, first: int, end: int) -> None:
    session.connection.execute(table.delete().where(table.c.key >= first, table.c.key < end))


def write_blobs(session: Session, table: Table, keys: Indices, blobs: list[bytes]) -> None:
    session.upsert(table, key=keys.tolist(), data=blobs)


def read_row_pages(session: Session, keys: Indices) -> Pages:
    return Pages.unpack(keys, read_blobs(session, schema.row_pages, keys))


def read_whole_rows(session: Session, first: int, end: int) -> Pages:
    return Pages.unpack(*read_range(session, schema.row_pages, first << ROW_SHIFT, end << ROW_SHIFT))


class DensePages:
    """An array that is cut into pages of WIDTH elements. A page that is not stored is all zeros."""

    BITS = 8
    WIDTH = 1 << BITS

    def __init__(self, table: Table, dtype: np.dtype[np.generic]) -> None:
        self._table = table
        self._dtype = dtype

    def read(self, session: Session, keys: Indices) -> Array:
        """The pages, one a row."""
        size = self.WIDTH * self._dtype.itemsize
        blobs = read_blobs(session, self._table, keys, bytes(size))
        if set(map(len, blobs)) - {size}:
            raise StoreError(f"a page of {self._table.name} has the wrong size: restore a backup")
        return np.frombuffer(bytearray().join(blobs), self._dtype).reshape(len(keys), self.WIDTH)

    def write(self, session: Session, keys: Indices, pages: Array) -> None:
        write_blobs(session, self._table, keys, [page.tobytes() for page in pages])

    def locate(self, indices: Indices) -> tuple[Indices, tuple[Indices, Indices]]:
        """The distinct pages that hold `indices`, and where each index is once those are read."""
        numbers, which = np.unique(indices >> self.BITS, return_inverse=True)
        return numbers, (which, indices & (self.WIDTH - 1))

    def read_span(self, session: Session, first: int, end: int, base: int = 0) -> Array:
        """Elements `first` to `end` of the array whose first page has the key `base`."""
        numbers = np.arange(first >> self.BITS, (end + self.WIDTH - 1) >> self.BITS)
        return self.read(session, base + numbers).ravel()[first & (self.WIDTH - 1) :][: end - first]
