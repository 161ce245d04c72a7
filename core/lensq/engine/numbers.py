"""The items' numbers, in arrays that grow with the catalogue and are changed in place."""

import math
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
        for name, values in self._sparse.items() if known else ():
            if name not in numbers:
                values.pop(item, None)
        for name, value in numbers.items():
            if name not in self._rows:
                self._sparse.setdefault(name, {})[item] = value

    def get(self, item: int, name: str) -> float | None:
        """It needs no lock: a name has its dense row before it loses its sparse one."""
        if (values := self._sparse.get(name)) is not None:
            return values.get(item)
        row = self._rows.get(name, 0)
        return None if math.isnan(value := float(self._dense[row, item])) else value

    def counts(self) -> dict[str, int]:
        """How many items have each number."""
        dense = {name: int(np.count_nonzero(~np.isnan(self._dense[row]))) for name, row in self._rows.items()}
        return dense | {name: len(values) for name, values in self._sparse.items()}

    def ranges(self, wanted: Mapping[str, tuple[float | None, float | None]]) -> Ranges:
        for name in wanted.keys() & self._sparse.keys():
            values, row = self._sparse[name], np.full(self._dense.shape[1], np.nan)
            row[list(values)] = list(values.values())
            self._dense = np.vstack((self._dense, row))
            self._rows[name] = len(self._dense) - 1
            del self._sparse[name]
        bounds = [
            (self._rows.get(name, 0), -np.inf if least is None else least, np.inf if most is None else most)
            for name, (least, most) in wanted.items()
        ]
        return Ranges(self._dense, np.array(bounds, np.float64))
