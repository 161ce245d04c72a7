"""Reads numbers as people write them, such as 4.5, 4,5 and 1 234,5."""

import re
import reprlib
import unicodedata
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lensq import limits
from lensq.errors import InvalidInputError
from lensq.events.rules import check_finite, check_value
from lensq.files.cells import Convention, Faults, matching, read_distinct
from lensq.files.table import Cells, Table
from lensq.linalg.arrays import Floats, Mask

_PLAIN = r"-?\d+(\.\d+)?([eE][+-]?\d{1,3})?"
_POINT_OR_THOUSANDS = r"-?[1-9]\d{0,2}\.\d{3}"
_SPELLINGS = {
    mark: re.compile(
        rf"(?P<whole>[+-]?(?:\d*|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+))"
        rf"(?:[{mark}](?P<fraction>\d*))?(?P<exponent>[eE][+-]?\d+)?",
        re.ASCII,
    )
    for mark, group in (".,", ",.")
}
_TRUTHS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}


class NumberReader:
    """Reads the columns whose roles begin with `prefix`. They all have one decimal mark."""

    def __init__(self, table: Table, decimal: str | None, prefix: str = "value") -> None:
        self._table = table
        self._convention = Convention(
            "--decimal", decimal, readings, lambda: map(_bare, table.column(prefix)), table.grid.notes
        )

    def read(self, cells: Cells, needed: Mask, faults: Faults, role: str = "value") -> Floats:
        encoded = (cells := cells if role == "value" else _bare(cells)).dictionary_encode()
        distinct, codes = encoded.dictionary, encoded.indices.to_numpy()
        plain = matching(distinct, _PLAIN)
        if not self._table.grid.typed:
            plain &= ~matching(distinct, _POINT_OR_THOUSANDS)
        known = np.full(len(distinct), np.nan)
        known[plain] = distinct.filter(plain).cast(pa.float64()).to_numpy()
        values = np.where(needed, known[codes], 0.0)
        others = np.flatnonzero(~(np.abs(values) <= limits.VALUE_MAGNITUDE))
        read_distinct(role, cells, others, partial(self._read_one, role), values, faults)
        return values

    def _read_one(self, role: str, text: str) -> float:
        if not text.strip():
            raise InvalidInputError("value is empty")
        value = self._convention.read(text, self._table.grid.usual_decimal if "." in text else None)
        if value is None:
            raise InvalidInputError(f"{role} must be a number, not {reprlib.repr(text)}")
        return check_value(value) if role == "value" else check_finite(role, value)


def _bare(prices: Cells) -> Cells:
    return pc.replace_substring_regex(prices, r"^\p{Sc}\p{Zs}*|\p{Zs}*\p{Sc}$", "")


def readings(text: str) -> dict[str, float]:
    """The number under each decimal mark that fits."""
    text = unicodedata.normalize("NFKC", text).strip().replace("−", "-")
    if text.lower() in _TRUTHS:
        return dict.fromkeys(_SPELLINGS, _TRUTHS[text.lower()])
    found = {}
    for mark, spelling in _SPELLINGS.items():
        if parts := spelling.fullmatch(text):
            whole, fraction = re.sub(r"[^\d-]", "", parts["whole"]), parts["fraction"] or ""
            if whole.strip("-") or fraction:
                found[mark] = float(f"{whole}.{fraction}{parts['exponent'] or ''}")
    return found
