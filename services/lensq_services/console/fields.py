"""The kinds of field in a form. Each shows a TOML value as the texts of its inputs, and reads them back.

Text that makes no sense is read as that text. So it stays in the draft, and the library names the fault.
"""

import json
import math
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from datetime import datetime, tzinfo
from typing import Any, NamedTuple
from urllib.parse import quote
from zoneinfo import ZoneInfo

from lensq.toml_text import KeyPath

_OFFSET = re.compile(r"(?:UTC|GMT)?([+-]\d\d:\d\d)")


class Kind(NamedTuple):
    """`widget` names what forms.html draws. `read` gives None for a field that is left empty."""

    widget: str
    show: Callable[[Any], list[str]]
    read: Callable[[list[str]], Any]


class Field(NamedTuple):
    """`missing` is what to say if it is empty and must not be. `choices` has a label for each value."""

    path: KeyPath
    label: str
    kind: Kind
    help: str = ""
    missing: str = ""
    choices: Mapping[Any, str] = {}

    @property
    def name(self) -> str:
        return name_of(self.path)

    def under(self, *path: str | int) -> "Field":
        return self._replace(path=(*path, *self.path))

    def options(self, chosen: str) -> dict[str, str]:
        """The labels by the text of each choice. One that the form does not offer is kept too."""
        offered = {CHOICE.show(value)[0]: label for value, label in self.choices.items()}
        return offered if chosen in offered else offered | {chosen: chosen}


def name_of(path: KeyPath) -> str:
    """The name and id, in the page, of what stands at a path."""
    return "/".join(quote(str(key), safe="") for key in path)


def _text(value: Any) -> str:
    return "" if value is None else f"{value:.15g}" if isinstance(value, float) else str(value)


def _number(text: str) -> int | float | str | None:
    for kind in (int, float):
        with suppress(ValueError):
            if math.isfinite(number := kind(text)) and abs(number) < 2**63:
                return number
    return text.strip() or None


def _show_percent(value: Any) -> list[str]:
    return [_text(100.0 * value if isinstance(value, (int, float)) else value)]


def _read_percent(texts: list[str]) -> Any:
    number = _number("".join(texts).removesuffix("%"))
    return round(number / 100, 12) if isinstance(number, (int, float)) else number


def _read_choice(texts: list[str]) -> Any:
    try:
        return json.loads("".join(texts))
    except ValueError:
        return "".join(texts) or None


def _show_list(value: Any) -> list[str]:
    return [] if value is None else list(map(_text, value if isinstance(value, list) else [value]))


def _read_list(texts: list[str]) -> list[str] | None:
    return list(dict.fromkeys(filter(None, texts))) or None


def _show_time(value: Any) -> list[str]:
    if isinstance(value, datetime):
        # A browser empties a field that has microseconds.
        local = value.replace(tzinfo=None).isoformat(timespec="seconds")
        return [local.removesuffix(":00"), value.tzname() or ""]
    local, _, zone = _text(value).partition(" ")
    return [local, zone]


def _read_time(texts: list[str]) -> datetime | str | None:
    local, zone = [*texts, "", ""][:2]
    try:
        moment = datetime.fromisoformat(local).replace(tzinfo=_zone(zone.strip()))
    except (ValueError, LookupError, OSError):
        return f"{local} {zone}" if local else None
    # TOML has offsets, and no names of zones.
    return datetime.fromisoformat(moment.isoformat())


def _zone(name: str) -> tzinfo | None:
    offset = _OFFSET.fullmatch(name)
    return datetime.strptime(offset[1], "%z").tzinfo if offset else ZoneInfo(name)


def _lines(texts: list[str], width: int) -> Iterator[list[str]]:
    """The lines of a small table that are not blank."""
    lines = (texts[at : at + width] for at in range(0, len(texts) - width + 1, width))
    return (line for line in lines if any(line))


def _show_ranges(value: Any) -> list[str]:
    texts = []
    for name, ends in value.items() if isinstance(value, dict) else ():
        pair = (
            (ends.get("min"), ends.get("max")) if isinstance(ends, dict) else [*_show_list(ends), "", ""][:2]
        )
        texts += [name, *map(_text, pair)]
    return texts


def _read_ranges(texts: list[str]) -> dict[str, Any] | None:
    ranges = {
        name: {end: _number(text) for end, text in zip(("min", "max"), ends, strict=True) if text.strip()}
        for name, *ends in _lines(texts, 3)
    }
    return ranges or None


def _show_table(value: Any) -> list[str]:
    return [_text(cell) for pair in value.items() for cell in pair] if isinstance(value, dict) else []


def _read_table(texts: list[str]) -> dict[str, Any] | None:
    return {name: _number(text) if text.strip() else "" for name, text in _lines(texts, 2)} or None


TEXT = Kind("text", lambda value: [_text(value)], lambda texts: "".join(texts) or None)
NUMBER = Kind("number", TEXT.show, lambda texts: _number("".join(texts)))
PERCENT = Kind("number", _show_percent, _read_percent)
SWITCH = Kind("switch", lambda value: ["on"] * (value is True), lambda texts: bool(texts) or None)
CHOICE = Kind("choice", lambda value: ["" if value is None else json.dumps(value, default=str)], _read_choice)
WORDS = Kind(
    "text",
    lambda value: [", ".join(_show_list(value))],
    lambda texts: _read_list([word.strip() for word in ",".join(texts).split(",")]),
)
ENDS = Kind(
    "ends",
    lambda value: [*_show_list(value), "", ""][:2],
    lambda texts: [_number(text) if text.strip() else "" for text in texts] if any(texts) else None,
)
ITEMS = Kind("items", _show_list, _read_list)
ITEM = Kind("item", _show_list, lambda texts: next(filter(None, reversed(texts)), None))
TAGS = Kind("tags", _show_list, _read_list)
TIME = Kind("time", _show_time, _read_time)
RANGES = Kind("ranges", _show_ranges, _read_ranges)
CAPS = Kind("caps", _show_table, _read_table)
