"""Regression and projection on a description's linear factors, with live rows."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from lensq.arrays import Floats, Indices, Sparse
from lensq.errors import InvalidInputError
from lensq.linear import LinearFactors
from lensq.store import Snapshot

_USERS_AT_ONCE = 16_384
# A direction this faint, beside the labelled rows themselves, is rounding noise that would blow up a weight.
_CUTOFF = 1e-10


class Fit(NamedTuple):
    """A weight for each item that the description has, and how many labelled users had a rating."""

    weights: Floats
    labelled: int


def truncate(linear: LinearFactors, rank: int | None) -> LinearFactors:
    """The first `rank` directions, or as many as there are."""
    return LinearFactors(linear.singular_values[:rank], linear.vectors[:, :rank])


def fit(
    snapshot: Snapshot, linear: LinearFactors, labels: dict[str, float], missing: str, ridge: float
) -> Fit:
    """x = V·argmin ‖A V z − b‖² + ridge·‖z‖², over the labelled rows or, with "zero", over all of them."""
    vectors = np.ascontiguousarray(linear.vectors)
    targets = np.fromiter(labels.values(), np.float64)
    # The triangle of a QR decomposition of [A_L V, b]. It stays small, and does not square the condition.
    triangle = np.zeros((0, vectors.shape[1] + 1))
    labelled, mass = 0, 0.0
    for places, rows in _rows(snapshot, list(labels), len(vectors)):
        block = np.column_stack((rows @ vectors, targets[places]))
        triangle = np.asarray(np.linalg.qr(np.vstack((triangle, block)), mode="r"))
        labelled += len(places)
        mass += float(rows.data @ rows.data)
    if not labelled:
        raise InvalidInputError("labels names no user who has a stored rating")
    design, target = triangle[:, :-1], triangle[:, -1]
    if missing == "zero":
        # Over all rows (AV)ᵀAV is Σ², and unlabelled ones add nothing to (AV)ᵀb.
        coefficients = design.T @ target / (linear.singular_values**2 + ridge)
    else:
        left, values, right = np.linalg.svd(design, full_matrices=False)
        kept = values > _CUTOFF * np.sqrt(mass)
        coefficients = right[kept].T @ (target @ left[:, kept] * values[kept] / (values[kept] ** 2 + ridge))
    return Fit(vectors @ coefficients, labelled)


def predict(snapshot: Snapshot, weights: Floats, users: Sequence[str]) -> dict[str, float]:
    """Each user's row times the weights. A user with no ratings gets 0."""
    predictions = np.zeros(len(users))
    for places, rows in _rows(snapshot, users, len(weights)):
        predictions[places] = rows @ weights
    return dict(zip(users, predictions.tolist(), strict=True))


def draw(weights: Floats, count: int, rng: np.random.Generator) -> Indices:
    """Independent draws of a place j, in proportion to the square of its weight."""
    if count == 0:
        return np.empty(0, np.int64)
    if not weights.any():
        raise InvalidInputError("draws cannot be made, because every weight of the solution is 0")
    squares = np.square(weights / np.abs(weights).max())
    return rng.choice(len(weights), count, p=squares / squares.sum())


def approximate(linear: LinearFactors, items: Indices, values: Floats, columns: Indices) -> Floats:
    """Entries of A_u·V·Vᵀ."""
    entries: Floats = take(linear.vectors, columns) @ (values @ take(linear.vectors, items))
    return entries


def take(by_item: Floats, items: Indices) -> Floats:
    """`by_item[items]`, with zeros for items that the description has not met."""
    known = (items >= 0) & (items < len(by_item))
    taken = np.zeros((len(items), *by_item.shape[1:]))
    taken[known] = by_item[items[known]]
    return taken


def _rows(snapshot: Snapshot, users: Sequence[str], width: int) -> Iterator[tuple[Indices, Sparse]]:
    """The places in `users` of those with a rating, and their rows cut to `width`, a few at a time."""
    for start in range(0, len(users), _USERS_AT_ONCE):
        indices = snapshot.user_indices(users[start : start + _USERS_AT_ONCE])
        known = np.flatnonzero(indices >= 0)
        rows = snapshot.sparse_rows(indices[known])
        rated = np.flatnonzero(np.diff(rows.indptr))
        yield start + known[rated], rows[rated][:, :width]
