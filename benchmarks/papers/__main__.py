"""Prints the tables of docs/background/reproduction.md as Markdown."""

import argparse
from functools import cache, partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.papers import budgets, preferences, sweeps
from benchmarks.papers.cases import CASES, Case
from benchmarks.papers.plot import Repeat, plot
from lensq.linalg.arrays import Floats

# The tables that the paper has no counterpart of, as rows of cells from the repetitions and a seed.
_OTHERS = {"budget": budgets.table, "sweeps": sweeps.table, "bounds": preferences.table}


@cache
def repeat(
    repetitions: int, seed: int, case: Case, rows: int, columns: int, method: str
) -> dict[str, Floats]:
    """Each measure's value in every repetition. All methods meet the same problems."""
    runs = [case.run(np.random.default_rng([seed, t]), rows, columns, method) for t in range(repetitions)]
    measured = {name: np.array([errors[name] for errors, _ in runs]) for name in runs[0][0]}
    return measured | {"seconds": np.array([seconds for _, seconds in runs])}


def spread(values: Floats) -> str:
    mean, deviation = values.mean(), values.std(ddof=1)
    if mean < 1e-3:
        return f"{mean:.0e} ± {deviation:.0e}"
    digits = 3 if mean >= 0.01 else 4
    return f"{mean:.{digits}f} ± {deviation:.{digits}f}"


def print_row(*cells: str) -> None:
    print("|", " | ".join(cells), "|", flush=True)


def print_table(case: Case, measure: Repeat) -> None:
    results = [measure(case, *sizes, method) for method, sizes in case.sizes.items()]
    print(f"### {case.title}\n")
    print_row("", "published", *(f"ours, {method}" for method in case.sizes))
    print_row(*["---"] * (len(results) + 2))
    print_row("r × c", *(f"{r:,} × {c:,}" for r, c in (case.sizes["faithful"], *case.sizes.values())))
    for name, (mean, deviation) in case.published.items():
        cells = (
            spread(ours[name]) + " ‡" * int(ours[name].mean() > mean + 2 * deviation) for ours in results
        )
        print_row(name, f"{mean:g} ± {deviation:g}", *cells)
    for name in results[0].keys() - {"seconds", *case.published}:
        print_row(name, "", *(spread(ours[name]) for ours in results))
    print_row("one run", case.published_time, *(f"{np.median(ours['seconds']):.2f} s" for ours in results))
    print()


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.papers", description=__doc__)
    names = [*CASES, *_OTHERS]
    parser.add_argument("--tables", nargs="+", choices=names, default=names, help="1-k is Table 1 at k")
    parser.add_argument("--repetitions", type=int, default=10)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--plot", type=Path, metavar="PNG", help="also plot the error against the samples")
    arguments = parser.parse_args()
    if arguments.repetitions < 2 or arguments.seed < 0:
        parser.error("--repetitions must be at least 2, and --seed at least 0")
    # On one thread, a run's CPU time is its duration on an idle machine.
    threadpool_limits(1)
    measure = partial(repeat, arguments.repetitions, arguments.seed)
    for name in arguments.tables:
        if name in CASES:
            print_table(CASES[name], measure)
            continue
        for number, cells in enumerate(_OTHERS[name](arguments.repetitions, arguments.seed)):
            print_row(*cells)
            if number == 0:
                print_row(*["---"] * len(cells))
        print()
    if arguments.plot:
        plot(CASES, measure, arguments.plot)


if __name__ == "__main__":
    main()
