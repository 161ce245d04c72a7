"""The options that say how to read a file where the file itself leaves that open."""

import io
from dataclasses import dataclass, field
from typing import Literal, TypeAlias, get_args

from lensq.errors import InvalidInputError
from lensq.events.fields import Fields
from lensq.events.types import TypeMap

DateStyle: TypeAlias = Literal["day-first", "month-first", "year-first", "epoch", "serial"]
Layout: TypeAlias = Literal["table", "lists", "wide", "baskets"]

_NAMED_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " "}


@dataclass(frozen=True, slots=True)
class ReadOptions:
    """None means: find it out from the file, and refuse if the file does not show it.

    A field is a column's name, its number from 1, or several with commas between; or "none", if optional.
    `op` is what a row does when it names none. `sheet` picks a workbook's sheet, an .npz file's array, a
    JSON object's list, or a file of a zip or folder. The three fields after it are those of a catalogue.
    `na` is the one mark of a missing cell. `transpose` swaps users and items. `event_type` is a default type.
    """

    fields: Fields = field(default_factory=Fields)
    op: Literal["set", "add"] = "set"
    header: bool | None = None
    delimiter: str | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    dates: DateStyle | None = None
    sheet: str | None = None
    items_id_field: str | None = None
    title_field: str | None = None
    tags_field: str | None = None
    layout: Layout | None = None
    na: str | None = None
    transpose: bool = False
    quotes: bool = True
    types: TypeMap | None = None
    event_type: str | None = None

    def __post_init__(self) -> None:
        for name, choices in (
            ("op", ("set", "add")),
            ("decimal", (".", ",")),
            ("dates", get_args(DateStyle)),
            ("layout", get_args(Layout)),
        ):
            if (value := getattr(self, name)) not in choices and (value is not None or name == "op"):
                raise InvalidInputError(f"--{name} must be {' or '.join(map(repr, choices))}, not {value!r}")
        if self.delimiter is not None:
            if not self.delimiter or not self.delimiter.isascii() or set(self.delimiter) & set('"\r\n'):
                raise InvalidInputError("--delimiter must be ASCII text with no quote or line break")
            object.__setattr__(self, "delimiter", _NAMED_DELIMITERS.get(self.delimiter, self.delimiter))
        if self.encoding is not None:
            try:
                io.TextIOWrapper(io.BytesIO(), self.encoding)
            except (LookupError, ValueError):
                raise InvalidInputError(f"--encoding {self.encoding!r} is not a known encoding") from None
