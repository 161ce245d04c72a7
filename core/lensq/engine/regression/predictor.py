"""A regression on a description's linear factors, fitted to the live rows of the labelled users."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from lensq.engine.regression import ridge
from lensq.engine.steps import Snapshots, Steps
from lensq.errors import InvalidInputError
from lensq.fitting.linear import LinearFactors
from lensq.linalg.arrays import Floats, Indices, Sparse

_USERS_AT_ONCE = 4096
# All labels enter the fit, and about this many of them its validation.
_MOST_TO_VALIDATE = 20_000


class Method(NamedTuple):
    """How to fit. With `auto`, validation chooses the ridge."""

    auto: bool = False
    missing: str = "ignore"
    ridge: float = 0.0


class Predictor(NamedTuple):
    """A weight for each item that the description has. `labelled` counts the users who had a rating."""

    weights: Floats
    intercept: float
    choice: ridge.Choice
    labelled: int
    r2: float | None
    auc: float | None

    def predict(self, rows: Sparse) -> Floats:
        predictions: Floats = (
            self.intercept + _scaled(rows, len(self.weights), self.choice.scaling) @ self.weights
        )
        return predictions

    def predict_users(self, snapshots: Snapshots, users: Sequence[str]) -> Steps[dict[str, float]]:
        """A user with no ratings gets the intercept."""
        predictions = np.full(len(users), self.intercept)
        for places, rows in _rows_of(snapshots, users):
            predictions[places] = self.predict(rows)
            yield
        return dict(zip(users, predictions.tolist(), strict=True))


def fit(
    snapshots: Snapshots, linear: LinearFactors, labels: dict[str, float], method: Method
) -> Steps[Predictor]:
    """x = V·z, where z is fitted to the labelled rows' projections on V."""
    vectors = np.ascontiguousarray(linear.vectors)
    rank, targets = vectors.shape[1], np.fromiter(labels.values(), np.float64)
    # Evenly spaced in order of label, so that a rare label keeps its share.
    validated = np.zeros(len(targets), np.bool_)
    validated[np.argsort(targets, kind="stable")[:: len(targets) // _MOST_TO_VALIDATE + 1]] = True
    scalings = ridge.SCALINGS if method.auto else ("none",)
    designs = {scaling: ridge.Design(rank, intercept=method.auto) for scaling in scalings}
    distinct: set[float] = set()
    for places, rows in _rows_of(snapshots, list(labels)):
        for scaling, design in designs.items():
            scaled = _scaled(rows, len(vectors), scaling)
            design.add(scaled @ vectors, targets[places], float(scaled.data @ scaled.data), validated[places])
        distinct.update(np.unique(targets[places])[:2].tolist())
        yield
    design = designs["none"]
    if not design.count:
        raise InvalidInputError("labels names no user who has a stored rating")
    if method.auto:
        if len(distinct) < 2:
            raise InvalidInputError(
                f"labels gives {distinct.pop():g} to every user who has a rating, so there is nothing to "
                "learn: add users with another label, or ask for an audience of users like these"
            )
        found = yield from ridge.search(designs)
    elif method.missing == "zero":
        found = design.fit_with_zeros(linear.singular_values, method.ridge)
    else:
        (found,) = design.fit(rank, np.array([method.ridge]))
    # Leaving a label out moves the intercept away from it, which alone would put every 1 below every 0.
    order = found.held_out + method.auto * design.targets / max(design.count - 1, 1)
    return Predictor(
        vectors[:, : found.choice.rank] @ found.coefficients,
        found.intercept,
        found.choice,
        design.count,
        ridge.r_squared(design.targets, found.held_out),
        ridge.area_under_curve(design.targets, order),
    )


def _scaled(rows: Sparse, width: int, scaling: str) -> Sparse:
    """A copy of the rows without the items that are newer than the description, at length 1 if asked."""
    rows = rows[:, :width]
    if scaling == "unit":
        lengths = np.sqrt(rows.power(2).sum(axis=1))
        rows.data = rows.data / np.repeat(np.where(lengths > 0, lengths, 1.0), np.diff(rows.indptr))
    return rows


def _rows_of(snapshots: Snapshots, users: Sequence[str]) -> Iterator[tuple[Indices, Sparse]]:
    """The places in `users` of those with a rating, and their rows, a few at a time."""
    for start in range(0, len(users), _USERS_AT_ONCE):
        with snapshots() as snapshot:
            indices = snapshot.user_indices(users[start : start + _USERS_AT_ONCE])
            known = np.flatnonzero(indices >= 0)
            rows = snapshot.sparse_rows(indices[known])
        rated = np.flatnonzero(np.diff(rows.indptr))
        yield start + known[rated], rows[rated]
