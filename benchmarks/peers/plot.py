"""The measured points, as a table's rows and as a picture."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.spread import spread
from lensq.linalg.arrays import Floats

_MARKS = {"lensq": "C0o", "ALS": "C1s", "ALS, warm": "C5P", "EASE": "C2D", "item-kNN": "C3^", "SASRec": "C4v"}


class Point(NamedTuple):
    data: str
    method: str
    settings: str
    seconds: Floats
    ndcg: Floats

    def row(self) -> str:
        figures = f"{np.median(self.ndcg):.4f} | {spread(self.seconds, '.2f')} s"
        return f"| {self.data} | {self.method} | {figures} | {self.settings} |"


def draw(points: Sequence[Point], path: Path) -> None:
    from matplotlib import pyplot

    names = list(dict.fromkeys(point.data for point in points))
    figure, panels = pyplot.subplots(1, len(names), figsize=(3.4 * len(names), 3.4), layout="constrained")
    handles = {}
    for name, panel in zip(names, np.atleast_1d(panels), strict=True):
        for point in (point for point in points if point.data == name):
            middle = np.median(point.seconds)
            reach = [[middle - point.seconds.min()], [point.seconds.max() - middle]]
            handles[point.method] = panel.errorbar(
                middle, np.median(point.ndcg), xerr=reach, fmt=_MARKS[point.method], alpha=0.85
            )
        panel.set(title=name, xscale="log", xlabel="seconds to fit")
        panel.grid(alpha=0.3)
    np.atleast_1d(panels)[0].set_ylabel("NDCG")
    figure.legend(handles.values(), handles.keys(), loc="outside lower center", ncols=6, frameon=False)
    figure.savefig(path, dpi=100)
