"""Finds the files that a path stands for: one file, or those of a folder or a zip archive."""

import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import PurePosixPath
from typing import Any, TypeAlias
from urllib.parse import unquote

from lensq.files.byte_stream import BadFileError, ByteStream, name_of, named_errors, open_source
from lensq.files.columns import choose_sheet, listed
from lensq.files.formats import is_archive
from lensq.files.formats.frames import Frame
from lensq.files.options import ReadOptions

# A path, or data in memory.
Data: TypeAlias = Any
_Opener: TypeAlias = Callable[[], AbstractContextManager[ByteStream | Frame]]

# Spark's markers and checksums, a Mac's leftovers, and what is written for people.
_NOT_DATA = re.compile(
    r"(^|/)(\.|_[^/=]*(/|$))|(^|/)(readme|licen[cs]e|thumbs\.db|desktop\.ini)[^/]*$|\.(md|pdf|html?|sh|pl|py)$",
    re.IGNORECASE,
)
RATINGS = re.compile(r"(^|/)((ratings?|interactions)(\.[^/]*|/.*)|u\.data|[^/]*\.inter)$", re.IGNORECASE)
CATALOGUE = re.compile(
    r"(^|/)((movies|items|products|books|catalog(ue)?)(\.[^/]*|/.*)|[^/]*\.item)$", re.IGNORECASE
)
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


@dataclass(frozen=True, slots=True)
class PackagePart:
    """`constants` are the columns that a path such as `day=2024-01-31/part-0.parquet` stands for."""

    open: _Opener
    options: ReadOptions
    constants: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class Package:
    """`catalogue` is the one that came in the same folder or archive as the parts."""

    name: str
    parts: Sequence[PackagePart]
    notes: list[str] = field(default_factory=list)
    catalogue: "Package | None" = None


@contextmanager
def open_package(data: Data, options: ReadOptions, usual: re.Pattern[str] = RATINGS) -> Iterator[Package]:
    """Of several files it takes those with the `usual` name, if any has it, and otherwise all."""
    if not isinstance(data, str | os.PathLike):
        frame = Frame(data)
        with named_errors(frame.name):
            yield Package(frame.name, [PackagePart(lambda: nullcontext(frame), options)])
    elif os.path.isdir(data):
        with named_errors(name := name_of(data)):
            if any(os.path.exists(os.path.join(data, log)) for log in ("_delta_log", ".hoodie")):
                raise BadFileError("is a Delta or Hudi table, which keeps old parts too; export it first")
            yield _choose(name, _walk(data, name), options, usual)
    else:
        with open_source(data) as source:
            if is_archive(members := source.members()):
                yield _choose(source.name, {at: partial(source.member, at) for at in members}, options, usual)
            else:
                yield Package(source.name, [PackagePart(lambda: nullcontext(source), options)])


def _walk(folder: Data, name: str) -> dict[str, _Opener]:
    def fail(error: OSError) -> None:
        raise BadFileError(f"cannot read {error.filename}: {error.strerror}")

    walk = os.walk(folder, onerror=fail, followlinks=True)
    paths = [os.path.join(place, file) for place, _, files in walk for file in files]
    inner = {os.path.relpath(path, folder).replace(os.sep, "/"): path for path in paths}
    return {file: partial(open_source, path, f"{name}/{file}") for file, path in inner.items()}


def _choose(name: str, found: Mapping[str, _Opener], options: ReadOptions, usual: re.Pattern[str]) -> Package:
    def parts(chosen: Sequence[str], options: ReadOptions) -> list[PackagePart]:
        return [PackagePart(found[file], _suited(file, options), _constants(file)) for file in chosen]

    # A later part's rating replaces an earlier one's, so part 10 goes after part 9.
    files = sorted(
        (file for file in found if not _NOT_DATA.search(file)),
        key=lambda file: re.sub(r"\d+", lambda digits: digits[0].zfill(20), file),
    )
    if not files:
        raise BadFileError("holds no data file")
    if chosen := [file for file in files if options.sheet in (file, PurePosixPath(file).name)]:
        options = replace(options, sheet=None)
    elif options.sheet is not None and not any(file.endswith((".xlsx", ".npz", ".json")) for file in files):
        choose_sheet("files", files, files, options.sheet)
    described = list(filter(CATALOGUE.search, files)) if usual is RATINGS else []
    others = [file for file in files if file not in described]
    chosen = chosen or list(filter(usual.search, files)) or others or files
    described = [file for file in described if file not in chosen]
    left = [file for file in files if file not in {*chosen, *described}]
    return Package(
        name,
        parts(chosen, options),
        [f"left out {listed(left)}; to read another file, pass --sheet NAME"] if left else [],
        Package(name, parts(described, catalogue_options(options))) if described else None,
    )


def catalogue_options(options: ReadOptions, *, alone: bool = False) -> ReadOptions:
    """Unless the catalogue is read `alone`, the flags that say how a file is written are for the ratings."""
    plain = replace(options, header=None, delimiter=None, sheet=None, quotes=True, layout=None)
    return options if alone else replace(plain, fields=replace(options.fields, time=None))


def _suited(file: str, options: ReadOptions) -> ReadOptions:
    """MovieLens 100K's catalogue has 24 columns and no header."""
    if PurePosixPath(file).name == "u.item" and not options.items_id_field:
        return replace(options, items_id_field="1", title_field="2", delimiter="|", header=False)
    return options


def _constants(file: str) -> dict[str, str]:
    pairs = (folder.partition("=") for folder in PurePosixPath(file).parent.parts)
    return {unquote(key): unquote(text).replace(_HIVE_NULL, "") for key, equals, text in pairs if equals}
