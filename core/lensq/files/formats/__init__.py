"""One reader for each format. The content decides which; a file's name is never trusted."""

from collections.abc import Sequence

from lensq.files.byte_stream import BadFileError, ByteStream, EmptyError
from lensq.files.columns import Role
from lensq.files.formats import arrow, delimited, json_records, matrices, workbook, xml_feed
from lensq.files.formats.frames import Frame
from lensq.files.options import ReadOptions
from lensq.files.table import Grid
from lensq.files.text import Text

_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "is an old or password-protected Excel file; save it as .xlsx or CSV",
    b"\x28\xb5\x2f\xfd": "is compressed with zstd; pipe it in with `zstd -dc FILE` and the path -",
    b"version https://git-lfs": "is only a Git LFS pointer; fetch the data with `git lfs pull`",
    b"%PDF-": "is a PDF document, not data",
    b"SQLite format 3\0": "is a SQLite database; export its ratings as CSV",
}


def is_archive(members: Sequence[str]) -> bool:
    """Whether a zip with these members holds files, and is not itself a workbook or an .npz file."""
    is_workbook = any(member.startswith("xl/") for member in members)
    return not is_workbook and not all(member.endswith(".npy") for member in members)


def open_grid(source: ByteStream | Frame, roles: Sequence[Role], options: ReadOptions) -> Grid:
    if isinstance(source, Frame):
        return source.grid(roles)
    start = source.start(512)
    for mark, problem in _UNREADABLE.items():
        if start.startswith(mark):
            raise BadFileError(problem)
    members = source.members()
    if start[257:263] in (b"ustar\0", b"ustar ") or is_archive(members):
        raise BadFileError("is a tar archive, or a zip inside a zip or folder; unpack it")
    if start.startswith(b"PAR1") and not start[4:5].isalnum():
        return arrow.read_parquet(source)
    if start.startswith(b"%%MatrixMarket"):
        return matrices.read_market(source, roles)
    if not all(member.endswith(".npy") for member in members):
        return workbook.read(source, roles, options)
    if members or start.startswith(b"\x93NUMPY"):
        return matrices.read_numpy(source, roles, options)

    text = Text(source, options.encoding or xml_feed.declared_encoding(source))
    if not text.head.strip():
        raise EmptyError("is empty")
    if xml_feed.is_markup(text.head):
        return xml_feed.read(text, roles)
    if options.delimiter is None and json_records.is_json(text.head):
        return json_records.read(text, roles, options)
    return delimited.read(text, roles, options)
