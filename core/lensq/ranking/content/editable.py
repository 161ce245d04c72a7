"""Links whose rows can be replaced while other threads read them."""

from typing import NamedTuple

import numpy as np

from lensq.linalg.arrays import Array, Floats32, Indices
from lensq.ranking.links import Feed, Links

_SPARE = 1024


class _Pool(NamedTuple):
    """Source s has row `rows[s]` of `links`. Row 0 is empty, and the last entry of `rows` stays 0."""

    rows: Indices
    links: Links


class EditableLinks:
    """A new row is appended, and then one write points its source at it. So readers need no lock.

    When the spare room runs out, the live rows are copied into a new pool. One thread edits at a time.
    """

    def __init__(self, links: Links) -> None:
        self.entries, self._used = len(links.values), 0
        self._fill(links._replace(width=_roomy(links.width)), 0, 0)

    def resolve(self, feed: Feed, whole: Feed | None = None) -> tuple[Links, Feed]:
        rows, links = self._pool
        return links, Feed(feed.starts, rows.take(feed.sources, mode="clip"), feed.amounts)

    def snapshot(self) -> _Pool:
        return self._pool

    def row(self, source: int) -> tuple[Array, Floats32]:
        rows, (starts, targets, values, _) = self._pool
        row = rows[min(source, len(rows) - 1)]
        return targets[starts[row] : starts[row + 1]], values[starts[row] : starts[row + 1]]

    def set_row(self, source: int, targets: Array, values: Array) -> None:
        self.entries += len(targets) - len(self.row(source)[0])
        width = int(targets.max()) + 1 if len(targets) else 0
        rows, links = self._pool
        start = int(links.starts[self._used])
        full = self._used + 1 >= len(links.starts) or start + len(targets) > len(links.targets)
        if full or source + 1 >= len(rows) or width > links.width:
            live = self._live()._replace(width=links.width if width <= links.width else _roomy(width))
            self._fill(live, source + 1, len(targets))
            rows, links = self._pool
            start = int(links.starts[self._used])
        end = links.starts[self._used + 1] = start + len(targets)
        links.targets[start:end], links.values[start:end] = targets, values
        rows[source], self._used = self._used, self._used + 1

    def _live(self) -> Links:
        rows, (starts, targets, values, width) = self._pool
        end = starts[self._used]
        used = Links(starts[: self._used + 1], targets[:end], values[:end], width)
        return Links.of(used.matrix[rows[: np.flatnonzero(rows).max(initial=0) + 1]])

    def _fill(self, links: Links, sources: int, entries: int) -> None:
        count, size = len(links.starts) - 1, len(links.values)
        rows = np.zeros(_roomy(max(count, sources)), np.int64)
        rows[:count] = np.arange(1, count + 1) * (np.diff(links.starts) > 0)
        # Untouched room takes no memory, so there can be plenty.
        starts = np.zeros(2 * count + 16 * _SPARE, np.int64)
        targets = np.zeros(2 * size + entries + 256 * _SPARE, np.int32)
        values = np.zeros(len(targets), np.float32)
        starts[1 : count + 2], targets[:size], values[:size] = links.starts, links.targets, links.values
        self._pool, self._used = _Pool(rows, Links(starts, targets, values, links.width)), count + 1


def _roomy(size: int) -> int:
    return size + size // 8 + _SPARE
