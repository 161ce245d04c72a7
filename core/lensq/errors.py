"""The errors that lensq raises on purpose. Each message is one line that names the cause."""


class LensqError(Exception):
    """Base of every error that lensq raises on purpose."""


class InvalidInputError(LensqError, ValueError):
    """An argument, request or file is wrong. The message names what to change."""


class LimitError(InvalidInputError):
    """The input is past one of the stated limits."""


class NotFoundError(LensqError, LookupError):
    """The named item, user or description does not exist."""


class ConflictError(LensqError):
    """Someone else has saved the document since it was read. Nothing was changed."""


class NotReadyError(LensqError):
    """The request is sound, but needs data or a description that is not there yet."""


class UnavailableError(LensqError):
    """The database, broker or server cannot be used right now. The same call may be retried."""


class StoreError(LensqError):
    """The database holds something that this release cannot use. Retrying will not help."""


class AccessError(LensqError):
    """A token or certificate is missing, wrong, or not enough for the call."""


class WrongTokenError(AccessError):
    """The token is missing, wrong or expired, so the same call may succeed with another."""
