import gzip
import json
from datetime import datetime

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy import sparse
from scipy.io import mmwrite

from lensq.errors import InvalidInputError
from lensq.files import byte_stream, read_labels
from tests.support.files import read, triples, write

RECORDS = [
    {"userId": 1, "movieId": "007", "rating": 4.1, "date": "2024-01-31T10:00:00Z", "note": {"a": [1]}},
    {"userId": 2.0, "movieId": "é]", "rating": 1.125, "date": 1706918400, "note": float("nan")},
]
EXPECTED = [("1", "007", 4.1, "2024-01-31T10:00:00Z"), ("2", "é]", 1.125, "2024-02-03T00:00:00Z")]
LINES = "".join(json.dumps(record) + "\n" for record in RECORDS)
MATRIX = np.array([[0, 2.5, 0], [1, 0, -3]])
ENTRIES = [("0", "1", 2.5), ("1", "0", 1), ("1", "2", -3)]


@pytest.mark.parametrize(
    "content",
    [
        LINES,
        LINES.replace("\n", "\r").encode("utf-16"),
        gzip.compress(LINES.encode()),
        json.dumps(RECORDS),
        json.dumps(RECORDS, indent=2, ensure_ascii=False),
        "".join(json.dumps(record, indent=2) for record in RECORDS),
        json.dumps({"count": 2, "results": RECORDS}, indent=2),
        json.dumps({"count": 2, "results": RECORDS}),
        f"```json\n// ratings\n{json.dumps(RECORDS, indent=2)}\n```",
    ],
    ids=range(9),
)
def test_json(tmp_path, content):
    assert read(write(tmp_path, content))[0] == EXPECTED


@pytest.mark.parametrize("content", [LINES * 40, json.dumps(RECORDS * 40, indent=1)], ids=["lines", "array"])
def test_json_across_blocks(tmp_path, monkeypatch, content):
    monkeypatch.setattr(byte_stream, "BLOCK_BYTES", 131)
    assert read(write(tmp_path, content))[0] == EXPECTED * 40


def test_nested_keys(tmp_path):
    path = write(tmp_path, '{"user": {"id": 7}, "target": {"key": "a"}}')
    assert triples(path, item="target.key") == [("7", "a", 1)]


def test_bad_json_rows_are_reported_by_line(tmp_path):
    bad = ['{"userId": 1', "7", '{"userId": true}', '{"userId": "\\ud800"}', '{"userId": 1, "movieId": 2}']
    rows, report = read(write(tmp_path, LINES * 3 + "\n".join(bad)))
    assert (len(rows), [line for line, _ in report.problems]) == (6, [7, 8, 9, 10, 11])


@pytest.mark.parametrize("cut", [1, 5, 30])
def test_an_array_that_is_cut_short_is_refused(tmp_path, cut):
    with pytest.raises(InvalidInputError, match=r"line \d+ is not valid JSON"):
        read(write(tmp_path, json.dumps(RECORDS, indent=1)[:-cut]))


def test_parquet(tmp_path):
    columns = {
        "user": pa.array([{"id": 1.0, "age": 30}, {"id": 2.0, "age": 40}, {"id": None, "age": 50}]),
        "item_id": pa.array(["007", "é]", "x"]).dictionary_encode(),
        "rating": pa.array([4.1, 1.125, 1], pa.float32()),
        "timestamp": pa.array(
            [1706695200 * 10**9 + 1, 1706918400 * 10**9, 0], pa.timestamp("ns", "Asia/Tokyo")
        ),
    }
    pq.write_table(pa.table(columns), tmp_path / "ratings")
    rows, report = read(tmp_path / "ratings")
    assert (rows, report.problems) == (EXPECTED, [(3, "user is empty")])


def test_workbook(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "ratings.xlsx"
    book.active.append(["Read me first"])
    sheet = book.create_sheet("2024")
    for row in (
        ["Ratings"],
        [],
        ["User ID", "Item ID", "Rating", "Date"],
        [1, 7, "4,1", datetime(2024, 1, 31, 10)],
        [2.0, "é]", 1.125, "3 Feb 2024"],
        [3, "#N/A", 1],
    ):
        sheet.append(row)
    sheet["B4"].number_format = "000"
    book.save(path)
    rows, report = read(path)
    assert (rows, report.problems) == (EXPECTED, [(6, "item is empty")])

    book.copy_worksheet(sheet)
    book.save(path)
    with pytest.raises(InvalidInputError, match="--sheet"):
        read(path)
    assert read(path, sheet="2024")[0] == EXPECTED


@pytest.mark.parametrize(
    "save",
    [
        lambda file: np.save(file, MATRIX),
        lambda file: np.save(file, np.where(MATRIX, MATRIX, np.nan).astype(">f4")),
        lambda file: np.savez_compressed(file, MATRIX),
        lambda file: sparse.save_npz(file, sparse.csr_array(MATRIX)),
        lambda file: np.savez(file, user=[0, 1, 1], item=[1, 0, 2], rating=[2.5, 1, -3]),
        lambda file: np.save(file, np.array(ENTRIES, [("user", "U1"), ("item", "U1"), ("value", "f8")])),
    ],
    ids=["dense", "NaN", "npz", "sparse", "columns", "records"],
)
def test_numpy(tmp_path, save):
    with (tmp_path / "matrix").open("wb") as file:
        save(file)
    assert triples(tmp_path / "matrix") == ENTRIES


def test_numpy_rows_of_ratings_and_several_arrays(tmp_path):
    path = tmp_path / "split.npz"
    np.savez(path, train=np.array(ENTRIES, float), test=MATRIX)
    with pytest.raises(InvalidInputError, match="'train', 'test'; choose with --sheet"):
        read(path)
    assert triples(path, sheet="test") == ENTRIES
    assert triples(path, sheet="train", user="1", item="2", value="3") == ENTRIES


def test_a_pickle_is_never_loaded(tmp_path):
    np.save(tmp_path / "objects.npy", np.array([{}]))
    with pytest.raises(InvalidInputError, match="cannot be read as a NumPy file"):
        read(tmp_path / "objects.npy")


@pytest.mark.parametrize("form", [np.asarray, sparse.coo_array])
def test_matrix_market_keeps_its_own_numbering_and_both_triangles(tmp_path, form):
    mmwrite(tmp_path / "a.mtx", form(np.array([[0, 2.5], [2.5, 1]])), symmetry="symmetric")
    assert sorted(triples(tmp_path / "a.mtx")) == [("1", "2", 2.5), ("2", "1", 2.5), ("2", "2", 1)]


@pytest.mark.parametrize(
    "content",
    [
        "user,value\n007,1.5\n8,0\n",
        "007;1,5\n8;0\n",
        "age,label,id\n30,1.5,007\n40,false,8\n",
        "user,value\n007,9\n8,0\n007,1.5\n9,n/a\nTotal,1.5\n",
        '{"user": "007", "value": 1.5}\n{"user": 8, "value": 0}\n{"user": 9}\n',
    ],
)
def test_labels(tmp_path, content):
    assert read_labels(write(tmp_path, content)) == {"007": 1.5, "8": 0}


def test_labels_from_a_vector(tmp_path):
    np.save(tmp_path / "b.npy", [1.5, np.nan, 0])
    assert read_labels(tmp_path / "b.npy") == {"0": 1.5, "2": 0}


def test_labels_need_a_value_and_report_bad_rows(tmp_path):
    with pytest.raises(InvalidInputError, match="--value-field"):
        read_labels(write(tmp_path, "user,age,height\nu,1,2\n"))
    reports = []
    read_labels(write(tmp_path, "user,value\nu,1\nv,?\n"), reported=reports.append)
    assert reports[0].problems == [(3, "value must be a number, not '?'")]


@pytest.mark.parametrize("content", ["customer\n7\n8\n", "7\n8\n", "Kunden\n7\n8\n7\n", "user,y\n7,1\n8,1\n"])
def test_a_list_of_users_labels_each_with_one(tmp_path, content):
    assert read_labels(write(tmp_path, content), listed=True) == {"7": 1, "8": 1}
