"""Looks for signs that a file was misread. It refuses where that is next to certain, and otherwise warns."""

import math
import re
import shlex
from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from lensq.events.rules import PLACEHOLDERS
from lensq.files.byte_stream import BadFileError
from lensq.files.cells import MISSING, holds_byte, is_mark, is_one_of, matching
from lensq.files.columns import candidates, is_count, rating_roles, unnamed
from lensq.files.dates import FEBRUARY_1970
from lensq.files.header import counting, kind
from lensq.files.options import ReadOptions
from lensq.files.table import IDS, SAMPLE_ROWS, Cells, Table
from lensq.linalg.arrays import Mask

_SCALE_STEPS = 200
# A mark such as NULL has a warning of its own, and Nan and Null are also names.
_PLACEHOLDERS = {"0", "-1", *PLACEHOLDERS} - {"", *MISSING, *map(str.title, MISSING)}
_STARS = r"(\d|10)([.,][05]0?)?"
_FORMATTED_NUMBER = re.compile(r"\d+[.,]0+|\d[.,]\d+[eE]\+\d+|\d{1,3}([,\s]\d{3})+")
_VAGUE = re.compile(r"(?i)(location|place|venue|app|content|business)[ _]?(name)?")
# The bytes that an odd id must hold, its pattern, and what to say of it.
_ODD_IDS = (
    (b"[{", r"[\[{](.*[,'].*|[\d\s]+)[\]}]", "is one id, though it looks like a list; try --layout lists"),
    (b"\n", r".*\n.*", "spans lines, so a stray quote may have swallowed rows; if so, pass --no-quotes"),
)


def missing_ids(table: Table, role: str, cells: Cells, given: str | None) -> Mask:
    """The ids that only mark a missing cell. Among names, NA may be one too, and is kept with a warning."""
    if given is not None or table.grid.exact:
        return is_mark(cells, given)
    marks = is_one_of(cells, MISSING)
    if not marks.any() or (not table.grid.typed and matching(cells.filter(~marks), r".*\d.*").all()):
        return marks
    mark = cells.filter(marks)[0].as_py()
    table.grid.warn(f"the {role} {mark!r} is kept as an id; if it marks a missing one, pass --na {mark}")
    return np.zeros(len(cells), bool)


def is_total(user: str, value: float = 0, of_all: float = 0) -> bool:
    """Whether a last row is a spreadsheet's sum of the others."""
    named = user.casefold() in ("total", "totals", "grand total", "sum")
    return named and math.isclose(2 * value, of_all, rel_tol=1e-3)


class SanityChecks:
    """Watches a file's good events go by. What kind of ids a column has is told from its two ends."""

    def __init__(self, table: Table, options: ReadOptions) -> None:
        self._table = table
        self._options = options
        self._count = self._early = 0
        self._first: list[dict[str, Any]] = []
        self._odd: dict[str, str] = {}
        self._sum = 0.0
        self._last: dict[str, Any] = {}
        # Enough of the distinct values to tell a scale of stars from amounts.
        self._values = np.empty(0)
        # The rows of each role's placeholders, and at most how many any real id has beside them.
        self._placeholders: Counter[tuple[str, str]] = Counter()
        self._busiest: Counter[str] = Counter()

    def watch(self, events: Any) -> None:
        self._first += events[: SAMPLE_ROWS - len(self._first)].to_pylist()
        times = events["timestamp"].to_numpy()
        self._early += int(np.count_nonzero((times >= 0) & (times < FEBRUARY_1970)))
        for role in IDS:
            self._count_placeholders(role, ids := events[role])
            for marks, pattern, doubt in _ODD_IDS[: 1 if self._table.grid.typed else 2]:
                if doubt not in self._odd and any(holds_byte(ids, mark) for mark in marks):
                    for row in events.filter(matching(ids, f"(?s){pattern}"))[:1].to_pylist():
                        self._odd[doubt] = f"line {row['line']}: the {role} {row[role][:40]!r} {doubt}"
        self._values = np.union1d(self._values, events["value"].unique())[:_SCALE_STEPS]
        self._count += len(events)
        self._sum += events["value"].to_numpy().sum()
        (self._last,) = events[-1:].to_pylist()

    def _count_placeholders(self, role: str, ids: Cells) -> None:
        if (found := is_one_of(ids, _PLACEHOLDERS)).any():
            for each in ids.filter(found).value_counts().to_pylist():
                self._placeholders[role, each["values"]] += each["counts"]
            self._busiest[role] += int(ids.filter(~found).value_counts().field(1).to_numpy().max(initial=0))

    def _judge_placeholders(self) -> None:
        """Many data sets count their users from 0, so a number must stand out, or be a shop's customer."""
        for (role, name), rows in self._placeholders.most_common(3):
            shop = "customer" in self._table.taken.get(role, "").lower()
            if name not in ("0", "-1") or shop or rows > 2 * self._busiest[role] > 0:
                doubt = f"the {role} {name!r} has {rows:,} of {self._count:,} rows, and may stand for none"
                self._table.grid.warn(f"{doubt}; if so, pass --missing-ids {shlex.quote(name)}")

    def judge(self) -> None:
        table, warn = self._table, self._table.grid.warn
        if table.grid.exact or not self._count:
            return
        if table.columns.rest is None and table.grid.places is None:
            self._judge_placeholders()
        if self._options.layout != "table":
            for doubt in self._odd.values():
                warn(doubt)
            if table.columns.rest is None and table.grid.places is None:
                self._judge_columns()
                self._judge_first_row()
        if is_total(user := self._last["user"], self._last["value"], self._sum):
            warn(f"the last row, {user!r}, sums the others; to skip it, pass --na {shlex.quote(user)}")
        if self._early and self._options.dates is None:
            warn(
                f"{self._early:,} times fall in January 1970; pass --time-field none if they are no times, "
                "or --dates epoch if they only give the order"
            )
        below, stars = self._values[self._values < 0].tolist(), self._values[self._values > 0]
        if below == [-1] and len(stars) > 1 and 4 <= stars[-1] <= 10:
            warn("-1 counts as a dislike; if it means not rated, run `lensq refit --unrated=-1 --save`")
        ids = (row[role] for row in self._first for role in IDS)
        if odd := next(filter(_FORMATTED_NUMBER.fullmatch, ids), None):
            warn(f"ids are exact text, so {odd!r} is kept as it is, though it looks reformatted")

    def summable(self) -> bool:
        """Whether the values are amounts, such as plays. Stars that repeat are corrections."""
        name = self._table.taken.get("value", "")
        large = self._values.max(initial=0) > 10 and not re.search("(?i)rat|score|star", name)
        return large or is_count(name) or self._values.tolist() in ([], [1])

    def _judge_columns(self) -> None:
        table, count, warn = self._table, self._count, self._table.grid.warn
        roles = {role.name: role for role in rating_roles(ReadOptions())}
        guessed = [role for role in IDS if not candidates([table.taken[role]], roles[role])]
        values = [abs(row["value"]) for row in self._first]
        stars_as_times = all(0 <= row["timestamp"] <= 10 * 10**6 for row in self._first) and max(values) > 10
        by_position = self._options.fields.user is None and not table.columns.header
        ends = {role: [row[role] for row in (*self._first, self._last)] for role in IDS}
        indices = [
            role
            for role, ids in ends.items()
            if counting(ids[:-1]) and ids[-1] == str(int(ids[0]) + count - 1)
        ]
        if "user" in indices and stars_as_times and count > 1 and by_position:
            flags = "--user-field 2 --item-field 3 --value-field 4"
            raise BadFileError(f"column 1 only counts the rows, as an index does; pass {flags}")
        for role in indices:
            if count >= (3 if role in guessed else 10):
                doubt = f"the {role}, from {table.taken[role]!r}, only counts the rows"
                warn(f"{doubt}; if that is an index, choose with {roles[role].flag}")
        skus = [name for name in table.columns.names if re.search(r"(?i)sku$", name)]
        if skus and self._options.fields.item is None and _VAGUE.fullmatch(table.taken["item"]):
            warn(f"{table.taken['item']!r} may not be the item; to use {skus[0]!r}, pass --item-field")
        if "item" in guessed and all(re.fullmatch(_STARS, item) for item in ends["item"]):
            halves = sorted(star for star in ends["item"] if not star.isdecimal())
            doubt = f"the items, from {table.taken['item']!r}, are all from 0 to 10, as stars are"
            if any(re.search("[.,]5", star) for star in halves):
                raise BadFileError(f"{doubt}, such as {halves[-1]}; --item-field must name a column of ids")
            if count >= 20 or halves:
                warn(f"{doubt}; if so, choose with --item-field, or pass --layout wide")

    def _judge_first_row(self) -> None:
        table, (first, *rest) = self._table, self._first
        if table.columns.header or self._options.header is not None or len(rest) < 2:
            return
        cells = next(row.cells for row in table.grid.sample() if row.line == table.columns.first_line)
        word = any(
            kind(first[role]) == "word" and all(kind(row[role]) != "word" for row in rest) for role in IDS
        )
        numbered = len(cells) > 2 and unnamed(cells)
        sizes = first["value"] == self._count - 1 > max(row["value"] for row in rest)
        if (line := first["line"]) == table.columns.first_line and (word or sizes or numbered):
            table.grid.warn(f"line {line} is read as a rating, but may be a header; if so, pass --header")


def unmatched(described: Collection[str], rated: Sequence[str]) -> list[str]:
    """A warning for a catalogue that describes almost none of the rated items."""
    found = sum(item in described for item in rated)
    if not described or not rated or 20 * found >= min(len(described), len(rated)):
        return []
    loose = {_loosely(item): item for item in rated}
    twin = next((item for item in described if item != loose.get(_loosely(item), item)), None)
    cause = (
        f"it has {next(iter(described))!r} where they have {rated[0]!r}; choose with --items-id-field"
        if twin is None
        else f"ids are exact text, and it has {twin!r} for {loose[_loosely(twin)]!r}; write both alike"
    )
    return [f"warning: the catalogue describes only {found:,} of the {len(rated):,} rated items: {cause}"]


def _loosely(item: str) -> str:
    return re.sub(r"^[\s0]+|[.,]0+$|\s+$", "", item.casefold())
