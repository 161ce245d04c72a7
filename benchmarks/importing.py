"""Import of a large CSV into SQLite, beside pandas' read_csv, to_sql and an index on (user, item).

Each side runs on one thread in a process of its own, timed from its start to the commit. The file is tried
in order of user, as data sets ship, and shuffled, as a log is written.
"""

import argparse
import multiprocessing
import resource
import sqlite3
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")

_RATINGS_PER_USER = 20  # Fewer than a generated user has, so that there are enough rows to cut from.


def write_csv(path: Path, rows: int, shuffled: bool) -> None:
    import numpy as np
    import pyarrow as pa
    import pyarrow.csv

    from benchmarks.synthetic import Population

    parts = [
        pa.table({"userId": c.users, "movieId": c.items, "rating": c.values, "timestamp": c.times // 10**6})
        for c in Population(rows // _RATINGS_PER_USER + 100).chunks()
    ]
    table = pa.concat_tables(parts)[:rows]
    if shuffled:
        table = table.take(np.random.default_rng(0).permutation(rows))
    pyarrow.csv.write_csv(table, path)


def with_lensq(path: Path, db: Path) -> int:
    from lensq.files import import_file
    from lensq.store import Store

    with Store(db) as store:
        import_file(store, path)
        return store.state().ratings


def with_pandas(path: Path, db: Path) -> int:
    import pandas as pd

    with closing(sqlite3.connect(db)) as connection:
        stored = pd.read_csv(path).to_sql("ratings", connection, index=False)
        connection.execute("CREATE INDEX by_user ON ratings (userId, movieId)")
        connection.commit()
        return int(stored)


def in_own_process(function: Callable[..., T], *args: object) -> T:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def measure(load: Callable[[Path, Path], int], path: Path, rows: int) -> tuple[float, float, float]:
    """Seconds, peak memory in GB, and the database's bytes for each rating."""
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        stored = load(path, Path(folder, "ratings.db"))
        seconds = time.perf_counter() - start
        size = sum(file.stat().st_size for file in Path(folder).iterdir())
    if stored != rows:
        raise RuntimeError(f"{load.__name__} stored {stored} of {rows} ratings")
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9, size / rows


def compare_formats(folder: Path, rows: int) -> None:
    """The reader alone, in CPU time, on the same rows as CSV and as a JSON list inside an object."""
    import msgspec
    import pyarrow.csv

    from lensq.files import import_file

    write_csv(text := folder / "rows.csv", rows, False)
    wrapped = folder / "rows.json"
    wrapped.write_bytes(msgspec.json.encode({"results": pyarrow.csv.read_csv(text).to_pylist()}))
    for name, path in (("CSV", text), ("a wrapped JSON list", wrapped)):
        # The first run loads the kernels.
        import_file(None, path, dry_run=True)
        start = time.process_time()
        import_file(None, path, dry_run=True)
        print(
            f"| reading {rows:,} rows as {name} | {rows / (time.process_time() - start):,.0f} rows a second |"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--formats", action="store_true", help="time the reader on CSV and JSON instead")
    arguments = parser.parse_args()
    rows = arguments.rows
    with tempfile.TemporaryDirectory() as folder:
        if arguments.formats:
            compare_formats(Path(folder), rows)
            return
        path = Path(folder, "ratings.csv")
        # The kernels are compiled once for an installation, not once for each import.
        in_own_process(write_csv, path, 10_000, False)
        in_own_process(measure, with_lensq, path, 10_000)
        for order in ("by user", "shuffled"):
            in_own_process(write_csv, path, rows, order == "shuffled")
            ours, theirs = (in_own_process(measure, load, path, rows) for load in (with_lensq, with_pandas))
            figures = ("{:.1f} s, {:.2f} GB, {:.0f} B a rating".format(*side) for side in (ours, theirs))
            print(
                f"| `import` of a {rows:,}-row CSV, {order} | {' | pandas: '.join(figures)} "
                f"| {theirs[0] / ours[0]:.1f}× faster |",
                flush=True,
            )


if __name__ == "__main__":
    main()
