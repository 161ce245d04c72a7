"""An answer and a refitter's usual refit, beside those of an earlier commit, on the same real ratings.

The two take turns, each in a process of its own. A usual refit follows an earlier one and 5% more ratings.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.datasets import data_folder
from benchmarks.spread import spread

_ROOT = Path(__file__).resolve().parents[1]
_FILES = ("movietweetings/ratings.dat", "ml-latest-small/ratings.csv", "gowalla/train.csv.gz")


def measure(source: Path, data: Path) -> dict[str, list[float]]:
    command = [sys.executable, "-P", Path(__file__).with_name("release_run.py"), data]
    return json.loads(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(source / "core")}))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--commit", default="31b577b")
    parser.add_argument("--turns", type=int, default=2)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", arguments.commit, "core"], cwd=_ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        for name in _FILES:
            turns = [
                [measure(source, data_folder() / name) for source in (_ROOT, Path(folder))]
                for _ in range(arguments.turns)
            ]
            for work, scale, style in (("answer", 1e6, ".0f"), ("refit", 1, ".2f")):
                now, then = (scale * np.concatenate([turn[at][work] for turn in turns]) for at in (0, 1))
                unit = "µs" if work == "answer" else "s"
                print(
                    f"| {work}, {name.partition('/')[0]} | {spread(now, style)} {unit} "
                    f"| {arguments.commit}: {spread(then, style)} {unit} "
                    f"| {np.median(now) / np.median(then):.2f}× the time |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
