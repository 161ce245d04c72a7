"""The error of the solution against the number of sampled rows and columns."""

from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

from benchmarks.papers.cases import Case
from lensq.linalg.arrays import Floats

# From a case, rows, columns and a method to every repetition's errors.
Repeat = Callable[[Case, int, int, str], dict[str, Floats]]

# Each panel's case, its sizes r, and how many columns go with a row.
_PANELS = {
    "1-5": ([50, 150, 400, 1000], 1),
    "2": ([100, 250, 600, 1500, 4250], 1),
    "4": ([50, 120, 340, 1000, 4000, 16_000], 1),
    "6": ([50, 150, 450, 1500, 5000], 10),
}
_COLOURS = {"faithful": "C0", "Algorithm 1": "C1", "refined": "C2", "sampled rows": "C4"}


def plot(cases: Mapping[str, Case], repeat: Repeat, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 7), layout="constrained")
    for axes, (name, (sizes, ratio)) in zip(figure.subplots(2, 2).flat, _PANELS.items(), strict=True):
        case = cases[name]
        for method in case.sizes:
            label, colour = f"ours, {method}", _COLOURS[method]
            errors = [repeat(case, r, ratio * r, method)["ηx"] for r in sizes]
            low, middle, high = np.quantile(errors, [0.25, 0.5, 0.75], axis=1)
            if high.max() < 1e-9:
                axes.plot([], [], "o-", color=colour, label=f"{label}: below 1e-9")
                continue
            axes.plot(sizes, middle, "o-", color=colour, label=label)
            axes.fill_between(sizes, low, high, color=colour, alpha=0.2, linewidth=0)
        mean, deviation = case.published["ηx"]
        axes.errorbar(
            case.sizes["faithful"][0], mean, deviation, fmt="s", color="C3", capsize=4, label="published"
        )
        columns = "r" if ratio == 1 else f"{ratio}r"
        axes.set(xscale="log", yscale="log", title=case.title)
        axes.set(xlabel=f"sampled rows r (c = {columns})", ylabel="error of the solution, ηx")
        axes.grid(alpha=0.3)
        axes.legend(frameon=False)
    figure.savefig(path, dpi=100)
