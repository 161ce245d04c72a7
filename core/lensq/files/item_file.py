"""Reads a catalogue, which has one row for each item, and says what it doubts about it."""

import re
from collections import Counter
from collections.abc import Sequence
from shlex import quote

import msgspec
import numpy as np
import pyarrow as pa

from lensq.events.encode import encode_item
from lensq.events.event import FIELDS, NAMED, ItemEvent
from lensq.files.byte_stream import BadFileError
from lensq.files.cells import Faults, is_missing, matching
from lensq.files.columns import ITEM_KEYS, catalogue_roles, field_of, plain_name
from lensq.files.dates import DateReader
from lensq.files.item_cells import ItemReader
from lensq.files.packages import Package
from lensq.files.reading import PREVIEW_ROWS, FileReader, Pass, read_parts
from lensq.files.reimport import File, key_of
from lensq.files.report import FileReport
from lensq.files.sanity_checks import is_total
from lensq.files.table import SAMPLE_ROWS, Chunk, role_of
from lensq.store.item_differences import Scope

_NUMBERS = re.compile(r"(?i)(\w+[ _])?(price|stock)").fullmatch
_UPDATED = re.compile(r"(date|last)?(updated|modified)(at|on|date)?").fullmatch
# A flag names the wrong column if so many of its cells are bad, and none is good.
_SURELY_WRONG = 3


def read_catalogue(package: Package, shared: Pass) -> tuple[list[File], FileReport]:
    files: list[File] = []
    shared = shared._replace(roles=catalogue_roles, several=False)
    return files, read_parts(package, shared, lambda reader: _read(reader, shared, files))


def _read(reader: FileReader, shared: Pass, files: list[File]) -> FileReport:
    table, items = reader.table, ItemReader(reader, clears=shared.whole)
    dates = DateReader(table, reader.options, reader.now)
    events: list[ItemEvent] = []
    ids: list[str] = []
    judged: set[str] = set()
    for chunk in reader.chunks():
        _leave_out_namesakes(reader, chunk, items, judged)
        faults: Faults = {}
        reader.check_id_rule("item", chunk, np.ones(len(chunk.lines), bool), faults)
        times = None
        if (stamps := chunk.cells.get("timestamp")) is not None:
            times = pa.array(dates.read(stamps, faults), mask=matching(stamps, "")).to_pylist()
        good = reader.sift(chunk, faults)
        events += items.events(chunk, np.flatnonzero(good), {}, times).values()
        ids += chunk.cells["item"].to_pylist()
    if events and is_total(events[-1].item) and not events[-1].title:
        reader.notes.append(f"left out the last row, {events.pop().item!r}, which is a total")

    roles = [role for role in table.taken if items.takes(role)]
    tagging = [role.partition(".")[2] for role in roles if field_of(role) == "tags"]
    scope = Scope(
        prefixes=tuple(f"{name}:" for name in tagging) if all(tagging) else (),
        whole=shared.whole,
        complete=tuple(
            role for role in roles if shared.whole and role in FIELDS and FIELDS[role].form in NAMED
        ),
    )
    if scope.prefixes and shared.forwarded:
        table.grid.warn(f"as events, the tags of {', '.join(scope.prefixes)} replace all of an item's tags")
    _judge(reader, items, events)
    content = key_of("catalogue", reader.source.digest(), reader.options.sheet)
    files.append(File(reader.source.name, events, reader.letters, content, key_of(ids), scope=scope))
    report = reader.report(list(map(_shown, events[:PREVIEW_ROWS])), list(items.left_out))
    if not reader.options.fields.numbers and (names := ",".join(filter(_NUMBERS, report.ignored))):
        report.notes.append(f"to filter on these numbers, pass --number-fields {quote(names)}")
    if shared.alone and reader.options.fields.time is None:
        for name in [name for name in report.ignored if _UPDATED(plain_name(name))][:1]:
            report.notes.append(f"so that no row overwrites a newer event, pass --time-field {quote(name)}")
    return report


def _leave_out_namesakes(reader: FileReader, chunk: Chunk, items: ItemReader, judged: set[str]) -> None:
    """A column that no flag chose may be called group or vector and hold something else."""
    for role in reader.roles:
        named = plain_name(reader.table.taken.get(role.name, role.name)) == role.name
        if not role.spare or role.given or not named or role.name not in chunk.cells.keys() - judged:
            continue
        if not len(column := chunk.cells[role.name].filter(~is_missing(chunk.cells[role.name]))):
            continue
        judged.add(role.name)
        try:
            doubt = ItemReader(reader).doubt(role.name, column[:SAMPLE_ROWS])
        except BadFileError as error:
            doubt = str(error)
        if role.name == "group" and _too_large(len(column), len(column.unique())):
            doubt = "its groups are too large to be variants; to use it, pass --group-field group"
        if doubt:
            items.left_out.add(role.name)
            reader.table.grid.warn(f"the column {role.name!r} is ignored: {doubt}")


def _too_large(items: int, groups: int) -> bool:
    return bool(items > np.clip(items**0.5, 8, 30) * groups)


def _judge(reader: FileReader, items: ItemReader, events: Sequence[ItemEvent]) -> None:
    table, given = reader.table, {role.name: role.flag for role in reader.roles if role.given}
    for role, filled in items.filled.items():
        bad, name = items.bad[role], table.taken.get(role_of(role), role)
        if role in given and bad == filled >= _SURELY_WRONG:
            raise BadFileError(
                f"{given[role]} names {name!r}, none of whose cells can be read: {reader.bad_cell(role)}"
            )
        if 2 * bad > filled:
            table.grid.warn(f"{bad:,} of the {filled:,} cells of {name!r} cannot be read, and are left out")
    groups = Counter(event.group for event in events if event.group)
    if "group" not in given and groups.total() > 30 and _too_large(groups.total(), len(groups)):
        large = f"the groups of {table.taken.get('group')!r} are large, and an answer has one item of each"
        table.grid.warn(f"{large}; a group should hold only the variants of one product")
    if repeats := len(events) - len({event.item for event in events}):
        reader.notes.append(f"rows that repeat an id: {repeats:,}; the last one counts")


def _shown(event: ItemEvent) -> dict[str, object]:
    shown = dict.fromkeys(ITEM_KEYS[:4]) | msgspec.json.decode(encode_item(event))
    shown |= {"vector": f"{len(event.vector) // 4} numbers"} if event.vector else {}
    return {key: shown[key] for key in ITEM_KEYS if key in shown}
