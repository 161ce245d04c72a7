"""Puts seeded faults to real agents, refitters and samplers under load, in several lanes at once.

`python -m harness.soak`. After each fault every service must do new work and pass its probes, and the export
must equal the events that were sent.
"""

import argparse
import shutil
import sys
import tempfile
import threading
import time
import traceback
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import ExitStack, nullcontext
from functools import partial
from pathlib import Path

from harness.errors import MissingToolError
from harness.kafka import Kafka
from harness.lanes import Lane, Lanes

_MIXED = {
    "sqlite": Lanes.sqlite,
    "failover": Lanes.failover,
    "pooler": Lanes.pooler,
    "writers": Lanes.writers,
}


class Soak:
    """The mixed lanes draw from one stock of faults, so that they end together."""

    def __init__(self, faults: int, folder: Path) -> None:
        self._stock = threading.Semaphore(faults)
        self._folder = folder
        self._starting = threading.Lock()
        self.ended = threading.Event()
        self.passed: Counter[str] = Counter()

    def run(self, name: str, build: Callable[[Lanes], Lane], kafka: Kafka, seed: int) -> str:
        """Returns the lane's row of the table."""
        (folder := self._folder / name).mkdir()
        mixed, done = name in _MIXED, Counter[str]()
        with ExitStack() as resources:
            # So many servers at once would starve each other past their timers.
            with self._starting:
                lane = build(Lanes(resources, kafka, folder, seed))
            for fault in self._plan(lane, mixed):
                started = time.monotonic()
                try:
                    with lane.stack.load(*lane.writers) if mixed else nullcontext():
                        lane.faults[fault][1](lane.stack)
                    lane.stack.check()
                except Exception as error:
                    error.add_note(f"in lane {name}, at fault {done.total() + 1}: {fault}")
                    raise
                done[fault] += 1
                self.passed[name] += 1
                seconds = time.monotonic() - started
                print(f"{self.passed.total()} {name}: {fault}, {seconds:.1f} s", file=sys.stderr, flush=True)
            status = lane.stack.trial.store.status()
        counts = ", ".join(f"{fault} {count}" for fault, count in done.most_common())
        return f"| {name} | {counts} | {status.events:,} | {lane.stack.answers:,} |"

    def _plan(self, lane: Lane, mixed: bool) -> Iterator[str]:
        """Every fault comes up once before any comes again."""
        deck = [name for name, (share, _) in lane.faults.items() for _ in range(share - 1)]
        faults = list(lane.faults)
        while faults and not self.ended.is_set() and (not mixed or self._stock.acquire(blocking=False)):
            yield faults.pop()
            if mixed and not faults:
                faults = [*lane.faults, *deck]
                lane.stack.trial.random.shuffle(faults)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=1000, help="how many, beside the long waits")
    parser.add_argument("--wait", type=float, default=315, help="seconds of each long wait")
    parser.add_argument("--lanes", nargs="+", choices=[*_MIXED, "outages", "standby"], help="default: all")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    lanes = _MIXED | {
        "outages": partial(Lanes.long_outages, seconds=options.wait),
        # Twice as long also passes the ten minutes after which a broker closes an idle connection.
        "standby": partial(Lanes.long_standby, seconds=2 * options.wait),
    }
    folder, started = Path(tempfile.mkdtemp(prefix="lensq-soak-")), time.monotonic()
    print(f"The services log to {folder}, which is kept if a check fails.", file=sys.stderr)
    soak = Soak(options.faults, folder)
    try:
        with Kafka() as kafka, ThreadPoolExecutor(len(lanes)) as pool:
            runs = [
                pool.submit(soak.run, name, build, kafka, len(lanes) * options.seed + number)
                for number, (name, build) in enumerate(lanes.items())
                if name in (options.lanes or lanes)
            ]
            try:
                # The other lanes go on, so that one run finds all that it can.
                for run in as_completed(runs):
                    if error := run.exception():
                        traceback.print_exception(error)
            finally:
                soak.ended.set()
    except MissingToolError as error:
        sys.exit(str(error))
    if failed := sum(run.exception() is not None for run in runs):
        sys.exit(f"{failed} of {len(runs)} lanes failed. Their logs are in {folder}.")
    print("| lane | faults | events | answers checked |", *(run.result() for run in runs), sep="\n")
    print(f"{soak.passed.total():,} faults passed, in {(time.monotonic() - started) / 60:.1f} minutes.")
    shutil.rmtree(folder)


if __name__ == "__main__":
    main()
