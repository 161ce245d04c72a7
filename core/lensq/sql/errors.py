"""The errors for an unavailable database that a caller can do something about."""

from lensq.errors import UnavailableError


class OverdueError(UnavailableError):
    """The write took too long or too much, and was undone. A smaller one may pass at once."""


class RewoundError(UnavailableError):
    """A failover or a restore took back what had been read. Indices and versions from before are void."""


class ReadOnlyError(UnavailableError):
    """The server takes no writes for now, as a standby does until it is promoted."""
