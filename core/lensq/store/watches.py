"""What each placement counts. It is stored beside the placement, so that a writer need not read its text."""

import hashlib
from collections.abc import Iterable
from typing import NamedTuple

import msgspec
import numpy as np

from lensq.events.batch import Batch
from lensq.events.event import Op
from lensq.linalg.arrays import Mask
from lensq.sql.session import Session
from lensq.store import schema


class Outcome(NamedTuple):
    """The events that count as a conversion: those of some `types`, or with none, the values that are likes.

    Attributes:
        above: A like is above this value.
        below: It is also below this one, where the lowest mark is the best.
        unrated: A value off the scale that stands for a like.
        every: Keep the time of each outcome, as a window needs, and not only each user's latest.
    """

    types: tuple[str, ...] = ()
    above: float = 0.0
    below: float | None = None
    unrated: float | None = None
    every: bool = False

    @property
    def key(self) -> int:
        names = self.types or (repr(self.above), "")
        # Release 0.3 had only the first two fields, and what it stored keeps its key.
        return (
            key_of(*names) if self == Outcome(self.types, self.above) else key_of(*names, repr(self[2:]), "")
        )

    def among(self, batch: Batch, weights: dict[str, float]) -> Mask:
        """`batch` has not been through the type map, whose `weights` these are."""
        rating = batch.ops <= Op.ADD
        if (revenue := batch.revenue) is not None:
            rating &= ~(revenue < 0)
        types = np.full(len(batch), -1) if batch.types is None else batch.types
        if self.types:
            # The map skips the types that it lacks, so the writer has not locked those events' users.
            wanted = (name in self.types and (name in weights or not weights) for name in batch.type_names)
            return np.asarray(rating & (batch.values > 0) & np.array([*wanted, False])[types])
        gains = np.array([*(weights.get(name, 0.0) if weights else 1.0 for name in batch.type_names), 1.0])
        values = batch.values * gains[types]
        liked = (values > self.above) & (values < (np.inf if self.below is None else self.below))
        return np.asarray(rating & (gains[types] > 0) & (liked | (values == self.unrated)))


class Left(NamedTuple):
    """The `variants` of a placement that left an experiment, and the controls of those that go on."""

    variants: tuple[int, ...]
    beside: tuple[int, ...]


class Watch(NamedTuple):
    """What one placement counts: an outcome, and the showings of some variants from number `since` on.

    Attributes:
        first: The number of the first showing since the placement was made.
        former: The variants that it had before.
        left: Those of them whose users still count in other placements.
    """

    outcome: Outcome
    variants: tuple[int, ...]
    since: int
    first: int = 0
    former: tuple[int, ...] = ()
    left: tuple[Left, ...] = ()

    def known_keys(self, placement: str) -> set[int]:
        """The keys of all the showings that name the placement rightly."""
        return {key_of(placement, "", ""), *self.variants, *self.former}


def key_of(*names: str) -> int:
    """A 64-bit number that stands for some names in the tables."""
    return int.from_bytes(hashlib.blake2b("\0".join(names).encode(), digest_size=8).digest(), signed=True)


def misnamed_key(placement: str) -> int:
    """The key of the showings that name an experiment or a variant which the placement has never had."""
    return key_of(placement, "", "?")


def read(session: Session) -> dict[str, Watch]:
    found = session.fetch(f"SELECT name, outcome FROM {schema.placements.name}")
    return {name: msgspec.json.decode(text, type=Watch) for name, text in found}


def counted_variants(watches: Iterable[Watch]) -> set[int]:
    """The variants whose users some placement is counting."""
    watches = list(watches)
    running = {key for each in watches for key in each.variants}
    lasting = (left for each in watches for left in each.left if running.intersection(left.beside))
    return running.union(*(left.variants for left in lasting))
