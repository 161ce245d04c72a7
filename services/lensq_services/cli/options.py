"""The flags of a request's options, made from their declarations in `lensq.requests.options`."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import click
from click.core import ParameterSource

from lensq.requests.options import Option, Range, declared
from lensq_services.cli.flags import Decorator, Function, flag


def request_flags(options: type, *without: str) -> Decorator:
    """Adds a flag for each option that declares one, and passes the command their values as `options`."""
    flagged = {
        name: option
        for name, option in declared(options).items()
        if option.about.flag and name not in without
    }

    def decorate(run: Function) -> Function:
        @functools.wraps(run)
        def gathered(**values: Any) -> Any:
            taken = {name: values.pop(name) for name in flagged}
            # A flag's default must not go over a placement's value.
            source = click.get_current_context().get_parameter_source
            given = {
                name: value for name, value in taken.items() if source(name) is not ParameterSource.DEFAULT
            }
            return run(**values, options={name: value for name, value in given.items() if value != ()})

        decorated: Function = gathered
        for name, option in reversed(flagged.items()):
            decorated = _flag(name, option)(decorated)
        return decorated

    return decorate


def _flag(name: str, option: Option) -> Decorator:
    spelling, _, metavar = str(option.about.flag).partition(" ")
    details: dict[str, Any] = {"help": option.about.help, "metavar": metavar or None}
    if option.shape in (Sequence, Mapping):
        details |= {"multiple": True, "help": f"{option.about.help} You can repeat this flag."}
    elif option.kind is bool:
        details |= {"is_flag": True, "default": option.default}
    else:
        kind = click.Choice(option.kind) if option.shape is Literal else option.kind
        details |= {"type": kind, "default": option.default}
    if option.shape is Mapping:
        details["callback"] = functools.partial(_mapping, _range if option.kind is Range else option.kind)
    return flag(spelling, name, **details)


def _range(text: str) -> Range:
    least, most = (float(end) if end else None for end in text.split(":"))
    return least, most


def _mapping(
    kind: Callable[[str], Any], _: click.Context, parameter: click.Parameter, texts: Sequence[str]
) -> dict[str, Any]:
    mapping = {}
    for text in texts:
        key, _separator, value = text.rpartition("=")
        try:
            mapping[key] = kind(value)
        except ValueError:
            raise click.BadParameter(f"write it as {parameter.metavar}, not {text!r}") from None
    return mapping
