"""Ridge regression on a few features, with leave-one-out in closed form, and the search that uses it."""

from typing import NamedTuple

import numpy as np

from lensq.engine.steps import Steps
from lensq.linalg.arrays import Floats, Mask

SCALINGS = ("none", "unit")
# The ridges to try, as shares of the features' mean energy.
_RIDGE_SHARES = np.concatenate([[1e-9, 1e-6], np.logspace(-4, 3, 15)])
# With fewer labels than this that differ from the usual one, validation would choose by luck.
_FEWEST_TO_CHOOSE = 5
# A direction this faint, beside the labelled rows themselves, is rounding noise that would blow up a weight.
_CUTOFF = 1e-10


class Choice(NamedTuple):
    rank: int
    ridge: float
    scaling: str = "none"


class Fit(NamedTuple):
    """`held_out` predicts each of the design's kept labels without that label."""

    choice: Choice
    coefficients: Floats
    intercept: float
    held_out: Floats


class Design:
    """Any number of examples in bounded memory: the triangle of a QR decomposition, and a few to validate on.

    The triangle does not square the condition, as the normal equations would.
    """

    def __init__(self, rank: int, *, intercept: bool) -> None:
        self.rank, self.count = rank, 0
        self.kept = np.zeros((0, rank + 1))
        self._offset = int(intercept)
        self._triangle = np.zeros((self._offset + rank + 1,) * 2)
        self._mass = 0.0

    def add(self, features: Floats, targets: Floats, mass: float, keep: Mask) -> None:
        """`mass` is the sum of squares of the rows that the features were projected from."""
        block = np.column_stack((np.ones((len(targets), self._offset)), features, targets))
        self._triangle = np.asarray(np.linalg.qr(np.vstack((self._triangle, block)), mode="r"))
        self.kept = np.vstack((self.kept, block[keep, self._offset :]))
        self.count += len(targets)
        self._mass += mass

    @property
    def targets(self) -> Floats:
        return self.kept[:, -1]

    @property
    def mean_energy(self) -> float:
        """The mean eigenvalue of XᵀX, once X is centred if there is an intercept."""
        return float(np.square(self._triangle[self._offset :, self._offset : -1]).sum()) / self.rank

    def fit(self, rank: int, ridges: Floats, scaling: str = "none") -> list[Fit]:
        """argmin ‖X z + intercept − b‖² + ridge·‖z‖² on the first `rank` features, for each ridge."""
        # Below the intercept's row, the triangle is that of the centred examples.
        centred = self._triangle[self._offset :, self._offset :]
        means = self._offset * self._triangle[0, self._offset :] / (self._triangle[0, 0] or 1.0)
        left, values, right = np.linalg.svd(centred[:, :rank], full_matrices=False)
        real = values > _CUTOFF * np.sqrt(self._mass)
        values, right, overlaps = values[real], right[real], centred[:, -1] @ left[:, real]

        # Leaving example i out divides its residual by 1 − h_i. Both are a part that no ridge changes, plus
        # a part in proportion to the ridge. Where the fit is exact the first is 0, and the ratio is a limit.
        u = (self.kept[:, :rank] - means[:rank]) @ (right.T / values)
        room = 1 - self._offset / self.count - np.square(u).sum(axis=1)
        loose = room > 1e-9
        residual = self.targets - means[-1] - u @ overlaps
        least = 1e-14 * values.min(initial=np.sqrt(self._mass) or 1.0) ** 2
        shrinking = 1 / (1 + values**2 / np.maximum(ridges, least)[:, None])
        errors = (loose * residual + (shrinking * overlaps) @ u.T) / np.maximum(
            loose * room + shrinking @ np.square(u).T, np.finfo(np.float64).tiny
        )
        solutions = (overlaps * values / (values**2 + ridges[:, None])) @ right
        return [
            Fit(Choice(rank, ridge, scaling), z, float(means[-1] - means[:rank] @ z), self.targets - error)
            for ridge, z, error in zip(ridges.tolist(), solutions, errors, strict=True)
        ]

    def fit_with_zeros(self, singular_values: Floats, ridge: float) -> Fit:
        """Every other row is labelled 0. Over all rows XᵀX is Σ², and zeros add nothing to Xᵀb."""
        gains = 1 / (singular_values**2 + ridge)
        z = gains * (self._triangle[:, :-1].T @ self._triangle[:, -1])
        features = self.kept[:, :-1]
        own_share = self.targets * (np.square(features) @ gains)
        return Fit(Choice(self.rank, ridge), z, 0.0, features @ z - own_share)


def search(designs: dict[str, Design]) -> Steps[Fit]:
    """The scaling, rank and ridge with the least leave-one-out error.

    The best of many errors flatters, so each label is predicted by the choice that the others would make.
    """
    unit = designs["unit"]
    targets = unit.targets
    if len(targets) - np.unique(targets, return_counts=True)[1].max(initial=0) < _FEWEST_TO_CHOOSE:
        return unit.fit(unit.rank, np.array([unit.mean_energy]), "unit")[0]
    ranks = sorted({min(2**power, unit.rank) for power in range(unit.rank.bit_length() + 1)})
    fits: list[Fit] = []
    for scaling, design in designs.items():
        for rank in ranks:
            fits += design.fit(rank, design.mean_energy * _RIDGE_SHARES, scaling)
            yield
    held_out = np.array([fit.held_out for fit in fits])
    losses = np.square(held_out - targets)
    totals = losses.sum(axis=1, keepdims=True)
    chosen_by_others = held_out[(totals - losses).argmin(axis=0), np.arange(len(targets))]
    return fits[int(totals.argmin())]._replace(held_out=chosen_by_others)


def r_squared(targets: Floats, predictions: Floats) -> float | None:
    if len(targets) < 3 or np.ptp(targets) == 0:
        return None
    scale = np.ptp(targets)
    return float(1 - np.square((targets - predictions) / scale).mean() / (targets / scale).var())


def area_under_curve(targets: Floats, predictions: Floats) -> float | None:
    """The chance that a 1 is predicted above a 0, with a tie as a half. None for any other labels."""
    ones, zeros = predictions[targets == 1], np.sort(predictions[targets == 0])
    if len(ones) + len(zeros) < len(targets) or min(len(ones), len(zeros)) < 2:
        return None
    below = zeros.searchsorted(ones, "left") + zeros.searchsorted(ones, "right")
    return float(below.mean() / (2 * len(zeros)))
