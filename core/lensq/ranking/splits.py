"""Ways to hold ratings out of a matrix, so that a fit can be measured on ratings that it has not seen."""

import numpy as np

from lensq.errors import InvalidInputError
from lensq.linalg.arrays import Indices, Mask, Sparse
from lensq.ranking.likes import Likes
from lensq.ranking.rows import Rows


class Split:
    """What is known of each user, and a CSR matrix of what is held out. A stored zero is a rating.

    `users` says whose each row is, if a user may have several.
    """

    def __init__(self, train: Rows | Sparse, test: Sparse, users: Indices | None = None) -> None:
        if train.shape != test.shape:
            raise InvalidInputError(f"train is {train.shape} but test is {test.shape}")
        self.rows, self.test = Rows.of(train), test
        self.train = self.rows.matrix
        self.users = np.arange(test.shape[0]) if users is None else users

    @classmethod
    def holding(cls, rows: Rows, held: Mask) -> "Split":
        return cls(rows.select(~held), rows.select(held).matrix)

    def take(self, users: Indices) -> "Split":
        return Split(self.rows.take(users), self.test[users], self.users[users])

    def unseen(self) -> "Split":
        """With only the test ratings of items that the user has not seen."""
        test, seen = Rows.of(self.test), self.rows.select(self.rows.seen)
        return Split(self.rows, test.select(~np.isin(test.keys, seen.keys)).matrix, self.users)

    def relevant(self, likes: Likes) -> "Split":
        """With only the test ratings that are likes, of items that the user has not seen."""
        test = Rows.of(self.test)
        return Split(self.rows, test.select(likes(test.values) > 0).matrix).unseen()

    def answerable(self) -> "Split":
        """Only the rows that have a test rating."""
        return self.take(np.flatnonzero(np.diff(self.test.indptr)))


def random_split(ratings: Rows | Sparse, share: float, rng: np.random.Generator) -> Split:
    """Hold out `share` of each user's ratings, rounded up or down at random. Each user keeps at least one."""
    rows = Rows.of(ratings)
    return Split.holding(rows, random_entries(rows, share, rng))


def random_entries(rows: Rows, share: float, rng: np.random.Generator) -> Mask:
    _check_share(share)
    lengths, users = rows.lengths, rows.users
    wanted = np.minimum(np.floor(share * lengths + rng.random(len(lengths))), lengths - 1)
    shuffled = np.argsort(users + 0.5 * rng.random(len(users)))
    held = np.empty(len(users), np.bool_)
    held[shuffled] = np.arange(len(users)) - rows.starts[users] < wanted[users]
    return held


def time_split(rows: Rows, share: float) -> Split:
    """Hold out everything after one moment, chosen so that about `share` of the ratings come after it.

    Ratings with the same time stay together.
    """
    _check_share(share)
    moments, counts = np.unique(rows.times, return_counts=True)
    if len(moments) < 2:
        raise InvalidInputError("a time split needs ratings with different timestamps; use a random split")
    later = len(rows.times) - counts.cumsum()[:-1]
    return Split.holding(rows, rows.times > moments[np.abs(later - share * len(rows.times)).argmin()])


def last_split(rows: Rows, rng: np.random.Generator) -> Split:
    """Hold out the newest rating of each user who has two or more. Chance decides between equal times."""
    order = np.lexsort((rng.random(len(rows.times)), rows.times, rows.users))
    several = rows.lengths > 1
    first, last = order[rows.starts[:-1][several]], order[rows.starts[1:][several] - 1]
    if (rows.times[first] == rows.times[last]).all():
        raise InvalidInputError("a last split needs a user with different timestamps; use a random split")
    held = np.zeros(len(order), np.bool_)
    held[last] = True
    return Split.holding(rows, held)


def _check_share(share: float) -> None:
    if not 0 < share < 1:
        raise InvalidInputError(f"the share to hold out must be between 0 and 1, not {share}")
