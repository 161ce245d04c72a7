"""Reads numbers as people write them, such as 4.5, 4,5, 1 234,5 and $12.50."""

import re
import reprlib
import unicodedata
from collections.abc import Collection, Iterator
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lensq import limits
from lensq.errors import InvalidInputError
from lensq.events.rules import check_finite, check_value
from lensq.files.cells import Convention, Faults, matching, read_distinct
from lensq.files.columns import listed
from lensq.files.prices import codes_of, split_prices
from lensq.files.table import Cells, Table
from lensq.linalg.arrays import Floats, Mask

_PLAIN = r"-?\d+(\.\d+)?([eE][+-]?\d{1,3})?"
_POINT_OR_THOUSANDS = r"-?[1-9]\d{0,2}\.\d{3}"
_SPELLINGS = {
    mark: re.compile(
        # India groups all but the last three digits in pairs.
        rf"(?P<whole>[+-]?(?:\d*|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+"
        + (r"|[1-9]\d?(?:,\d\d)+,\d{3}))" if mark == "." else "))")
        + rf"(?:[{mark}](?P<fraction>\d*))?(?P<exponent>[eE][+-]?\d+)?",
        re.ASCII,
    )
    for mark, group in (".,", ",.")
}
_MONEY = re.compile("(?i)price|preis|prix|precio|cost|revenue|total|amount").search
_TRUTHS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}


class NumberReader:
    """Reads the columns whose roles begin with one of the `prefixes`. They all have one decimal mark."""

    def __init__(self, table: Table, decimal: str | None, prefixes: tuple[str, ...] = ("value",)) -> None:
        self._table = table

        def amounts(priced: bool) -> Iterator[Cells]:
            for cells in table.column(prefixes):
                found, currencies = split_prices(cells.unique())
                yield found.filter(pc.not_equal(currencies, "")) if priced else found

        self._convention = Convention(
            "--decimal", decimal, readings, partial(amounts, False), table.grid.notes
        )
        # $12.990 is as likely to be thousands of pesos, whatever a column of weights looks like.
        self._prices = Convention("--decimal", decimal, readings, partial(amounts, True), table.grid.notes)
        self._currencies: dict[str, dict[str, None]] = {}

    def read(self, cells: Cells, needed: Mask, faults: Faults, role: str = "value") -> Floats:
        encoded = cells.dictionary_encode()
        distinct, codes = encoded.dictionary, encoded.indices.to_numpy()
        priced = np.zeros(len(distinct), bool)
        if not (plain := matching(distinct, _PLAIN)).all():
            distinct, currencies = split_prices(distinct)
            priced, plain = ~matching(currencies, ""), matching(distinct, _PLAIN)
            cells = distinct.take(codes)
            self._watch(role, currencies.take(np.unique(codes[needed])))
        doubtful = matching(distinct, _POINT_OR_THOUSANDS) & (priced | (not self._table.grid.typed))
        plain &= ~doubtful
        known = np.full(len(distinct), np.nan)
        known[plain] = distinct.filter(plain).cast(pa.float64()).to_numpy()
        values = np.where(needed, known[codes], 0.0)
        others = np.flatnonzero(~(np.abs(values) <= limits.VALUE_MAGNITUDE))
        strict = (doubtful & priced)[codes[others]]
        read_distinct(role, cells, others[strict], self._prices.read, values, faults)
        read_distinct(role, cells, others[~strict], partial(self._read_one, role), values, faults)
        unsettled = (doubtful & ~priced).any() and self._convention.is_open
        if unsettled and _MONEY(name := self._table.taken.get(role, "")):
            doubt = f"a point in {name!r} is read as the decimal mark, though three digits follow it"
            self._table.grid.warn(f"{doubt}; if it groups thousands, pass --decimal ,")
        return values

    def _read_one(self, role: str, text: str) -> float:
        if not text.strip():
            raise InvalidInputError(f"{role} is empty")
        value = self._convention.read(text, self._table.grid.usual_decimal if "." in text else None)
        if value is None:
            raise InvalidInputError(f"{role} must be a number, not {reprlib.repr(text)}")
        return check_value(value) if role == "value" else check_finite(role, value)

    def _watch(self, role: str, currencies: Cells) -> None:
        """Warn of a column whose amounts cannot all be in one currency. Revenue keeps its currencies."""
        seen = self._currencies.setdefault(role, {})
        if role in ("revenue", "price") or _are_mixed(seen):
            return
        seen |= dict.fromkeys(filter(None, currencies.unique().to_pylist()))
        if _are_mixed(seen):
            mixed = f"{self._table.taken.get(role, role)!r} has amounts in {listed(seen)}"
            self._table.grid.warn(f"{mixed}, which are compared as if they were one currency")


def _are_mixed(currencies: Collection[str]) -> bool:
    return len(currencies) > 1 and not frozenset.intersection(*map(codes_of, currencies))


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
