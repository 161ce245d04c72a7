"""Baskets: one user's events of the seen types at about one moment."""

import numpy as np

from lensq.linalg.arrays import Indices

# In µs. A longer pause between two events ends a basket.
_PAUSE = 10 * 60 * 10**6


def basket_numbers(users: Indices, times: Indices) -> Indices:
    """The basket of each event, counted from 0. The events are in order of user and then of time."""
    begins = (np.diff(users, prepend=users[:1]) != 0) | (np.diff(times, prepend=times[:1]) > _PAUSE)
    return np.asarray(begins.cumsum())
