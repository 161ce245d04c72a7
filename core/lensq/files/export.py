"""Writes every rating as CSV that `import` reads back exactly."""

from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lensq.files.formulas import GUARDED_HEADER, PLAIN_HEADER, guard, has_formula
from lensq.files.report import Progress
from lensq.files.table import CHUNK_ROWS, Cells
from lensq.linalg.arrays import Indices
from lensq.store import Store


def export_ratings(store: Store, out: IO[bytes], *, progress: Progress | None = None) -> int:
    """Write one consistent snapshot as UTF-8 `user,item,value,timestamp`, and return the count of ratings.

    A column `unseen` follows if some rating has that mark, and `op` and `into` if some guest was merged.
    """
    count = 0
    with store.snapshot() as snapshot:
        links = sorted(snapshot.links())
        marked = not all(ratings.seen.all() for ratings in snapshot.scan())
        named = (
            snapshot.user_ids(np.arange(snapshot.shape[0])),
            snapshot.item_ids(),
            *([link[at] for link in links] for at in (0, 1)),
        )
        texts = [pa.array(ids, pa.string()) for ids in named]
        # A user's rows go in order of item id, so that a copy of the store exports the same bytes.
        places = pc.rank(texts[1]).to_numpy()
        guarded = any(map(has_formula, texts))
        users, items, guests, members = (_quoted(guard(ids) if guarded else ids) for ids in texts)

        out.write((GUARDED_HEADER if guarded else PLAIN_HEADER) + b",unseen" * marked)
        out.write(b",op,into\n" if links else b"\n")
        for ratings in snapshot.scan():
            order = np.lexsort((places[ratings.items], ratings.users))
            for start in range(0, len(order), CHUNK_ROWS):
                rows = order[start : start + CHUNK_ROWS]
                _write(
                    out,
                    users.take(ratings.users[rows]),
                    items.take(ratings.items[rows]),
                    pa.array(ratings.values[rows]).cast(pa.string()),
                    _times(ratings.times[rows]),
                    *[pc.if_else(ratings.seen[rows], "", "true")] * marked,
                    *["", ""] * bool(links),
                )
            count += len(order)
            if progress:
                progress("Exporting", count, snapshot.state.ratings)
        if links:
            times = _times(np.array([link[2] for link in links]))
            _write(out, guests, "", "", times, *[""] * marked, "merge_user", members)
    return count


def _write(out: IO[bytes], *columns: Cells) -> None:
    out.write(("\n".join(pc.binary_join_element_wise(*columns, ",").to_pylist()) + "\n").encode())


def _quoted(ids: Cells) -> Cells:
    """Quotes also protect spaces at the ends, and marks at which a spreadsheet might split the cell."""
    wrapped = pc.binary_join_element_wise('"', pc.replace_substring(ids, '"', '""'), '"', "")
    return pc.if_else(pc.match_substring_regex(ids, r'[",;\t\r\n]|^ | $'), wrapped, ids)


def _times(micros: Indices) -> Cells:
    """`format_time` for a whole column."""
    text = pa.array(micros, pa.timestamp("us")).cast(pa.string())
    text = pc.replace_substring(pc.replace_substring(text, " ", "T"), ".000000", "")
    return pc.binary_join_element_wise(text, "Z", "")
