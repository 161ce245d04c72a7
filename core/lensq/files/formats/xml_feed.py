"""Reads a product feed in RSS or Atom, as one row for each product. Any other XML or HTML is refused."""

import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, islice
from xml.parsers import expat

import numpy as np
import pyarrow as pa

from lensq import limits
from lensq.files.byte_stream import BLOCK_BYTES, BadFileError, ByteStream, too_long
from lensq.files.columns import Role, is_catalogue, known_format
from lensq.files.formats.objects import cell_text
from lensq.files.formats.scanner import SAMPLE_VALUES
from lensq.files.known import FEED
from lensq.files.table import SAMPLE_ROWS, Chunk, Columns, Grid, GridRow
from lensq.files.text import Text

# The format of each root element, and the path from it to a product.
_FEEDS = {"rss": ("RSS", ["channel", "item"]), "RDF": ("RSS", ["item"]), "feed": ("Atom", ["entry"])}
_GOOGLE = re.compile(r"https?://base\.google\.com/ns/").match
_HTML = re.compile(rb"(?i)\s*<(!doctype\s+html|html|head|body|div|br|p|h1|script|meta)[\s/>]").match
# A server may print its own warnings above the page.
_DECLARATION = re.compile(rb'(?i)([^\n\t,"]*\n){0,5}\s*<(\?xml|\?php|!doctype|!--|html)').match
# A table's header may be `<USER>,<ITEM>`, but it is never closed.
_ELEMENT = re.compile(rb"(?s)\s*<[A-Za-z][\w:.-]*(\s+[\w:.-]+\s*=|\s*/>|\s*>.*</\w)").match
_DECLARED = re.compile(rb"""\s*<\?xml[^>]*encoding=["'](?!utf)([\w-]+)""", re.IGNORECASE).match

# A product's line, and the texts of its elements by their dotted paths.
_Product = tuple[int, dict[str, list[str]]]


def is_markup(head: bytes) -> bool:
    start = head[:4096]
    return bool(_HTML(start) or _DECLARATION(start) or _ELEMENT(start))


def declared_encoding(source: ByteStream) -> str | None:
    """What an XML file says of its encoding, unless that is one that shows in the bytes."""
    found = _DECLARED(source.start(512))
    try:
        return found[1].decode() if found and b"<".decode(found[1].decode(), "ignore") == "<" else None
    except LookupError:
        return None


def read(text: Text, roles: Sequence[Role]) -> Grid:
    if _HTML(text.head):
        raise BadFileError("is an HTML page, not data; a download may have saved a login or error page")
    parser = _Parser(text)
    sample = list(islice(chain.from_iterable(parser.runs()), SAMPLE_VALUES))
    found = list(dict.fromkeys(name for _, product in sample for name in product))
    if not is_catalogue(roles):
        raise BadFileError(f"is an {parser.format} feed, which holds no ratings; a catalogue needs --items")
    if not sample or not (known_format(found, roles) or (parser.is_googles and "id" in found)):
        raise BadFileError(f"is an {parser.format} feed with no products, which would each have a g:id")
    if any(set(role.choices()[1:]) - {*found, "none"} for role in roles):
        found += [name for run in _Parser(text).runs() for _, product in run for name in product]
    # XML leaves out an empty element, so a feed in which no sale is left still has a column of sale prices.
    names = list(dict.fromkeys([*found, "title", *FEED.columns.values()]))

    def rows() -> list[GridRow]:
        return [GridRow(line, [_cell(each, name) for name in names]) for line, each in sample[:SAMPLE_ROWS]]

    def chunks(columns: Columns) -> Iterator[Chunk]:
        for run in filter(None, _Parser(text).runs()):
            cells = {
                role: pa.array([_cell(each, names[at], "tags" in role) for _, each in run], pa.string())
                for role, at in columns.places.items()
            }
            yield Chunk(cells, np.array([line for line, _ in run]))

    return Grid(f"{parser.format} feed", names, rows, chunks, text.notes, typed=False, usual_decimal=".")


def _cell(product: Mapping[str, list[str]], name: str, every: bool = False) -> str:
    """Of an element that repeats, it is the first text, or a list of `every` one."""
    texts = product.get(name, [""])
    return cell_text(texts) if every and len(texts) > 1 else texts[0]


class _Parser:
    """One pass with Expat. A document type is refused, so no entity is ever expanded or fetched."""

    def __init__(self, text: Text) -> None:
        self.format = ""
        self.is_googles = False
        self._text = text
        self._expat = expat.ParserCreate("utf-8")
        self._expat.buffer_text = True
        self._expat.StartElementHandler, self._expat.EndElementHandler = self._start, self._end
        self._expat.StartDoctypeDeclHandler = self._refuse_doctype
        self._characters: list[str] = []
        self._expat.CharacterDataHandler = self._characters.append
        # Feeds often have blank lines above their declaration, which XML forbids.
        self._blank = len(text.head) - len(text.head.lstrip())
        self._blank_lines = text.head.count(b"\n", 0, self._blank)
        self._prefixes = {"g"}
        self._route: list[str] = []
        self._path: list[str] = []
        # Where both are there, g:title counts and not title.
        self._own: dict[str, list[str]] = {}
        self._googles: dict[str, list[str]] = {}
        self._line = self._ended_at = 0
        self._done: list[_Product] = []

    def runs(self) -> Iterator[list[_Product]]:
        fed = 0
        for block in chain(self._text.blocks(), [None]):
            data, self._blank = (block or b"")[self._blank :], max(self._blank - len(block or b""), 0)
            try:
                self._expat.Parse(data, block is None)
            except expat.ExpatError as error:
                problem = "the file ends too soon" if block is None else expat.ErrorString(error.code)
                line = error.lineno + self._blank_lines
                raise BadFileError(f"line {line} is not well-formed XML: {problem}") from None
            if (fed := fed + len(data)) - self._ended_at > limits.RECORD_BYTES + BLOCK_BYTES:
                raise too_long(f"the element at line {self._expat.CurrentLineNumber + self._blank_lines}")
            done, self._done = self._done, []
            yield done

    def _refuse_doctype(self, name: str, *_: object) -> None:
        kind = "an HTML page" if name.lower() == "html" else f"XML with the document type {name[:40]!r}"
        raise BadFileError(f"is {kind}, which lensq does not read")

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        self._characters.clear()
        if attributes:
            self._read_attributes(name, attributes)
        path = self._path
        path.append(name)
        if len(path) == 1:
            if (root := name.rpartition(":")[2]) not in _FEEDS:
                kind = "an HTML page" if root.lower() == "html" else f"XML with the root <{name[:40]}>"
                raise BadFileError(
                    f"is {kind}; the only XML that lensq reads is a product feed in RSS or Atom"
                )
            self.format, route = _FEEDS[root]
            prefix = name.removesuffix(root) * (root != "RDF")
            self._route = [name, *(prefix + step for step in route)]
        elif path == self._route:
            self._line = self._expat.CurrentLineNumber + self._blank_lines
        elif len(path) > limits.RECORD_NESTING:
            raise BadFileError(f"nests deeper than the limit of {limits.RECORD_NESTING} elements")

    def _read_attributes(self, name: str, attributes: dict[str, str]) -> None:
        for key, value in attributes.items():
            if key.startswith("xmlns:") and _GOOGLE(value):
                self._prefixes.add(key.removeprefix("xmlns:"))
        # Atom has the address of a product's page in an attribute.
        if name == "link" and attributes.get("rel", "alternate") == "alternate":
            self._characters.append(attributes.get("href", ""))

    def _end(self, name: str) -> None:
        path, depth = self._path, len(self._route)
        if self._line and len(path) == depth:
            self._done.append((self._line, self._own | self._googles))
            self.is_googles = self.is_googles or "id" in self._googles
            self._own, self._googles, self._line = {}, {}, 0
            self._ended_at = self._expat.CurrentByteIndex
        elif self._line and (text := "".join(self._characters).strip()):
            key = self._local(name) if len(path) == depth + 1 else ".".join(map(self._local, path[depth:]))
            found = self._googles if name.partition(":")[0] in self._prefixes else self._own
            found.setdefault(key, []).append(text)
        self._characters.clear()
        path.pop()

    def _local(self, name: str) -> str:
        prefix, _, local = name.partition(":")
        return local if local and prefix in self._prefixes else name
