"""An answer and a refitter's usual refit, beside those of an earlier commit, on the same real ratings.

The two processes take short turns, so that a slow spell of the machine falls on both.
A usual refit follows an earlier one and 5% more ratings.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from benchmarks.datasets import data_folder
from benchmarks.release_run import REFITS
from benchmarks.spread import spread

_ROOT = Path(__file__).resolve().parents[1]
_FILES = ("movietweetings/ratings.dat", "ml-latest-small/ratings.csv", "gowalla/train.csv.gz")


@contextmanager
def side(source: Path, data: Path) -> Iterator[Callable[[], float]]:
    command = [sys.executable, "-P", Path(__file__).with_name("release_run.py"), data]
    env, pipe = os.environ | {"PYTHONPATH": str(source / "core")}, subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, env=env) as process:

        def turn() -> float:
            print(file=process.stdin, flush=True)
            return float(process.stdout.readline())

        yield turn


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--commit", default="fcbab5a")
    parser.add_argument("--turns", type=int, default=40, help="of 500 answers each")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", arguments.commit, "core"], cwd=_ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        for name in _FILES:
            data = data_folder() / name
            with side(_ROOT, data) as ours, side(Path(folder), data) as theirs:
                turns = np.array([(ours(), theirs()) for _ in range(REFITS + 1 + arguments.turns)])
            # The first turns of each kind load the compiled kernels.
            for work, times, style in (
                ("answer", 1e6 * turns[REFITS + 1 :], ".0f"),
                ("refit", turns[2:REFITS], ".2f"),
            ):
                now, then = times.T
                unit = "µs" if work == "answer" else "s"
                print(
                    f"| {work}, {name.partition('/')[0]} | {spread(now, style)} {unit} "
                    f"| {arguments.commit}: {spread(then, style)} {unit} "
                    f"| {spread(now / then, '.2f')}× the time |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
