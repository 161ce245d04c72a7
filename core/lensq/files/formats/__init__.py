"""One reader for each format. The content decides which; a file's name is never trusted."""

import zipfile
from collections.abc import Sequence

from lensq.files.columns import Role
from lensq.files.formats import delimited, json_records, matrices, parquet, workbook
from lensq.files.options import ReadOptions
from lensq.files.source import RefusedError, Source, damage_errors
from lensq.files.table import Table
from lensq.files.text import Text

_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "is an old or password-protected Excel file; save it as .xlsx or CSV",
    b"\x28\xb5\x2f\xfd": "is compressed with zstd; pipe it in with `zstd -dc FILE` and the path -",
    b"version https://git-lfs": "is only a Git LFS pointer; fetch the data with `git lfs pull`",
    b"SQLite format 3\0": "is a SQLite database; export its ratings as CSV",
}


def open_table(source: Source, roles: Sequence[Role], options: ReadOptions) -> Table:
    start = source.start(64)
    for mark, problem in _UNREADABLE.items():
        if start.startswith(mark):
            raise RefusedError(problem)
    if start.startswith(b"PAR1") and not start[4:5].isalnum():
        return parquet.read(source, roles)
    if start.startswith(b"\x93NUMPY"):
        return matrices.read_numpy(source, roles, options)
    if start.startswith(b"%%MatrixMarket"):
        return matrices.read_market(source, roles)
    if start.startswith(b"PK\x03\x04"):
        with damage_errors("a zip archive"), zipfile.ZipFile(source.open()) as archive:
            members = archive.namelist()
        if all(member.endswith(".npy") for member in members):
            return matrices.read_numpy(source, roles, options)
        if any(member.startswith("xl/") for member in members):
            return workbook.read(source, roles, options)
        raise RefusedError("is a zip archive, but not .xlsx or .npz; unpack it, or save it as CSV")

    text = Text(source, options.encoding)
    if not text.head.strip():
        raise RefusedError("is empty")
    if options.delimiter is None and json_records.is_json(text.head):
        return json_records.read(text, roles)
    return delimited.read(text, roles, options)
