"""Cost against size, on log-log axes: of an answer, of a refit, and of a write."""

import argparse
import statistics
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import answering
from benchmarks.refit import add_users, cost_of_refit
from benchmarks.synthetic import Chunk, Population
from lensq.engine import Sampler
from lensq.fitting import FitSettings
from lensq.store import Store

# Each line's name, and its cost at each size.
Lines = defaultdict[str, dict[int, float]]

_ITEMS = (10_000, 30_000, 100_000, 300_000, 1_000_000)
_USERS = (20_000, 60_000, 200_000, 600_000, 2_000_000)
_BUDGET = 50_000
_BATCHES, _BATCH_EVENTS = 9, 10_000


def answer_micros(items: int) -> dict[str, float]:
    with answering.fitted_store(items) as (store, description), threadpool_limits(1):
        sampler = Sampler(store)
        model, rows = answering.implicit_model(store, description)
        ours, theirs = answering.OUR_CALLS, answering.THEIR_CALLS
        return answering.median_micros(
            {
                "implicit, top 10": (lambda number: model.recommend(number, rows[number]), theirs),
                "lensq, 10 draws": (lambda number: sampler.recommend(f"u{number}", mode="draw"), ours),
                "lensq, exact top 10": (lambda number: sampler.recommend(f"u{number}"), ours),
            }
        )


def refit_seconds(db: Path) -> dict[str, float]:
    budgets = {"every user": None, f"a budget of {_BUDGET:,}": _BUDGET}
    return {name: cost_of_refit(db, FitSettings(budget=most), 2).seconds for name, most in budgets.items()}


def store_micros(store: Store, users: int, rng: np.random.Generator) -> dict[str, float]:
    """Medians for one event of a durable batch from random users, and for one draw from the tree."""
    writes, draws = [], []
    for _ in range(_BATCHES):
        who, what = rng.integers([users, Population(users).items], size=(_BATCH_EVENTS, 2)).T
        batch = Chunk(who, what, np.ones(_BATCH_EVENTS), np.ones(_BATCH_EVENTS, np.int64)).batch()
        started = time.perf_counter()
        store.apply(batch)
        written = time.perf_counter()
        with store.snapshot() as snapshot:
            for _ in range(100):
                snapshot.sample_columns(snapshot.sample_rows(1, rng), rng)
        writes.append((written - started) / _BATCH_EVENTS)
        draws.append((time.perf_counter() - written) / 100)
    return {
        "one draw of a user and an item": 1e6 * statistics.median(draws),
        f"one event, in batches of {_BATCH_EVENTS:,}": 1e6 * statistics.median(writes),
    }


def measure() -> dict[tuple[str, str, str], Lines]:
    """The lines of each panel, by its title, size and unit."""
    answers, refits, trees = (Lines(dict) for _ in range(3))

    def note(lines: Lines, size: int, costs: dict[str, float]) -> None:
        for name, cost in costs.items():
            lines[name][size] = cost

    for items in _ITEMS:
        note(answers, items, answer_micros(items))
    with tempfile.TemporaryDirectory() as folder, Store(db := Path(folder, "lensq.db")) as store:
        for before, users in zip((0, *_USERS), _USERS, strict=False):
            add_users(store, before, users)
            note(refits, users, refit_seconds(db))
            note(trees, users, store_micros(store, users, np.random.default_rng(users)))
    return {
        ("An answer, at rank 64", "items", "µs"): answers,
        ("A refit", "users", "seconds"): refits,
        ("The tree in SQLite", "users", "µs"): trees,
    }


def plot(panels: dict[tuple[str, str, str], Lines], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 4), layout="constrained")
    for axes, ((title, size, unit), lines) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        for name, costs in lines.items():
            axes.loglog(list(costs), list(costs.values()), "o-", label=name)
        # The same span in every panel, so that slopes compare.
        least = min(min(costs.values()) for costs in lines.values()) / 2
        axes.set(title=title, xlabel=size, ylabel=unit, ylim=(least, 3000 * least))
        axes.grid(alpha=0.3)
        axes.legend(frameon=False, loc="upper left")
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", type=Path, metavar="PNG", help="also draw the lines")
    path = parser.parse_args().plot
    panels = measure()
    for (title, size, unit), lines in panels.items():
        for name, costs in lines.items():
            points = ", ".join(f"{cost:,.1f} at {at:,}" for at, cost in costs.items())
            print(f"| {title}: {name} | {unit} by {size}: {points} |")
    if path:
        plot(panels, path)


if __name__ == "__main__":
    main()
