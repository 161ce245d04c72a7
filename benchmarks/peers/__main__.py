"""Quality against fit time, for lensq, ALS, EASE, item-kNN and SASRec.

Every peer's settings are searched on validation data, for each size, until no single step gains. The test
split only ever measures. Each result is added to --results, and what is there already is not run again.
"""

import argparse
import json
import subprocess
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import msgspec
import numpy as np

from benchmarks.datasets import data_folder
from benchmarks.peers import ours, plot, tasks
from benchmarks.peers.rivals import RIVALS, Fitted, Rival
from benchmarks.peers.tasks import Task
from lensq import FitSettings

DATA = ("gowalla", "ml-latest-small", "lastfm-tagging")
# EASE inverts a dense matrix of items × items.
_EASE_MOST_ITEMS = 25_000
_VALIDATION_USERS = 3000
_MANY_USERS, _FACTORS_FOR_FEW = 20_000, 256
# A peer's fit that takes longer is run once.
_LONG_SECONDS = 10
_SASREC = {"n_factors": 64, "n_blocks": 2, "n_heads": 2, "session_max_len": 50, "rounds": 6, "epochs": 10}
Settings = dict[str, Any]


class Results:
    def __init__(self, path: Path) -> None:
        self._path = path
        lines = path.read_text().splitlines() if path.exists() else []
        self._known = dict(map(json.loads, lines))

    def of(self, work: Callable[[], Any], *key: object) -> Any:
        name = json.dumps(key)
        if name not in self._known:
            self._known[name] = work()
            with self._path.open("a") as file:
                print(json.dumps([name, self._known[name]]), file=file)
        return self._known[name]


def fit(rival: Rival, task: Task, settings: Settings) -> tuple[float, Fitted]:
    # Recency weighs a user's row when they ask. In the fit, old ratings count in full.
    ratings, started = task.matrix(task.train, settings["power"]), time.perf_counter()
    fitted = rival.fit(task, ratings, **settings)
    return time.perf_counter() - started, fitted


def search(rival: Rival, task: Task, start: Settings, size: Settings) -> tuple[Settings, int]:
    """The best settings, by steps along one axis at a time, and how many were tried."""
    grid = {name: values for name, values in rival.grid.items() if name not in size}
    start, validation = start | size, task.validation()
    if task.train.value.nunique() > 1:
        grid["power"] = (0, 0.5, 1)
    if task.in_order:
        grid["decay"] = (0, 0.25, 0.5, 1, 1.5, 2)

    @cache
    def ndcg(*pairs: tuple[str, Any]) -> float:
        return validation.ndcg(fit(rival, validation, dict(pairs))[1](validation), _VALIDATION_USERS)

    while True:
        before = start
        for name, values in grid.items():
            at = values.index(start[name])
            # One held-out item for each user is noisy enough to hide a single step's gain.
            reach = 3 if task.in_order else 1
            steps = (start | {name: value} for value in values[max(at - reach, 0) : at + reach + 1])
            start = max(start, *steps, key=lambda settings: ndcg(*settings.items()))
        if start == before:
            return start, ndcg.cache_info().currsize


def rival_run(rival: Rival, task: Task, settings: Settings, _seed: int) -> tuple[float, float]:
    seconds, fitted = fit(rival, task, settings)
    return seconds, task.ndcg(fitted(task))


def warm_run(rival: Rival, task: Task, settings: Settings, seed: int) -> tuple[float, float]:
    assert rival.warm
    return rival_run(replace(rival, fit=rival.warm(task, **settings)), task, settings, seed)


def sasrec(task: Task, python: str, dropout: float) -> dict[str, Any]:
    """The round of epochs that validates best."""
    with TemporaryDirectory() as folder:
        task.train.to_csv(f"{folder}/train.csv")
        task.later.to_csv(f"{folder}/later.csv")
        settings = json.dumps(_SASREC | {"dropout_rate": dropout, "lr": 0.003})
        command = [python, "-P", Path(__file__).resolve().with_name("sasrec.py"), folder, settings]
        rounds = map(json.loads, subprocess.check_output(command, cwd=folder, text=True).splitlines())

    def ndcg(on: Task, tops: dict[str, list[int]]) -> float:
        return on.ndcg(lambda users: np.array([tops[str(user)] for user in users]))

    scored = [
        each | {"validation": ndcg(task.validation(), each["validation"]), "test": ndcg(task, each["test"])}
        for each in rounds
    ]
    return max(scored, key=lambda each: each["validation"]) | {"dropout": dropout}


def contenders(name: str, task: Task, results: Results, methods: list[str]) -> Iterator[tuple[str, str, Any]]:
    """Each method's name, its settings in words, and what runs it with a seed."""
    for method, rival in RIVALS.items():
        if method not in methods or (method == "EASE" and task.shape[1] > _EASE_MOST_ITEMS):
            continue
        settings = {**rival.start, "power": 0, "decay": 0}
        most = np.inf if task.shape[0] > _MANY_USERS else _FACTORS_FOR_FEW
        for size in (size for size in rival.sizes if size.get("factors", 0) <= most):
            settings, trials = results.of(partial(search, rival, task, settings, size), name, method, size)
            words = ", ".join(f"{key} {value}" for key, value in settings.items() if value)
            yield method, f"{words}; {trials} tried", partial(rival_run, rival, task, settings)
            if rival.warm:
                yield (
                    f"{method}, warm",
                    f"one iteration after {words}",
                    partial(warm_run, rival, task, settings),
                )
    if "lensq" in methods:
        found = results.of(lambda: msgspec.to_builtins(ours.tuned(task)), name, "lensq")
        for words, chosen in (("default", FitSettings()), ("tuned", msgspec.convert(found, FitSettings))):
            for kind in ("first", "usual"):
                yield (
                    "lensq",
                    f"{words}, {kind} refit",
                    partial(ours.run, task, chosen, usual=kind == "usual"),
                )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", nargs="+", default=DATA)
    parser.add_argument("--methods", nargs="+", default=[*RIVALS, "lensq"])
    parser.add_argument("--sasrec", metavar="PYTHON", help="an interpreter that has rectools[torch]")
    parser.add_argument("--dropouts", nargs="+", type=float, default=[0.3], help="of SASRec, to choose among")
    parser.add_argument("--runs", type=int, default=3, help="0 only searches")
    parser.add_argument("--results", type=Path, default=Path("peers.jsonl"))
    parser.add_argument("--plot", type=Path)
    arguments = parser.parse_args()
    results, points = Results(arguments.results), []

    def report(name: str, method: str, words: str, runs: list[tuple[float, float]]) -> None:
        points.append(plot.Point(name, method, words, *np.array(runs).T))
        print(points[-1].row(), flush=True)

    for name in arguments.data:
        task = tasks.load(data_folder(), name)
        for method, words, run in contenders(name, task, results, arguments.methods):
            runs = []
            while len(runs) < arguments.runs and not (
                runs and method != "lensq" and runs[0][0] > _LONG_SECONDS
            ):
                runs.append(results.of(partial(run, len(runs)), name, method, words, len(runs)))
            if runs:
                report(name, method, words, runs)
        if task.in_order and arguments.sasrec:
            tried = (
                results.of(partial(sasrec, task, arguments.sasrec, p), name, "SASRec", p)
                for p in arguments.dropouts
            )
            best = max(tried, key=lambda each: each["validation"])
            words = f"dropout {best['dropout']}, {best['epochs']} epochs"
            report(name, "SASRec", words, [(best["seconds"], best["test"])])
    if arguments.plot:
        plot.draw(points, arguments.plot)


if __name__ == "__main__":
    main()
