"""The first run of a new install, beside the same run again: import, refit and recommend.

Each command is a process, timed from its start to its end. A first run begins with an empty cache of kernels,
and both begin with an empty database. The data is MovieLens' 100,836 ratings, with the films' titles.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

_LENSQ = [sys.executable, "-c", "from lensq_services.cli import main; main()"]


def run(data: Path, cache: Path, db: Path) -> tuple[list[float], float]:
    """The seconds of each command, and the CPU time of them all."""
    env = os.environ | {"NUMBA_CACHE_DIR": str(cache), "LENSQ_DB": str(db)}
    load = ["import", str(data / "ratings.csv"), "--items", str(data / "movies.csv")]
    seconds, before = [], sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    for command in (load, ["refit"], ["recommend", "42"]):
        start = time.perf_counter()
        subprocess.run([*_LENSQ, *command], env=env, check=True, capture_output=True)
        seconds.append(time.perf_counter() - start)
    return seconds, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    repeats = parser.parse_args().repeats
    if not (data := Path(os.environ.get("LENSQ_DATA", ""), "ml-latest-small")).is_dir():
        sys.exit("set LENSQ_DATA to a folder that holds ml-latest-small/")
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as folder:
            first, again = (run(data, Path(folder, "kernels"), Path(folder, db)) for db in ("1.db", "2.db"))
        figures = (
            f"{sum(seconds):.1f} s ({' + '.join(f'{each:.1f}' for each in seconds)}), {cpu:.1f} s of CPU"
            for seconds, cpu in (first, again)
        )
        ratio = sum(first[0]) / sum(again[0])
        print(f"| import, refit and recommend | {' | again: '.join(figures)} | {ratio:.1f}× |", flush=True)


if __name__ == "__main__":
    main()
