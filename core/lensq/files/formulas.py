"""Keeps an id such as `=1+1` from being run by a spreadsheet, in a way that can be undone exactly.

A guarded file puts an apostrophe before each such id, and before each id that already begins with one.
Other people's ids begin with apostrophes too, so the file says that it is guarded: by quoting half of its
header, which no other writer does and no other reader notices.
"""

import re

import pyarrow.compute as pc

from lensq.files.table import Cells

PLAIN_HEADER = b"user,item,value,timestamp"
GUARDED_HEADER = b'"user","item",value,timestamp'
_MORE = rb"(,unseen)?(,op,into)?[\r\n]"

_FORMULA = r"^[\t\r\n]|^\s*[=+\-@＝＋－＠]"


def is_guarded(head: bytes) -> bool:
    return bool(re.match(GUARDED_HEADER + _MORE, head))


def is_export(head: bytes) -> bool:
    """Others write the plain header too, but seldom with times in this form."""
    first_time = rb"(?s:.{1,2200}?),\d{4}-\d\d-\d\dT[\d:.]+Z[,\r\n]"
    return is_guarded(head) or bool(re.match(PLAIN_HEADER + _MORE + first_time, head))


def has_formula(ids: Cells) -> bool:
    return bool(pc.any(pc.match_substring_regex(ids, _FORMULA)).as_py())


def guard(ids: Cells, *, exactly: bool = True) -> Cells:
    """Text that is not to be read back needs no apostrophe before one that it has."""
    risky = pc.match_substring_regex(ids, f"^'|{_FORMULA}" if exactly else _FORMULA)
    return pc.if_else(risky, pc.binary_join_element_wise("'", ids, ""), ids)


def unguard(ids: Cells) -> Cells:
    return pc.if_else(pc.starts_with(ids, "'"), pc.utf8_slice_codeunits(ids, 1), ids)
