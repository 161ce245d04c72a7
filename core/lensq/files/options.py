"""The options that say how to read a file where the file itself leaves that open."""

import io
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime, tzinfo
from typing import Literal, TypeAlias, get_args
from zoneinfo import ZoneInfo

from lensq.errors import InvalidInputError
from lensq.events.fields import Fields
from lensq.events.types import TypeMap

DateStyle: TypeAlias = Literal["day-first", "month-first", "year-first", "epoch", "serial"]
Layout: TypeAlias = Literal["table", "lists", "wide", "baskets"]

_NAMED_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " "}


def names_in(flag: str | None) -> list[str]:
    """The names in a flag's value, which has commas between them."""
    return list(filter(None, map(str.strip, (flag or "").split(","))))


@dataclass(frozen=True, slots=True)
class ReadOptions:
    """None means: find it out from the file, and refuse if the file does not show it.

    A field is a column's name, its number from 1, or several with commas between; or "none", if optional.
    `op` is what a row does when it names none. `sheet` picks a workbook's sheet, an .npz file's array, a
    JSON object's list, or a file of a zip or folder. The three fields after it are those of a catalogue.
    `na` is the one mark of a missing cell. `transpose` swaps users and items. `event_type` is a default type.
    `timezone` is that of times that name none. `missing_ids` and `prefixed_tags` have commas between names.
    The last three fields are those of orders, whose revenue is the price times the quantity.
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
    timezone: str | None = None
    missing_ids: str | None = None
    prefixed_tags: str | None = None
    status_field: str | None = None
    price_field: str | None = None
    quantity_field: str | None = None

    @property
    def zone(self) -> tzinfo | None:
        if self.timezone is None:
            return None
        with suppress(ValueError):
            return datetime.strptime(self.timezone, "%z").tzinfo
        try:
            return ZoneInfo(self.timezone)
        except (KeyError, ValueError, OSError):
            usual = "a name such as Europe/Berlin, or an offset such as +05:30"
            raise InvalidInputError(f"--timezone must be {usual}, not {self.timezone!r}") from None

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
        _ = self.zone
        if self.price_field and self.fields.revenue not in (None, "none"):
            raise InvalidInputError("--price-field must be left out where --revenue-field is given")
        if self.quantity_field and not self.price_field:
            raise InvalidInputError("--quantity-field must be given with --price-field")
        if self.encoding is not None:
            try:
                io.TextIOWrapper(io.BytesIO(), self.encoding)
            except (LookupError, ValueError):
                raise InvalidInputError(f"--encoding {self.encoding!r} is not a known encoding") from None
