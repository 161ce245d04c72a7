"""The errors and warnings for a valid call that has no answer, or only a poor one."""

from lensq.errors import InvalidInputError


class ZeroNormError(InvalidInputError):
    """A vector, row or matrix is zero, so it has no length-squared distribution."""


class CancellationError(InvalidInputError):
    """Rejection sampling used up its trials, because the vector is tiny beside its parts."""


class RankError(InvalidInputError):
    """The rank or the threshold σ asks for singular values that the matrix does not have."""


class AccuracyWarning(UserWarning):
    """A routine checked its answer, and found it poor. The message names what to change."""
