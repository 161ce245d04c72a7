"""The base class of answers: msgspec's Struct, or a frozen dataclass where only lensq-client is installed."""

from dataclasses import dataclass
from importlib.util import find_spec
from typing import TYPE_CHECKING

__all__ = ["Struct"]

if TYPE_CHECKING or find_spec("msgspec"):
    from msgspec import Struct
else:

    class Struct:
        def __init_subclass__(cls, frozen: bool, omit_defaults: bool = False) -> None:
            dataclass(cls, frozen=frozen)
