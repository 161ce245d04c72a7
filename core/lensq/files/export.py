"""Writes every rating as CSV that `import` reads back exactly."""

from typing import IO, TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lensq.arrays import Indices
from lensq.files.formulas import GUARDED_HEADER, PLAIN_HEADER, guard, has_formula
from lensq.files.report import Progress
from lensq.files.table import CHUNK_ROWS, Cells

if TYPE_CHECKING:
    from lensq.store import Store


def export_ratings(store: "Store", out: IO[bytes], *, progress: Progress | None = None) -> int:
    """Write one consistent snapshot as UTF-8 `user,item,value,timestamp`, and return the count of rows."""
    count = 0
    with store.snapshot() as snapshot:
        items = pa.array(snapshot.item_ids(), pa.string())
        users = pa.array(snapshot.user_ids(np.arange(snapshot.shape[0])), pa.string())
        # A user's rows go in order of item id, so that a copy of the store exports the same bytes.
        places = pc.rank(items).to_numpy()
        guarded = has_formula(users) or has_formula(items)
        users, items = (_quoted(guard(ids) if guarded else ids) for ids in (users, items))

        out.write((GUARDED_HEADER if guarded else PLAIN_HEADER) + b"\n")
        for ratings in snapshot.scan():
            order = np.lexsort((places[ratings.items], ratings.users))
            for start in range(0, len(order), CHUNK_ROWS):
                rows = order[start : start + CHUNK_ROWS]
                lines = pc.binary_join_element_wise(
                    users.take(ratings.users[rows]),
                    items.take(ratings.items[rows]),
                    pa.array(ratings.values[rows]).cast(pa.string()),
                    _times(ratings.times[rows]),
                    ",",
                )
                out.write(("\n".join(lines.to_pylist()) + "\n").encode())
            count += len(order)
            if progress:
                progress("Exporting", count, snapshot.state.ratings)
    return count


def _quoted(ids: Cells) -> Cells:
    """Quotes also protect spaces at the ends, and marks at which a spreadsheet might split the cell."""
    wrapped = pc.binary_join_element_wise('"', pc.replace_substring(ids, '"', '""'), '"', "")
    return pc.if_else(pc.match_substring_regex(ids, r'[",;\t\r\n]|^ | $'), wrapped, ids)


def _times(micros: Indices) -> Cells:
    """`format_time` for a whole column."""
    text = pa.array(micros, pa.timestamp("us")).cast(pa.string())
    text = pc.replace_substring(pc.replace_substring(text, " ", "T"), ".000000", "")
    return pc.binary_join_element_wise(text, "Z", "")
