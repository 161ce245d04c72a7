"""How a figure from several runs is written."""

from collections.abc import Sequence

import numpy as np

from lensq.linalg.arrays import Floats


def spread(values: Sequence[float] | Floats, style: str) -> str:
    """The median, and in brackets the range."""
    return f"{np.median(values):{style}} ({min(values):{style}}–{max(values):{style}})"
