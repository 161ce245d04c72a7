import bz2
import gzip
import io
import lzma
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lensq.errors import InvalidInputError
from lensq.files import ReadOptions, byte_stream
from tests.support.files import read, triples, write

HEADER = "user,item,value,timestamp\n"
BODY = "José,007,4.5,1706659200\nbob,12,3,1706918400\ncy,0450,2.25,1703462400\n"
CLEAN = HEADER + BODY
EXPECTED = [
    ("José", "007", 4.5, "2024-01-31T00:00:00Z"),
    ("bob", "12", 3.0, "2024-02-03T00:00:00Z"),
    ("cy", "0450", 2.25, "2023-12-25T00:00:00Z"),
]


def columns(order, text=CLEAN):
    return "".join(",".join(line.split(",")[at] for at in order) + "\n" for line in text.splitlines())


SPELLINGS = {
    "clean": CLEAN,
    **{
        f"{name} with {mark!r}": text.replace(",", mark)
        for mark in (",", ";", "\t", " ", "   ", "::", "|", ", ")
        for name, text in (("header", CLEAN), ("no header", BODY))
    },
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "blank rows": "\n" + CLEAN.replace("\n", "\n  \n,,,\n"),
    "all quoted": '"' + CLEAN.strip().replace(",", '","').replace("\n", '"\n"') + '"',
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "decimal commas, no header": BODY.replace(",", ";").replace(".", ","),
    "title": "User item ratings\nExported,2024-02-05\n\n" + CLEAN,
    "comments, no header": "# Directed graph: a b c\n# From To Weight Time\n" + BODY.replace(",", "\t"),
    "Excel's hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "Markdown fence": f"```csv\n{CLEAN}```\n",
    "reversed": columns([3, 2, 1, 0]),
    "time before value, no header": columns([0, 1, 3, 2], BODY),
    "pandas index": "," + HEADER + "".join(f"{at},{line}" for at, line in enumerate(BODY.splitlines(True))),
    "MovieLens": "userId,movieId,rating,timestamp\n" + BODY,
    "Last.fm": "userID,artistID,weight,date\n" + BODY,
    "Book-Crossing": "User-ID,ISBN,Book-Rating,TIME\n" + BODY,
    "Amazon": "reviewerID,asin,overall,unixReviewTime\n" + BODY,
    "RecBole": "user_id:token,item_id:token,rating:float,timestamp:float\n" + BODY,
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_clean_result(tmp_path, spelling):
    rows, report = read(write(tmp_path, SPELLINGS[spelling]))
    assert (rows, report.rejected) == (EXPECTED, 0)


@pytest.mark.parametrize(
    ("content", "first"),
    [
        ("ann,Toy Story 2\nbob,Up\ncy,The Big Short\n", ("ann", "Toy Story 2", 1)),
        ("1 2 4,5\n1 3 3,5\n", ("1", "2", 4.5)),
        ("user,item,op\n1,2,view\n", ("1", "2", 1)),
    ],
)
def test_what_only_looks_like_a_delimiter_or_an_op(tmp_path, content, first):
    assert triples(write(tmp_path, content))[0] == first


def test_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(CLEAN.encode()))))
    rows, report = read("-")
    assert (rows, report.name) == (EXPECTED, "stdin")


def test_the_report_says_what_was_taken_and_assumed(tmp_path):
    rows, report = read(write(tmp_path, "title,movieId,userId,note\nAmélie,1,René,x\n".encode("cp1252")))
    assert [row[:3] for row in rows] == [("René", "1", 1.0)]
    assert report.columns == {"user": "userId", "item": "movieId"}
    assert report.ignored == ["title", "note"]
    said = "\n".join(report.describe())
    assert all(words in said for words in ("item from 'movieId'", "Windows-1252", "each row counts as 1"))


@pytest.mark.parametrize(
    ("content", "flag", "options", "expected"),
    [
        ("user,artist_id,track_id\nu,a,t\n", "--item-field", {"item": "track_id"}, ("u", "t", 1)),
        (
            "wer,was,rating\nu,i,4\n",
            "--user-field and --item-field",
            {"user": "wer", "item": "WAS"},
            ("u", "i", 4),
        ),
        ("a,b\n1,2\n", "--user-field", {"user": "2", "item": "1"}, ("2", "1", 1)),
        ("9,8,7,6,5\n", "--user-field", {"user": "2", "item": "5", "value": "1"}, ("8", "5", 9)),
        ("user,item,rating,value\nu,i,1,2\n", "--value-field", {"value": "value"}, ("u", "i", 2)),
        ("user,item,score\nu,i,high\n", "--\\*-field", {"value": "none"}, ("u", "i", 1)),
        ("ann,book\n", "--no-header", {"header": False}, ("ann", "book", 1)),
        ("u~i~2\n", "--delimiter", {"delimiter": "~"}, ("u", "i", 2)),
        (
            "user,item\nИван,i\n".encode("cp1251"),
            "--encoding.*Иван",
            {"encoding": "cp1251"},
            ("Иван", "i", 1),
        ),
        ("user,item\n王明,i\n".encode("gbk"), "--encoding.*王明", {"encoding": "gbk"}, ("王明", "i", 1)),
        ('user,item,value\nu,i,"1,234"\n', "--decimal", {"decimal": "."}, ("u", "i", 1234)),
        ("user;item;value\nu;i;1.234\n", "--decimal", {"decimal": "."}, ("u", "i", 1.234)),
        ("user,item,date\nu,i,01/02/2024\n", "--dates", {"dates": "day-first"}, ("u", "i", 1)),
    ],
)
def test_an_ambiguous_file_is_refused_until_its_flag_is_given(tmp_path, content, flag, options, expected):
    path = write(tmp_path, content)
    with pytest.raises(InvalidInputError, match=f"^ratings.csv: .*{flag}"):
        read(path)
    assert triples(path, **options) == [expected]


@pytest.mark.parametrize("block", [7, 2**20])
def test_bad_rows_are_reported_by_line_and_the_rest_load(tmp_path, monkeypatch, block):
    monkeypatch.setattr(byte_stream, "BLOCK_BYTES", 64 + block)
    bad = [
        (b"u,i,n/a,", "value must be a number, not 'n/a'"),
        (b"u,i,", "value is empty"),
        (b"u,i,1e30", "value is beyond the limit"),
        (b",i,1", "user is empty"),
        (b"u,i\0,1", "item contains a NUL"),
        (b"u," + b"i" * 513 + b",1", "item is longer than the limit"),
        (b"u,i,4,5,1", "the row has 5 cells, not 4"),
        (b'u,"i,1', "a quote is never closed"),
        (b"u,\xff,1", "not valid in the file's encoding"),
        (b"u,i,1,soon", "timestamp must be a date"),
        (b"u,i,1,2999-01-01", "in the future"),
        (HEADER.strip().encode(), "repeats the header"),
    ]
    good = '"two\nlines",éé,1\n\nu,éé,1\n'.encode()
    rows, report = read(write(tmp_path, HEADER.encode() + b"".join(good + row + b"\n" for row, _ in bad)))
    assert (len(rows), report.rejected) == (2 * len(bad), len(bad))
    assert [line for line, _ in report.problems] == list(range(6, 6 + 5 * len(bad), 5))
    for (_, reason), (_, expected) in zip(report.problems, bad, strict=True):
        assert expected in reason


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (gzip.compress(CLEAN.encode())[:-12], "damaged or cut short"),
        (CLEAN.encode("utf-16")[:-1], "not valid utf-16"),
        (bytes(range(256)), "neither text nor"),
        (b"\xd0\xcf\x11\xe0", "save it as .xlsx"),
        (b"PAR1\x15 and no more", "cannot be read as Parquet"),
        (b"PK\x03\x04 and no more", "cannot be read as a zip archive"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_unreadable_file_is_refused(tmp_path, content, message):
    with pytest.raises(InvalidInputError, match=message):
        read(write(tmp_path, content))


def test_a_missing_file_or_column_is_named(tmp_path):
    with pytest.raises(InvalidInputError, match=r"gone\.csv: No such file"):
        read(tmp_path / "gone.csv")
    with pytest.raises(InvalidInputError, match=r"--value-field 'stars' is not a column .*'timestamp'"):
        read(write(tmp_path, CLEAN), value="stars")


@pytest.mark.parametrize(
    "option", [{"op": "delete"}, {"dates": "soon"}, {"decimal": ";"}, {"delimiter": '"'}, {"encoding": "hex"}]
)
def test_a_bad_option_is_named(option):
    with pytest.raises(InvalidInputError, match=f"--{next(iter(option))}"):
        ReadOptions(**option)


PIECES = [
    *(piece.encode() for piece in ',;" \n\r{}[]:1/.-eé\0²'),
    b"\xff",
    b"user",
    b"2024",
    b'"item"',
    b"10:00",
]


@given(
    st.sampled_from([b"", HEADER.encode(), HEADER.encode() + b"u,i,1,", b'{"user":1,"item":', b"[{"]),
    st.lists(st.sampled_from(PIECES), max_size=20),
)
def test_any_bytes_give_rows_or_one_clear_line(tmp_path_factory, start, pieces):
    path = write(tmp_path_factory.getbasetemp(), start + b"".join(pieces))
    try:
        rows, report = read(path)
    except InvalidInputError as error:
        assert str(error).startswith("ratings.csv: ") and "\n" not in str(error)
    else:
        assert len(rows) == report.rows >= report.rejected
