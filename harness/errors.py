class MissingToolError(RuntimeError):
    """A program that the harness needs is not installed. The message says what to install."""
