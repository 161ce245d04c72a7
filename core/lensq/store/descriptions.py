"""Stores a description as a JSON summary and named arrays, under one checksum. Nothing is pickled."""

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import msgspec
import numpy as np
from sqlalchemy import func, select

from lensq.errors import NotFoundError, StoreError
from lensq.linalg.arrays import Array
from lensq.sql.session import Session
from lensq.store import schema
from lensq.store.tree import pages

_TABLE = schema.descriptions
_PAGE_BYTES = 1 << 20
_VERSION_SHIFT = 32
# Name, dtype and shape of each array, in the order of their pages.
_Index = list[tuple[str, str, list[int]]]


@dataclass(frozen=True, slots=True)
class DescriptionInfo:
    """`events` is how many events the store had applied when the snapshot was taken. `size` is in bytes."""

    version: int
    created: int
    events: int
    size: int
    summary: dict[str, Any]
    active: bool


class Packed:
    """A description that is ready to write. Packing is done before the write lock is taken."""

    def __init__(self, summary: Mapping[str, Any], arrays: Mapping[str, Array], events: int) -> None:
        self.events = events
        self.summary = msgspec.json.encode(summary).decode()
        self.arrays = [np.asarray(array, order="C") for array in arrays.values()]
        index = [
            (name, array.dtype.str, array.shape) for name, array in zip(arrays, self.arrays, strict=True)
        ]
        self.index = msgspec.json.encode(index).decode()
        self.checksum = _checksum(self.summary, self.index, self.arrays)


def write(session: Session, packed: Packed, created: int) -> int:
    version = (session.connection.scalar(select(func.max(_TABLE.c.version))) or 0) + 1
    row = {"summary": packed.summary, "arrays": packed.index, "checksum": packed.checksum}
    size = sum(array.nbytes for array in packed.arrays)
    session.connection.execute(
        _TABLE.insert().values(version=version, created=created, events=packed.events, size=size, **row)
    )
    for key, piece in enumerate(_pieces(packed.arrays), version << _VERSION_SHIFT):
        session.insert(schema.description_pages, key=[key], data=[piece.tobytes()])
    return version


def read(session: Session, version: int, active: int | None) -> tuple[DescriptionInfo, dict[str, Array]]:
    row = session.connection.execute(select(_TABLE).where(_TABLE.c.version == version)).first()
    if row is None:
        raise NotFoundError(f"there is no description {version}: see `lensq descriptions list`")
    try:
        index = msgspec.json.decode(row.arrays, type=_Index)
        if any(np.dtype(dtype).hasobject for _, dtype, _ in index):
            raise ValueError("an array of objects")
        arrays = {name: np.empty(shape, dtype) for name, dtype, shape in index}
        for key, piece in enumerate(_pieces(list(arrays.values())), version << _VERSION_SHIFT):
            (blob,) = pages.read_blobs(session, schema.description_pages, np.array([key]))
            piece[:] = np.frombuffer(blob, np.uint8).reshape(piece.shape)
    except (msgspec.DecodeError, ValueError, TypeError, MemoryError):
        raise StoreError(f"description {version} is corrupt: its arrays cannot be read") from None
    if _checksum(row.summary, row.arrays, list(arrays.values())) != row.checksum:
        raise StoreError(f"description {version} is corrupt: its checksum does not match")
    return _info(row, active), arrays


def infos(session: Session, active: int | None) -> list[DescriptionInfo]:
    """Newest first."""
    rows = session.connection.execute(select(_TABLE).order_by(_TABLE.c.version.desc()))
    return [_info(row, active) for row in rows]


def prune(session: Session, keep: int) -> None:
    old = session.connection.scalar(
        select(_TABLE.c.version).order_by(_TABLE.c.version.desc()).offset(keep).limit(1)
    )
    if old is not None:
        session.connection.execute(_TABLE.delete().where(_TABLE.c.version <= old))
        pages.delete_range(session, schema.description_pages, 0, (old + 1) << _VERSION_SHIFT)


def parse_summary(text: str) -> dict[str, Any]:
    try:
        return msgspec.json.decode(text, type=dict[str, Any])
    except msgspec.DecodeError:
        # An operator must still be able to list the descriptions, to roll back from this one.
        return {}


def _info(row: Any, active: int | None) -> DescriptionInfo:
    summary = parse_summary(row.summary)
    return DescriptionInfo(row.version, row.created, row.events, row.size, summary, row.version == active)


def _pieces(arrays: list[Array]) -> Iterator[Array]:
    for array in arrays:
        flat = array.reshape(-1).view(np.uint8)
        for start in range(0, len(flat), _PAGE_BYTES):
            yield flat[start : start + _PAGE_BYTES]


def _checksum(summary: str, index: str, arrays: list[Array]) -> str:
    digest = hashlib.sha256(f"{summary}\n{index}\n".encode())
    for piece in _pieces(arrays):
        digest.update(piece.data)
    return digest.hexdigest()
