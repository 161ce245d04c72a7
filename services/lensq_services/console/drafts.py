"""Changes the values of a TOML text, and leaves its comments and layout as they were."""

import re
import tomllib
from collections.abc import Iterator, Mapping, MutableMapping
from contextlib import suppress
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError

from lensq.toml_text import KeyPath, read_toml

# A table begins at the comments that stand directly above its header.
_TABLE_START = re.compile(
    r"^(?:[ \t]*#.*\n)*[ \t]*\[\[?(?P<name>[^\[\],\n]+)\]\]?[ \t]*(?:#.*)?$", re.MULTILINE
)


class Draft:
    """A text, and the `values` that it reads as. Each change is made to both.

    If a change of the text does not give the changed values, the text is written anew from them. So an odd
    layout can cost its comments, but never a value.
    """

    def __init__(self, text: str) -> None:
        self.text, self.values = text, read_toml(text)

    def get(self, path: KeyPath) -> Any:
        """None if there is nothing at `path`."""
        value: Any = self.values
        for key in path:
            if isinstance(key, int):
                value = value[key] if isinstance(value, list) and key < len(value) else None
            else:
                value = value.get(key) if isinstance(value, dict) else None
        return value

    def set(self, path: KeyPath, value: Any) -> None:
        """None removes the key, and the tables that this leaves empty."""
        _put(self.values, path, value)
        with suppress(TOMLKitError, KeyError, TypeError):
            document = tomlkit.parse(self.text)
            _put(document, path, value)
            self.text = tomlkit.dumps(document)
        self._settle()

    def add_table(self, path: tuple[str, ...], values: Mapping[str, Any], *, listed: bool = False) -> None:
        """Add a table with a header of its own. If `listed`, it is one more in the list at `path`."""
        _put(self.values, path, [*(self.get(path) or ()), dict(values)] if listed else dict(values))
        name = ".".join(tomlkit.key(key).as_string() for key in path)
        lines = [
            f"{tomlkit.key(key).as_string()} = {_inline(each).as_string()}" for key, each in values.items()
        ]
        table = "\n".join([f"[[{name}]]" if listed else f"[{name}]", *lines])
        # It goes after its nearest relatives. The placement's rules go before its experiment.
        parts = self._parts()
        related = (self._places(parts, path[:depth]) for depth in range(len(path), 0, -1))
        after = next((places[-1] for places in related if places), 0 if listed else len(parts) - 1)
        self._join([*parts[: after + 1], (path, table), *parts[after + 1 :]])

    def remove_table(self, path: KeyPath) -> None:
        """Remove a table with the comments above it, and the tables in it."""
        parts = self._parts()
        gone = self._places(parts, path)
        _put(self.values, path, None)
        self._join([part for at, part in enumerate(parts) if at not in gone])

    def move_up(self, path: KeyPath) -> None:
        """Swap a table of a list with the one before it."""
        place = int(path[-1])
        parts, tables = self._parts(), self.get(path[:-1])
        upper, lower = self._places(parts, (*path[:-1], place - 1)), self._places(parts, path)
        tables.insert(place - 1, tables.pop(place))
        order = list(range(len(parts)))
        for at, taken in zip(upper + lower, lower + upper, strict=True):
            order[at] = taken
        self._join([parts[at] for at in order])

    def _parts(self) -> list[tuple[KeyPath, str]]:
        """The text, cut before each table. The first part has the keys above every table."""
        starts = list(_TABLE_START.finditer(self.text))
        cuts = [0, *(found.start() for found in starts), len(self.text)]
        paths = [(), *_paths([found["name"] for found in starts], [found[0] for found in starts])]
        return [(path, self.text[cuts[at] : cuts[at + 1]]) for at, path in enumerate(paths)]

    @staticmethod
    def _places(parts: list[tuple[KeyPath, str]], path: KeyPath) -> list[int]:
        return [at for at, (its, _) in enumerate(parts) if its[: len(path)] == path]

    def _join(self, parts: list[tuple[KeyPath, str]]) -> None:
        self.text = "\n\n".join(text.strip("\n") for _, text in parts if text.strip()) + "\n"
        self._settle()

    def _settle(self) -> None:
        with suppress(tomllib.TOMLDecodeError):
            if tomllib.loads(self.text) == self.values:
                return
        self.text = tomlkit.dumps(self.values)


def _paths(names: list[str], headers: list[str]) -> Iterator[KeyPath]:
    """The path of each header, in which a table of a list has its place."""
    counts: dict[KeyPath, int] = {}
    for name, header in zip(names, headers, strict=True):
        try:
            table = tomllib.loads(f"{name} = 0")
        except tomllib.TOMLDecodeError:
            table = {}
        path: KeyPath = ()
        while isinstance(table, dict) and table:
            if path in counts:
                path += (counts[path],)
            ((key, table),) = table.items()
            path += (key,)
        if header.rpartition("\n")[2].lstrip().startswith("[["):
            counts[path] = counts.get(path, -1) + 1
            path += (counts[path],)
        yield path


def _put(table: Any, path: KeyPath, value: Any) -> None:
    """Works alike on plain values and on tomlkit's."""
    key, rest = path[0], path[1:]
    held = table[key] if isinstance(key, int) else table.get(key)
    if (
        rest
        and isinstance(held, (MutableMapping, list))
        and isinstance(rest[0], int) == isinstance(held, list)
    ):
        _put(held, rest, value)
        # An empty rule stays, since the places of the later ones are in use.
        if value is None and not held and isinstance(key, str):
            table.pop(key, None)
    elif value is None:
        if not rest and held is not None:
            del table[key]
    elif not rest and isinstance(value, dict) and isinstance(held, MutableMapping):
        # Key by key, so that the lines that stay keep their comments.
        for name in [*value, *(held.keys() - value.keys())]:
            _put(table[key], (name,), value.get(name))
    elif (
        rest
        or held != value
        or isinstance(held, bool) != isinstance(value, bool)
        or _zone(held) != _zone(value)
    ):
        for name in reversed(rest):
            value = {name: value}
        table[key] = value if type(table) in (dict, list) else _inline(value)


def _zone(value: Any) -> object:
    return getattr(value, "tzinfo", None) and value.utcoffset()


def _inline(value: Any) -> Any:
    """A value that fits on its key's line."""
    if isinstance(value, dict):
        table = tomlkit.inline_table()
        table.update({key: _inline(each) for key, each in value.items()})
        return table
    if isinstance(value, list):
        array = tomlkit.array()
        array.extend(map(_inline, value))
        return array
    return tomlkit.item(value)
