"""The items' numbers, in arrays that grow with the catalogue and are changed in place."""

from collections.abc import Mapping

import numpy as np

from lensq.linalg.arrays import Floats, with_room
from lensq.search.eligibility import Ranges


class NumberTable:
    """The items' numbers, such as price and stock. A name gets a dense row once a request filters by it."""

    def __init__(self) -> None:
        # The first row stays NaN, and stands for every name that no item has.
        self._dense: Floats = np.full((1, 0), np.nan)
        self._rows: dict[str, int] = {}
        self._sparse: dict[str, dict[int, float]] = {}

    def grow(self, size: int) -> None:
        self._dense = with_room(self._dense, size, np.nan)

    def set(self, item: int, numbers: Mapping[str, float], known: bool) -> None:
        """`known` says that the item may have had other numbers before."""
        for name, row in self._rows.items():
            self._dense[row, item] = numbers.get(name, np.nan)
        for values in self._sparse.values() if known else ():
            values.pop(item, None)
        for name, value in numbers.items():
            if name not in self._rows:
                self._sparse.setdefault(name, {})[item] = value

    def ranges(self, wanted: Mapping[str, tuple[float | None, float | None]]) -> Ranges:
        for name in wanted.keys() & self._sparse.keys():
            values, row = self._sparse.pop(name), np.full(self._dense.shape[1], np.nan)
            row[list(values)] = list(values.values())
            self._rows[name], self._dense = len(self._dense), np.vstack((self._dense, row))
        bounds = [
            (self._rows.get(name, 0), -np.inf if least is None else least, np.inf if most is None else most)
            for name, (least, most) in wanted.items()
        ]
        return Ranges(self._dense, np.array(bounds, np.float64))
