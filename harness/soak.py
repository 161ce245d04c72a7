"""Puts seeded faults to real agents on both databases, until enough have been killed.

`python -m harness.soak`. After each fault, the export must equal the events below the stored offsets.
"""

import argparse
import shutil
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import nullcontext
from functools import partial
from pathlib import Path

from harness import faults
from harness.errors import MissingToolError
from harness.kafka import Kafka
from harness.postgres import Postgres
from harness.trial import Trial

Fault = Callable[[Trial], None]

_KILLS: dict[str, Fault] = {"SIGKILL": faults.kill, "SIGKILL of one of two": faults.kill_one_of_two}
_OTHERS: dict[str, Fault] = {
    "SIGTERM": faults.terminate,
    "freeze": faults.freeze,
    "restore": faults.restore,
    "broker restart": partial(faults.restart_broker, crash=False),
    "broker SIGKILL": partial(faults.restart_broker, crash=True),
}
_POSTGRES: dict[str, Fault] = {
    "Postgres restart": partial(faults.restart_postgres, crash=False),
    "Postgres crash": partial(faults.restart_postgres, crash=True),
}


def plan(trial: Trial, kills: int) -> list[tuple[str, Fault]]:
    """`kills` kills, and each other fault once for every fifty of them, in random order."""
    chosen = trial.random.choices(list(_KILLS.items()), (19, 1), k=kills)
    chosen += list((_OTHERS | _POSTGRES if trial.postgres else _OTHERS).items()) * max(kills // 50, 1)
    trial.random.shuffle(chosen)
    return chosen


def soak(database: str, kills: int, seed: int, folder: Path, ended: threading.Event) -> str:
    """One database's run, with a broker of its own. Returns its row of the table."""
    folder.mkdir()
    done: Counter[str] = Counter()
    with (
        Kafka() as kafka,
        Postgres() if database == "Postgres" else nullcontext() as postgres,
        Trial(kafka, postgres, folder, seed) as trial,
    ):
        for name, fault in plan(trial, kills):
            if ended.is_set():
                return f"| {database} | interrupted |"
            done[name] += 1
            print(f"{database} {done.total()}: {name}", file=sys.stderr, flush=True)
            fault(trial)
        trial.finish(trial.agent())
        status = trial.store.status()
    counts = ", ".join(f"{name} {count}" for name, count in done.most_common())
    return f"| {database} | {counts} | {status.events:,} | {status.rejected:,} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=200, help="SIGKILLs of an agent, half on each database")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    folder, started, ended = Path(tempfile.mkdtemp(prefix="lensq-soak-")), time.monotonic(), threading.Event()
    print(f"The agents log to {folder}, which is kept if a check fails.", file=sys.stderr)
    with ThreadPoolExecutor() as pool:
        runs = [
            pool.submit(
                soak, database, (options.kills + 1) // 2, 2 * options.seed + number, folder / database, ended
            )
            for number, database in enumerate(("SQLite", "Postgres"))
        ]
        try:
            rows = [run.result() for run in as_completed(runs)]
        except MissingToolError as error:
            sys.exit(str(error))
        finally:
            ended.set()
    print("| database | faults | events | dead letters |", *rows, sep="\n")
    print(f"Every check passed, in {(time.monotonic() - started) / 60:.1f} minutes.")
    shutil.rmtree(folder)


if __name__ == "__main__":
    main()
