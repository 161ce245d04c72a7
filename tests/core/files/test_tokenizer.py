import csv
import io

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lensq.errors import InvalidInputError
from lensq.files.formats.tokenizer import split_rows


def split(data, delimiter=",", block=None):
    blocks = [data[at : at + block] for at in range(0, len(data), block)] if block else [data]
    return [
        (int(rows.lines[at]), rows.row(at), bool(rows.unclosed[at]))
        for rows in split_rows(blocks, delimiter)
        for at in range(len(rows.lines))
    ]


@given(
    st.lists(st.lists(st.text('a,;"\r\n é', max_size=4), min_size=1, max_size=4), max_size=6),
    st.sampled_from(",;\t"),
    st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_cells_and_lines_match_the_csv_module(table, delimiter, ending):
    text = io.StringIO(newline="")
    csv.writer(text, delimiter=delimiter, lineterminator=ending, quoting=csv.QUOTE_ALL).writerows(table)
    text.seek(0)
    reader, expected, line = csv.reader(text, delimiter=delimiter), [], 1
    for cells in reader:
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            expected.append((line, cells, False))
        line = reader.line_num + 1
    assert split(text.getvalue().encode(), delimiter) == expected


@given(st.text('a,:" \t\r\n', max_size=30), st.sampled_from([",", "::", " ", "\t"]), st.integers(1, 5))
def test_where_blocks_end_changes_nothing(text, delimiter, block):
    assert split(text.encode(), delimiter, block) == split(text.encode(), delimiter)


@pytest.mark.parametrize(
    ("text", "delimiter", "cells"),
    [
        (b' a , " b " ,c d', ",", ["a", " b ", "c d"]),
        (b"a:b::c", "::", ["a:b", "c"]),
        (b' a  \t"b c" d ', " ", ["a", "b c", "d"]),
        (b"a\t\tb", "\t", ["a", "", "b"]),
        (b'"Heroes" (live),12" mix', ",", ['"Heroes" (live)', '12" mix']),
    ],
)
def test_one_row(text, delimiter, cells):
    assert split(text, delimiter) == [(1, cells, False)]


def test_a_stray_quote_spoils_only_its_own_row():
    rows = split(b'a,"b\nc,d\ne,"f"\n')
    assert rows == [(1, ["a", '"b'], True), (2, ["c", "d"], False), (3, ["e", "f"], False)]


def test_an_endless_line_is_refused():
    with pytest.raises(InvalidInputError, match="line 2 is longer than the limit"):
        split(b"a\n" + b"x" * 10 * 2**20, block=2**22)
