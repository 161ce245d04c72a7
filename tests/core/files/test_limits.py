import gzip
import json
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lensq import limits
from lensq.errors import InvalidInputError
from lensq.files import byte_stream, import_file, read_labels
from lensq.files.formats.scanner import Scanner
from tests.support.files import read, triples, write

MIB = 2**20
RECORD = b'{"user": "u", "item": "i"}\n'
MARKET = b"%%MatrixMarket matrix coordinate real general\n"


def refusal_and_peak(path):
    tracemalloc.start()
    try:
        with pytest.raises(InvalidInputError) as refusal:
            read(path)
        return str(refusal.value), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("start", "filler"),
    [
        (b"", b"a"),
        (b"user,item\nu,i\nu,", b"a"),
        (b'{"user": "', b"a"),
        (b'{"user": "u", "item": "i", "pad": [', b"null,"),
        (RECORD * 2 + b'{"user": "', b"a"),
        (b"[" + RECORD + b', {"user": "', b"a"),
        (b'{"rows": [' + RECORD + b', {"user": "', b"a"),
        (b"", b"["),
        (MARKET + b"%", b"a"),
    ],
)
def test_an_endless_line_is_refused_before_its_end_is_read(tmp_path, start, filler):
    # It would unpack to 3 GB, and its last bytes are no gzip, which a reader that got there would report.
    path = write(
        tmp_path, gzip.compress(start) + gzip.compress(filler * (8 * MIB // len(filler)), 1) * 384 + b"end"
    )
    message, peak = refusal_and_peak(path)
    assert f"longer than the limit of {limits.RECORD_BYTES} bytes" in message
    assert peak < 150 * MIB


@pytest.mark.parametrize("row", [b"u,i,%s\n", b'{"user": "u", "item": "i", "note": "%s"}\n'])
def test_the_limit_is_exact(tmp_path, row):
    start = b"user,item,note\n" if row.startswith(b"u") else RECORD
    assert triples(write(tmp_path, start + row % (b"a" * (limits.RECORD_BYTES - 50))))
    with pytest.raises(InvalidInputError, match="line 2 is longer than the limit"):
        read(write(tmp_path, start + row % (b"a" * limits.RECORD_BYTES)))


@pytest.mark.parametrize(
    "cell", ["a" * 10**6, "1" * 10**6, "123456 " * 60 + "x", "[" + "'a " * 10**4 + "]"], ids=range(4)
)
def test_no_cell_makes_the_doubts_endless(tmp_path, cell):
    assert ("v", "j", 1) in triples(write(tmp_path, f"u,{cell},2\nv,j,1\nw,k,1\n"), delimiter=",")


def test_an_endless_cell_of_a_workbook_or_parquet(tmp_path):
    openpyxl.Workbook().save(tmp_path / "book")
    with zipfile.ZipFile(tmp_path / "book", "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings2.xml", b"<t>" + b"a" * 9 * MIB)
    pq.write_table(pa.table({"user": ["u"], "item": ["a" * 9 * MIB]}), tmp_path / "parquet")
    for name in ("book", "parquet"):
        with pytest.raises(InvalidInputError, match=r"a cell .*is longer than the limit"):
            read(tmp_path / name)


@pytest.mark.parametrize(
    "content",
    [MARKET + b"9 9 900000000\n1 1 1\n", MARKET.replace(b"coordinate", b"array") + b"30000 30000\n1\n"],
)
def test_a_matrix_market_header_cannot_make_us_allocate(tmp_path, content):
    message, peak = refusal_and_peak(write(tmp_path, content))
    assert "promises 900,000,000 entries" in message and peak < 50 * MIB


def test_a_sparse_vector_of_labels_is_not_made_dense_beyond_the_limit(tmp_path):
    with pytest.raises(InvalidInputError, match="limit of 1000000 labels"):
        read_labels(write(tmp_path, MARKET + b"2000000000 1 1\n1 1 1\n"))


@pytest.mark.parametrize("shape", ["wrapped", "columns", "keyed"])
def test_one_large_object_is_read_in_bounded_memory(tmp_path, monkeypatch, shape):
    monkeypatch.setattr(limits, "RECORD_BYTES", 2**14)
    monkeypatch.setattr(byte_stream, "BLOCK_BYTES", 2**14)
    monkeypatch.setattr("lensq.files.formats.scanner.SAMPLE_VALUES", 50)
    monkeypatch.setattr("lensq.files.formats.json_shapes.CHUNK_ROWS", 200)

    def size_and_peak(count):
        rows = [{"user": f"u{at:0400}", "item": f"i{at % 7}"} for at in range(count)]
        top = {
            "wrapped": {"count": 1, "rows": rows, "next": None},
            "columns": {role: dict(enumerate(row[role] for row in rows)) for role in ("user", "item")},
            "keyed": {row["user"]: {row["item"]: 1} for row in rows},
        }[shape]
        path = write(tmp_path, json.dumps(top))
        assert triples(path) == [(row["user"], row["item"], 1) for row in rows]
        tracemalloc.start()
        import_file(None, path, dry_run=True)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return np.array([path.stat().st_size, peak])

    more_bytes, more_memory = size_and_peak(2400) - size_and_peak(1200)
    assert more_memory < more_bytes / 2


VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.text('a"\\[]{},:#/\n é', max_size=4),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text('k"}', max_size=2), inner, max_size=3)
    ),
    max_leaves=6,
)


@given(
    st.lists(st.fixed_dictionaries({"k": VALUES}), max_size=6), st.sampled_from([None, 1]), st.integers(1, 9)
)
def test_the_scanner_agrees_with_the_json_module(records, indent, block):
    text = json.dumps(records, indent=indent, ensure_ascii=False).encode()
    scanner = Scanner(text[at : at + block] for at in range(0, len(text), block))
    lines, found = [], []
    for _ in scanner.members():
        lines.append(scanner.line)
        found.append(scanner.value())
        more = scanner.more("[]")
        lines += more[0]
        found += more[1]
    assert found == records and not scanner.peek()
    starts = [at for at, line in enumerate(text.split(b"\n"), 1) if line == b" {"]
    assert lines == (starts if indent else [1] * len(records))
