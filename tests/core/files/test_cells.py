import pytest

from lensq.errors import InvalidInputError
from lensq.files import byte_stream
from tests.support.files import read, write


def column(tmp_path, name, cells, **options):
    path = write(tmp_path, f"user\titem\t{name}\n" + "".join(f"u\ti\t{cell}\n" for cell in cells))
    rows, report = read(path, **options)
    assert not report.problems
    return [row[2 if name == "value" else 3] for row in rows]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (
            ["4.5", "-2", "+3", ".5", "5.", "1e-3", "−1", "４", "TRUE", "no"],
            [4.5, -2, 3, 0.5, 5, 0.001, -1, 4, 1, 0],
        ),
        (["1,234", "2.5"], [1234, 2.5]),
        (["1,234", "2,5"], [1.234, 2.5]),
        (["1.234", "2,5"], [1234, 2.5]),
        (["1.234", "2"], [1.234, 2]),
        (
            ["0,125", "1.234,5", "1\u00a0234,5", "1'234.5", "1,234,567"],
            [0.125, 1234.5, 1234.5, 1234.5, 1234567],
        ),
    ],
)
def test_numbers(tmp_path, cells, expected):
    assert column(tmp_path, "value", cells) == expected


@pytest.mark.parametrize(
    "cell",
    [
        "2024-01-31T15:04:05Z",
        "2024-01-31 15:04:05",
        "2024-01-31T20:34:05+05:30",
        "2024-01-31 10:04:05.000 -0500",
        "2024-01-31 15:04:05 UTC",
        "20240131T150405Z",
        "20240131150405",
        "2024/01/31 15:04:05",
        "31/01/2024 15:04:05",
        "1/31/2024 3:04:05 PM",
        "31.01.24 15:04:05",
        "31-Jan-2024 15:04:05",
        "January 31st, 2024 at 3:04:05 pm",
        "Wed, 31 Jan 2024 15:04:05 GMT",
        "Wed Jan 31 15:04:05 +0000 2024",
        "2024年1月31日 15:04:05",
        "1706713445",
        "1706713445.0",
        "1,706,713,445",
        "1706713445000",
        "1706713445000000",
        "1706713445000000000",
        "45322.62783564815",
    ],
)
def test_times(tmp_path, cell):
    assert column(tmp_path, "timestamp", [cell]) == ["2024-01-31T15:04:05Z"]


def test_spellings_may_be_mixed(tmp_path):
    cells = ["2024-01-31", "1706659200", "31 Jan 2024 12:00 AM", "2024-01-31T00:00:00Z"]
    assert column(tmp_path, "date", cells) == ["2024-01-31T00:00:00Z"] * 4


@pytest.mark.parametrize(("last", "expected"), [("13/02/2024", "2024-02-01"), ("02/13/2024", "2024-01-02")])
def test_the_last_row_can_settle_the_first(tmp_path, monkeypatch, last, expected):
    monkeypatch.setattr(byte_stream, "BLOCK_BYTES", 64)
    assert column(tmp_path, "date", ["01/02/2024"] * 20 + [last])[:20] == [f"{expected}T00:00:00Z"] * 20


def test_rows_that_disagree_settle_nothing(tmp_path):
    with pytest.raises(InvalidInputError, match="disagree; pass --dates day-first or --dates month-first"):
        column(tmp_path, "date", ["01/02/2024", "13/02/2024", "02/13/2024"])


@pytest.mark.parametrize(
    ("cell", "style", "expected"),
    [
        ("01/02/03", "day-first", "2003-02-01T00:00:00Z"),
        ("01/02/03", "month-first", "2003-01-02T00:00:00Z"),
        ("01/02/03", "year-first", "2001-02-03T00:00:00Z"),
        ("45322", "epoch", "1970-01-01T12:35:22Z"),
        ("29221", "serial", "1980-01-01T00:00:00Z"),
        ("20240131", None, "2024-01-31T00:00:00Z"),
        ("100", None, "1970-01-01T00:01:40Z"),
    ],
)
def test_date_styles(tmp_path, cell, style, expected):
    assert column(tmp_path, "date", [cell], dates=style) == [expected]


@pytest.mark.parametrize("cell", ["31/02/2024", "2024-01-31 25:00", "2024-01-31 10:00 EST", "10:00", "-1e25"])
def test_a_doubtful_time_is_a_bad_row(tmp_path, cell):
    rows, report = read(write(tmp_path, f"user,item,date\nu,i,2024-01-31\nu,j,{cell}\n"))
    assert (len(rows), [line for line, _ in report.problems]) == (1, [3])
