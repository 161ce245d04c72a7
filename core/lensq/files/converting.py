"""Applies the rules for events to whole columns of a file at once."""

from collections import Counter
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lensq.errors import InvalidInputError
from lensq.events.event import ItemEvent, Op
from lensq.events.rules import OP_NAMES, OPS, check_op, check_person
from lensq.files.cells import Faults, as_mask, is_mark, is_one_of, read_distinct
from lensq.files.dates import DateReader
from lensq.files.item_cells import ItemReader
from lensq.files.numbers import NumberReader
from lensq.files.options import names_in
from lensq.files.orders import OrderReader
from lensq.files.reading import FileReader
from lensq.files.spool import SCHEMA
from lensq.files.table import IDS, Cells, Chunk
from lensq.linalg.arrays import Array, Indices, Mask

_ITEM, _DELETE_ITEM = len(Op), len(Op) + 1
_OPS = OPS | {"item": _ITEM, "delete_item": _DELETE_ITEM}
_TYPES_COUNTED = 1000


class Converter:
    """`types` counts the rows of each type. `catalogue` gathers the item events among the rows.

    Rows are `skipped` for their type, and `nameless` if the caller said that their id stands for none.
    `untyped` ones have neither a type nor a value, though types have weights.
    """

    def __init__(self, reader: FileReader) -> None:
        self.catalogue: list[ItemEvent] = []
        self.types: Counter[str] = Counter()
        self.skipped = self.nameless = self.untyped = 0
        self.orders = OrderReader(reader)
        self._reader = reader
        self._options = reader.options
        self._has_ops: bool | None = None
        self._numbers = NumberReader(reader.table, self._options.decimal)
        self._items = ItemReader(reader)
        self._dates = DateReader(reader.table, self._options, reader.now)

    def convert(self, chunk: Chunk) -> tuple[Any, Mask]:
        """The good rows as events, and which of them the type map lets through."""
        reader, cells, size = self._reader, chunk.cells, len(chunk.lines)
        faults: Faults = {}
        ops = np.full(size, OPS[self._options.op], np.uint8)
        if "op" in cells and size and self._holds_ops(cells["op"]):
            read_distinct("op", cells["op"], np.arange(size), self._read_op, ops, faults)
        rates = ops <= Op.ADD
        types, unlisted = self._read_types(cells.get("type"), rates)
        if self._options.types and self._options.fields.type != "none" and not {"op", "value"} & set(cells):
            # As on Kafka: such a row says that something happened, and not that the rating is now 1.
            bare = (ops == Op.SET) & as_mask(types.is_null())
            ops[bare] = Op.ADD
            self.untyped += int(bare.sum())
        reader.check_ids("user", chunk, ops < _ITEM, faults)
        reader.check_ids("item", chunk, ops <= Op.DELETE, faults)
        if (ops >= _ITEM).any():
            reader.check_id_rule("item", chunk, ops >= _ITEM, faults)
        items = cells["item"]
        if (ops > Op.DELETE).any():
            into = cells.get("into", pa.repeat("", size))
            for role, ids in (("user", cells["user"]), ("into", into)):
                merges = np.flatnonzero(ops == Op.MERGE_USER)
                read_distinct(role, ids, merges, partial(check_person, role), np.empty(size, object), faults)
            items = pc.if_else(ops <= Op.DELETE, items, pc.if_else(ops == Op.MERGE_USER, into, ""))
        values: Array = rates.astype(np.float64)
        if "value" in cells:
            values = self.orders.signed(self._read_values(cells["value"], rates, types, faults), types)
        times: Array = np.full(size, reader.now)
        if "timestamp" in cells:
            times = self._dates.read(cells["timestamp"], faults)
        unseen = np.zeros(size, bool)
        if "unseen" in cells:
            unseen = rates & as_mask(pc.equal(pc.ascii_lower(cells["unseen"]), "true"))
        if len(described := np.flatnonzero(ops >= _ITEM)):
            self._read_items(chunk, described, ops, faults, times.tolist() if "timestamp" in cells else None)

        # A row that is left out need not be a rating at all: a page view has no item.
        left_out = self._left_out(chunk, ops)
        excused = [row for row in faults if unlisted[row] or left_out[row]]
        kept = reader.sift(
            chunk, {row: why for row, why in faults.items() if not (unlisted[row] or left_out[row])}
        )
        kept[excused] = False
        kept &= (ops < _ITEM) & ~left_out
        self.skipped += int(unlisted.sum())
        columns = [cells["user"], items, values, times, ops, chunk.lines, types, unseen]
        events = pa.record_batch(columns, schema=SCHEMA)
        for name, column in self.orders.details(chunk, kept & rates, types).items():
            events = events.append_column(name, column)
        return events if kept.all() else events.filter(kept), ~unlisted[kept]

    def _read_items(
        self, chunk: Chunk, rows: Indices, ops: Array, faults: Faults, times: list[int] | None
    ) -> None:
        for row, event in self._items.events(chunk, rows, faults, times).items():
            removal = ItemEvent(event.item, deleted=True, time=event.time, place=event.place)
            self.catalogue.append(event if ops[row] == _ITEM else removal)

    def _left_out(self, chunk: Chunk, ops: Array) -> Mask:
        """The rows of orders that came to nothing, and those whose user or item is missing."""
        nameless = np.zeros(len(ops), bool)
        if missing := names_in(self._options.missing_ids):
            for role, needed in zip(IDS, (ops < _ITEM, ops <= Op.DELETE), strict=True):
                nameless |= is_one_of(chunk.cells[role], missing) & needed
            self.nameless += int(nameless.sum())
        return nameless | (self.orders.void(chunk.cells) & (ops <= Op.ADD))

    def _read_types(self, cells: Cells | None, rates: Mask) -> tuple[Cells, Mask]:
        """Each row's type or null, and whether the map leaves that type out."""
        unlisted = np.zeros(len(rates), bool)
        if usual := self._options.event_type:
            own = pa.repeat("", len(rates)) if cells is None else cells
            cells = pc.if_else(pc.equal(own, ""), usual, own)
        if cells is None:
            return pa.nulls(len(rates), pa.string()), unlisted
        typed = rates & as_mask(pc.not_equal(cells, ""))
        if len(self.types) < _TYPES_COUNTED:
            names, counts = cells.filter(typed).value_counts().flatten()
            self.types.update(dict(zip(names.to_pylist(), counts.to_pylist(), strict=True)))
        if self._options.types:
            unlisted = typed & ~is_one_of(cells, self._options.types.weights)
        return pc.if_else(typed, cells, None), unlisted

    def _read_values(self, cells: Cells, rates: Mask, types: Cells, faults: Faults) -> Array:
        self._reader.mark_missing("value", cells, rates & is_mark(cells, self._options.na), faults)
        if "value" in self._reader.table.inferred:
            cells = pc.if_else(pc.equal(cells, ""), "1", cells)
        elif self._options.types or self._options.fields.type:
            # A view has no amount, as an event with no value has none.
            cells = pc.if_else(pc.and_(types.is_valid(), pc.equal(cells, "")), "1", cells)
        return self._numbers.read(cells, rates, faults)

    def _holds_ops(self, cells: Cells) -> bool:
        """Another system's column may be called op too. The first chunk tells."""
        if self._has_ops is None:
            self._has_ops = bool({*OP_NAMES, ""} & set(pc.utf8_lower(cells.unique()).to_pylist()))
            if not self._has_ops:
                self._reader.notes.append("the op column holds none of lensq's ops, so it is ignored")
        return self._has_ops

    def _read_op(self, text: str) -> int:
        if text.lower() == "shown":
            raise InvalidInputError("op shown is not read from files; use Kafka or `lensq record`")
        return _OPS[check_op(text.lower() or self._options.op)]
