"""The recent events, as the store reads them from its log and the ranking learns from them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lensq.linalg.arrays import Array, Floats, Indices, Mask


class LoggedEvents(NamedTuple):
    """Events in order of arrival. `users` are the rows that own them now, and `values` follow the type map.

    An event whose `sequence` is at least the `logged` of some state had not been applied in that state.
    `types` indexes `type_names` and `contexts` indexes `context_tags`, each with -1 for none.
    """

    users: Indices
    items: Indices
    ops: Array
    values: Floats
    times: Indices
    seen: Mask
    sequence: Indices
    types: Array
    contexts: Array
    type_names: Sequence[str] = ()
    context_tags: Sequence[tuple[str, ...]] = ()

    def of_rows(self, users: Indices) -> "LoggedEvents":
        """The events of these users, who are in rising order and are numbered anew from 0."""
        rows = np.full(max(users.max(initial=0), self.users.max(initial=0)) + 1, -1)
        rows[users] = np.arange(len(users))
        rows = rows[self.users]
        return self._replace(users=rows).select(np.flatnonzero(rows >= 0))

    def select(self, events: Indices) -> "LoggedEvents":
        return LoggedEvents._make((*(column[events] for column in self[:-2]), *self[-2:]))
