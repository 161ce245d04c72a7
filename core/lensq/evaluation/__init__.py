"""Measures recommendation quality: `evaluate`, `tune` and `replay`."""

from collections.abc import Callable
from typing import TypeAlias

# How a long measurement reports: with the steps done, the steps in all, and a few words on the current one.
Progress: TypeAlias = Callable[[int, int, str], None]


def ignore_progress(done: int, total: int, doing: str) -> None:
    """The Progress of a caller who shows none."""
