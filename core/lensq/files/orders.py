"""Reads what orders have beside their ratings: a status, returns, money and the context of the moment."""

import math
import re
from collections import Counter
from collections.abc import Mapping
from functools import partial
from shlex import quote
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lensq import limits
from lensq.errors import InvalidInputError
from lensq.events.event import NO_CURRENCY
from lensq.events.rules import check_id, check_key
from lensq.files.cells import Fault, Faults, as_mask, is_missing, is_one_of, read_distinct
from lensq.files.columns import is_count, plain_name
from lensq.files.dates import is_date
from lensq.files.known import VOID_STATUS
from lensq.files.layouts.explode import parse_tags
from lensq.files.numbers import NumberReader
from lensq.files.prices import codes_of, split_prices
from lensq.files.reading import FileReader
from lensq.files.repeats import checksum, hash_pairs
from lensq.files.table import Cells, Chunk, role_of
from lensq.linalg.arrays import Array, Floats, Mask

_STATUS_NAMES = re.compile(r"(order|financial|payment|post)?(status|state)|cancell?ed(at|on|date)").fullmatch


class OrderReader:
    """`revenue` is a checksum of the rows' money and ids, and None while no row has had any."""

    def __init__(self, reader: FileReader) -> None:
        self.revenue: int | None = None
        self._reader, self._table, self._options = reader, reader.table, reader.options
        self._money = NumberReader(self._table, self._options.decimal, ("revenue", "price"))
        self._quantities = NumberReader(self._table, self._options.decimal, ("quantity",))
        self._counts: Counter[str] = Counter()
        # The user, the time and the cell of the latest row, for each role that an order states only once.
        self._above: dict[str, tuple[str, str, str]] = {}

    def void(self, cells: Mapping[str, Cells]) -> Mask:
        """The rows of orders that were cancelled, refunded in full or never paid."""
        void = np.zeros(len(cells["user"]), bool)
        if "status" in cells:
            statuses = self._of_order("status", cells)
            void = is_one_of(statuses, filter(_is_void, statuses.unique().to_pylist()))
            self._counts["void"] += int(void.sum())
        return void

    def signed(self, values: Floats, types: Cells) -> Floats:
        """A refund with a negative weight and a negative quantity says the same twice, and must not add."""
        if not (negative := values < 0).any() or not is_count(self._table.taken.get("value", "")):
            return values
        twice = negative & self._subtracts(types)
        self._counts["twice"] += int(twice.sum())
        self._counts["returns"] += int((negative & as_mask(types.is_null())).sum())
        return np.where(twice, -values, values)

    def details(self, chunk: Chunk, rated: Mask, types: Cells) -> dict[str, Any]:
        """The columns of revenue and context that the chunk has. A bad cell never costs its rating."""
        cells, found = chunk.cells, {}
        if keys := [key for key in cells if role_of(key) == "context"]:
            tags = [self._read(chunk, key, cells[key], rated, partial(self._tags, key)) for key in keys]
            joined = [
                [*dict.fromkeys(tag for part in row for tag in part or ())] for row in zip(*tags, strict=True)
            ]
            lists = [row[: limits.CONTEXT_TAGS] or None for row in joined]
            found["context"] = pa.array(lists, pa.list_(pa.string()))
        role = "price" if "price" in cells else "revenue"
        if role not in cells or not (paid := rated & ~is_missing(cells[role])).any():
            return found
        amounts = self._amounts(chunk, role, paid)
        self._counts["gains"] += int((self._subtracts(types) & (amounts > 0)).sum())
        found["revenue"] = pa.array(amounts, mask=~paid)
        written = split_prices(cells[role])[1]
        if "currency" in cells:
            stated = self._of_order("currency", cells)
            written = pc.if_else(is_missing(stated), written, stated)
        found["currency"] = pa.array(
            self._read(chunk, "currency", written, paid, _code, NO_CURRENCY), pa.string()
        )
        found["currency"] = pc.if_else(pc.equal(found["currency"], ""), None, found["currency"])
        if "event_id" in cells:
            read = self._read(chunk, "event_id", cells["event_id"], paid, partial(check_key, "event_id"))
            found["event_id"] = pa.array(read, pa.string())
            named = [found["event_id"], cells["user"], cells["item"], types, amounts < 0]
            lines = pa.table(named, list("abcde")).filter(found["event_id"].is_valid())
            self._counts["repeats"] += len(lines) - len(lines.group_by(lines.column_names).aggregate([]))
        ids = found.get("event_id", pa.nulls(len(paid), pa.string()))
        hashes = hash_pairs(found["currency"].fill_null(""), ids.fill_null(""), paid)[paid]
        self.revenue = ((self.revenue or 0) + checksum(hashes, amounts[paid].view(np.uint64))) % 2**64
        return found

    def judge(self) -> None:
        """Say what was left out or changed, and warn of what may have been misread."""
        table, counts, warn = self._table, self._counts, self._table.grid.warn
        if counts["void"]:
            left = f"left out {counts['void']:,} rows of cancelled, refunded or failed orders"
            table.grid.notes.append(f"{left}; to keep them, pass --status-field none")
        if counts["twice"]:
            warn(f"{counts['twice']:,} rows have a negative quantity and a negative weight; they subtract")
        if counts["returns"] and self._options.op == "set":
            returns = f"{counts['returns']:,} rows have a negative quantity, so each return becomes a dislike"
            warn(f"{returns}; to subtract it from what was bought, pass --op add")
        if counts["gains"]:
            warn(f"{counts['gains']:,} rows of a type with a negative weight have revenue that is positive")
        if counts["repeats"]:
            repeats = f"{counts['repeats']:,} rows repeat another's event id, user and item"
            warn(f"{repeats}, so their revenue is left out; to count it, pass --event-id-field none")
        if "price" in table.taken and "quantity" not in table.taken and not self._options.quantity_field:
            warn("each price counts once; to multiply it by a column, pass --quantity-field")
        if table.columns.rest is None and not table.grid.exact:
            self._judge_columns()

    def _judge_columns(self) -> None:
        table, options = self._table, self._options
        guessed = options.fields.value is None and plain_name(table.taken.get("value", "")) == "value"
        if guessed and "currency" in table.taken and self.revenue is None:
            money = f"{table.taken['value']!r} stands beside a currency, so it may be money and no rating"
            table.grid.warn(f"{money}; if so, pass --value-field none")
        if "status" in table.taken or options.status_field:
            return
        for name, cells in self._reader.free_columns(lambda name: _STATUS_NAMES(plain_name(name))).items():
            if any(map(_is_void, cells)):
                void = f"{name!r} marks some orders as cancelled or refunded, and they count like the others"
                table.grid.warn(f"{void}; to leave them out, pass --status-field {quote(name)}")

    def _subtracts(self, types: Cells) -> Mask:
        weights = self._options.types.weights if self._options.types else {}
        return is_one_of(types, (name for name, weight in weights.items() if weight < 0))

    def _of_order(self, role: str, cells: Mapping[str, Cells]) -> Cells:
        """Shopify states some things in an order's first row only. Its other rows have its user and time."""
        if "timestamp" not in cells or not len(empty := as_mask(pc.equal(cells[role], ""))):
            return cells[role]
        users, times, stated = (
            pa.concat_arrays([pa.array([last], pa.string()), cells[key]])
            for key, last in zip(
                ("user", "timestamp", role), self._above.get(role, ("", "", "")), strict=True
            )
        )
        goes_on = empty & as_mask(pc.and_(pc.equal(users[1:], users[:-1]), pc.equal(times[1:], times[:-1])))
        filled = stated.take(np.maximum.accumulate(np.where(goes_on, 0, np.arange(1, len(stated)))))
        self._above[role] = users[-1].as_py(), times[-1].as_py(), filled[-1].as_py()
        return filled

    def _amounts(self, chunk: Chunk, role: str, paid: Mask) -> Floats:
        """An amount that cannot be read is NaN, which a report counts as bad money."""
        faults: Faults = {}
        amounts = self._money.read(chunk.cells[role], paid, faults, role)
        if role == "price" and "quantity" in chunk.cells:
            quantities = self._quantities.read(chunk.cells["quantity"], paid, faults, "quantity")
            # A return may have either sign, or both.
            amounts = np.where(quantities < 0, np.abs(amounts), amounts) * quantities
        for row in np.flatnonzero(np.abs(amounts) > limits.REVENUE_MAGNITUDE).tolist():
            faults.setdefault(
                row, Fault(role, f"revenue is beyond the limit of ±{limits.REVENUE_MAGNITUDE:g}")
            )
        amounts[list(faults)] = math.nan
        self._reader.drop_cells(chunk.lines, faults)
        return amounts

    def _read(
        self, chunk: Chunk, role: str, cells: Cells, rows: Mask, read: Any, bad: object = None
    ) -> Array:
        """An object for each of these rows that has a cell, and None for the others."""
        faults: Faults = {}
        found = np.full(len(cells), None, object)
        read_distinct(role, cells, np.flatnonzero(rows & ~is_missing(cells, "")), read, found, faults)
        found[list(faults)] = bad
        self._reader.drop_cells(chunk.lines, faults)
        return found

    def _tags(self, key: str, text: str) -> list[str]:
        """A column such as `country` gives the tag `country:DE`, unless its cell has a prefix already."""
        turn = int(key.partition("|")[2] or 0)
        name = self._table.taken.get("context", "context").split(",")[turn].rpartition(".")[2]
        if text.startswith("{"):
            raise InvalidInputError("context must be tags, not an object")
        tags = [tag if ":" in tag or name == "context" else f"{name}:{tag}" for tag in parse_tags(text)]
        return [check_id("a tag of the context", tag) for tag in tags]


def _is_void(status: str) -> bool:
    """A column such as `cancelled_at` holds a date for those orders."""
    return bool(re.fullmatch(VOID_STATUS, status.strip())) or is_date(status)


def _code(currency: str) -> str:
    """A sign such as $ leaves the currency open."""
    if re.fullmatch("[A-Za-z]{3}", code := min(codes := codes_of(currency))):
        return code.upper() if len(codes) == 1 else ""
    raise InvalidInputError(f"currency must be a code of three letters, not {currency[:40]!r}")
