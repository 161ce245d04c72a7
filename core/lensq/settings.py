"""Declares a setting once, as a field of a dataclass. Its flag, default and check follow from that."""

import dataclasses
from collections.abc import Callable, Collection
from typing import Any, Literal, NamedTuple, TypeVar, get_args, get_origin

from lensq.errors import InvalidInputError

T = TypeVar("T")

# Defaults that the refitter shares with `publish`, which is too slow an import for the command line.
KEEP = 3
MAX_DELAY = 600.0


class Setting(NamedTuple):
    """`least` and `most` are included. `parse` makes the field's value from the flag's text."""

    flag: str
    metavar: str | None
    default: Any
    help: str
    least: float | None
    most: float | None
    choices: Collection[str]
    parse: Callable[[str], Any] | None


def setting(
    usage: str,
    default: T,
    help: str,
    *,
    least: float | None = None,
    most: float | None = None,
    choices: Collection[str] = (),
    parse: Callable[[str], Any] | None = None,
    secret: bool = False,
) -> T:
    """A field whose flag is written as in `usage`, such as "--interval SECONDS". A `secret` has no repr."""
    flag, _, metavar = usage.partition(" ")
    declared = Setting(flag, metavar or None, default, help, least, most, choices, parse)
    return dataclasses.field(default=default, repr=not secret, metadata={Setting: declared})


def settings_of(kind: Any) -> dict[str, Setting]:
    """The settings that a dataclass declares, by the names of their fields. A Literal gives the choices."""
    return {
        field.name: declared._replace(choices=get_args(field.type))
        if get_origin(field.type) is Literal
        else declared
        for field in dataclasses.fields(kind)
        if (declared := field.metadata.get(Setting))
    }


def check_settings(settings: Any) -> None:
    for name, (flag, _, _, _, least, most, choices, _) in settings_of(settings).items():
        if (value := getattr(settings, name)) is None:
            continue
        if choices and value not in choices:
            raise InvalidInputError(f"{flag} must be one of {', '.join(choices)}, not {value!r}")
        if least is not None and not least <= value <= (value if most is None else most):
            bounds = f"at least {least}" if most is None else f"from {least} to {most}"
            raise InvalidInputError(f"{flag} must be {bounds}, not {value}")
