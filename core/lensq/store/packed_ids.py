"""Many ids in a few arrays, which take a quarter of the memory of a dict and are faster to build."""

from collections.abc import Iterable, Sequence

import numpy as np

from lensq.linalg.arrays import Array, Indices


class PackedIds:
    """An unchanging list of ids. A hash only proposes an id's place, and its bytes are then compared."""

    # The bytes that an id takes beside its own.
    OVERHEAD = 25

    def __init__(self, parts: Iterable[Sequence[str]] = (), after: "PackedIds | None" = None) -> None:
        """The ids of `after`, and then those of each part."""
        texts = [after._text if after else np.zeros(1, np.uint8)]
        hashes = [after._hashes if after else np.empty(0, np.int64)]
        for part in parts:
            texts.append(_text_of(part))
            hashes.append(_hashes_of(part))
        self._text: Array = np.concatenate(texts)
        # Each id has a NUL on either side, and can have none within.
        self._starts = np.flatnonzero(self._text == 0).astype(np.int32) + 1
        self._hashes: Indices = np.concatenate(hashes)
        self._order = np.argsort(self._hashes).astype(np.int32)
        self._sorted = self._hashes[self._order]

    def __len__(self) -> int:
        return len(self._order)

    @property
    def nbytes(self) -> int:
        return sum(each.nbytes for each in vars(self).values())

    def find(self, ids: Sequence[str]) -> Indices:
        """The place of each id, or -1. Of two ids with one hash, only the first is found."""
        found = np.full(len(ids), -1)
        if not (len(self) and ids):
            return found
        hashes = _hashes_of(ids)
        # In order, the searches stay in the CPU's cache.
        by_hash = np.argsort(hashes)
        found[by_hash] = self._order.take(self._sorted.searchsorted(hashes[by_hash]), mode="clip")
        text = _text_of(ids)
        ends = np.flatnonzero(text == 0) + 1
        sizes = np.diff(ends, prepend=0)
        shifts = np.repeat(self._starts[found] - (ends - sizes), sizes)
        differs = text != self._text.take(np.arange(len(text)) + shifts, mode="clip")
        found[np.logical_or.reduceat(differs, ends - sizes)] = -1
        return found


def _text_of(ids: Sequence[str]) -> Array:
    return np.frombuffer(("\0".join(ids) + "\0").encode(), np.uint8)


def _hashes_of(ids: Sequence[str]) -> Indices:
    return np.fromiter(map(hash, ids), np.int64, len(ids))
