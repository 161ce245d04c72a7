"""Finds a text file's encoding, turns its bytes into UTF-8, and splits them into lines."""

import codecs
import re
from collections.abc import Iterable, Iterator

from lensq import limits
from lensq.files.byte_stream import BadFileError, ByteStream, too_long

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_HIGH_BYTES = re.compile(rb"[\x80-\xff]+")
# In Western text an accent stands alone or in a pair within a word, and so do typographic signs.
_WESTERN = re.compile(
    rb"(?<![\x80-\xff])(?:[\x80\x85\x8a\x8c\x8e\x91-\x97\x99\x9a\x9c\x9e\xa0-\xff]"
    rb"|(?<=[A-Za-z])[\x92\xc0-\xff]{2}|[\x92\xc0-\xff]{2}(?=[A-Za-z]))(?![\x80-\xff])"
)
_CODE_PAGES = ("cp1251", "gbk", "cp932", "cp949")
_ENDLESS_LINE = 16 * limits.RECORD_BYTES


class Text:
    """A source read as text. `head` is all of it, or more than the longest line that is allowed.

    `notes` tells of an encoding that was inferred.
    """

    def __init__(self, source: ByteStream, encoding: str | None) -> None:
        self._source = source
        self.notes: list[str] = []
        start = source.start(4096)
        marked = next((name for mark, name in _MARKS if start.startswith(mark)), None)
        self.encoding = marked or (codecs.lookup(encoding).name if encoding else self._infer(start))
        self.head = b""
        blocks = self.blocks()
        while len(self.head) <= limits.RECORD_BYTES and (block := next(blocks, None)) is not None:
            self.head += block

    def blocks(self) -> Iterator[bytes]:
        """UTF-8 with no byte-order mark. A byte that does not decode is kept, to spoil only its own row."""
        blocks = self._source.blocks() if self.encoding == "utf-8" else self._transcoded()
        if first := next(blocks, b"").removeprefix(codecs.BOM_UTF8):
            yield first
        yield from blocks

    def _transcoded(self) -> Iterator[bytes]:
        decoder = codecs.getincrementaldecoder(self.encoding)("surrogateescape")
        try:
            for block in self._source.blocks():
                yield decoder.decode(block).encode(errors="surrogateescape")
            yield decoder.decode(b"", final=True).encode(errors="surrogateescape")
        except UnicodeError:
            raise BadFileError(f"is not valid {self.encoding}; it is cut off, or needs --encoding") from None

    def _infer(self, start: bytes) -> str:
        even, odd = start[0::2].count(0), start[1::2].count(0)
        if max(even, odd) > len(start) / 5 and min(even, odd) < len(start) / 20:
            return "utf-16-be" if even > odd else "utf-16-le"
        if len(re.findall(rb"[\0-\x08\x0e-\x19]", start)) > max(4, len(start) / 25):
            raise BadFileError("is neither text nor Parquet, xlsx, .npy or .npz")

        decoder = codecs.getincrementaldecoder("utf-8")("surrogateescape")
        sound = 0  # Bytes seen in valid multi-byte characters, which a code page rarely forms by chance.
        unbroken = 0
        for block in self._source.blocks():
            # Such a line is either JSON, which is UTF-8, or about to be refused.
            unbroken = 0 if b"\n" in block or b"\r" in block else unbroken + len(block)
            if unbroken > _ENDLESS_LINE:
                break
            if block.isascii():
                continue
            text = decoder.decode(block)
            valid = len(text.encode(errors="ignore"))
            stray = len(text.encode(errors="surrogateescape")) - valid
            sound += valid - len(text.encode("ascii", errors="ignore"))
            if stray:
                return "utf-8" if sound >= 3 * stray else self._code_page(block)
        return "utf-8"

    def _code_page(self, block: bytes) -> str:
        runs = _HIGH_BYTES.findall(block)
        if sum(map(len, _WESTERN.findall(block))) >= 0.7 * sum(map(len, runs)):
            self.notes.append("not UTF-8, so read as Windows-1252; if accents look wrong, pass --encoding")
            return "cp1252"
        word = max(runs[:20], key=len)[:12]
        readings = ", ".join(f"{word.decode(page, 'replace')!r} in {page}" for page in _CODE_PAGES)
        raise BadFileError(f"is not UTF-8; name its code page with --encoding (one word reads {readings})")


def split_lines(blocks: Iterable[bytes]) -> Iterator[tuple[int, list[bytes]]]:
    """Runs of lines, each with the number of its first."""
    rest, number = b"", 1
    for block in blocks:
        lines = (rest + block).splitlines(keepends=True) or [b""]
        if len(longest := max(lines, key=len)) > limits.RECORD_BYTES:
            raise too_long(f"line {number + lines.index(longest)}")
        rest = lines.pop()
        yield number, lines
        number += len(lines)
    yield number, [rest]
