"""The reasons for refusing a record that lie outside it. The agent holds the topic for these."""

from lensq.errors import InvalidInputError


class SetupError(InvalidInputError):
    """The record may be sound, but cannot be used until the flags, the registry or the connector change."""


class UnknownSchemaError(SetupError):
    """Stray bytes can look like a schema's id, so only a second record with this error proves a fault."""
