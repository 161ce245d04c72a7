"""The settings file: TOML whose keys are the flags' names. Flags and the environment go over it."""

from collections.abc import Collection, Iterator
from typing import Any

import click

from lensq.errors import InvalidInputError
from lensq_services.cli import flags, topic_flags


def offer_config(root: click.Command) -> None:
    """Give every command --config."""
    for command in _commands(root):
        flags.flag(
            "--config",
            type=click.Path(dir_okay=False),
            is_eager=True,
            expose_value=False,
            callback=_load,
            help="Read flags from this TOML file.",
        )(command)


def _load(context: click.Context, _: click.Parameter, path: str | None) -> None:
    if path is None or context.resilient_parsing:
        return
    import tomllib

    try:
        with open(path, "rb") as file:
            document = tomllib.loads(file.read().decode("utf-8-sig"))
        context.meta[topic_flags.TABLES] = _topics(document.pop("topics", {}))
        options = _options(context.command.params)
        said = _settings(context.find_root().command, document, context.command, "")
        context.default_map = {
            str(options[key].name): _value(options[key], *said[key]) for key in said if key in options
        }
    except (tomllib.TOMLDecodeError, UnicodeDecodeError, InvalidInputError) as error:
        raise InvalidInputError(f"{path}: {error}") from None


def _settings(
    command: click.Command, table: dict[str, Any], running: click.Command, name: str
) -> dict[str, Any]:
    """Check the table of a command or group, and give what reaches the running one, with its place.

    A key speaks to each command below that has such a flag, and an inner table goes over an outer one.
    """
    below = list(_commands(command))
    children = command.commands if isinstance(command, click.Group) else {}
    known = _options([option for each in below for option in each.params])
    outer: dict[str, Any] = {}
    inner: dict[str, Any] = {}
    for key, value in table.items():
        is_table = key in children and isinstance(value, dict)
        if is_table and key in known and _takes_pairs(known[key]):
            # `types` is both a command and a flag that takes a table.
            is_table = value.keys() <= _options(children[key].params).keys()
        if is_table:
            inner |= _settings(children[key], value, running, f"{name}.{key}" if name else key)
        elif key not in known:
            raise _unknown(key, name, [*known, *children, *(() if name else ("topics",))])
        elif running in below:
            outer[key] = value, _place(key, name)
    return outer | inner


def _topics(tables: object) -> dict[str, dict[str, Any]]:
    if not isinstance(tables, dict) or not all(isinstance(table, dict) for table in tables.values()):
        raise InvalidInputError("each topic needs a table of its own, such as [topics.views]")
    options = _options(flags.options_of(topic_flags.topic_flags))
    topics: dict[str, dict[str, Any]] = {topic: {} for topic in tables}
    for topic, table in tables.items():
        for key, value in table.items():
            if isinstance(value, dict) and key not in options and key != "types":
                raise InvalidInputError(
                    f'a topic with dots in its name needs quotes: [topics."{topic}.{key}"]'
                )
            if key not in options:
                raise _unknown(key, f"topics.{topic}", options)
            topics[topic][str(options[key].name)] = _value(
                options[key], value, _place(key, f"topics.{topic}")
            )
    return topics


def _value(option: click.Parameter, value: Any, place: str) -> Any:
    """The value as it would be typed, once the flag has accepted that."""
    if isinstance(value, dict) and _takes_pairs(option):
        value = [f"{name}={each}" for name, each in value.items()]
    parts = value if isinstance(value, list) else [value]
    switch = option.type is click.BOOL or getattr(option, "is_bool_flag", False)
    if any(isinstance(part, dict | list) or isinstance(part, bool) != switch for part in parts):
        raise InvalidInputError(f"{place} must be {'true or false' if switch else 'text or a number'}")
    # No seen types is a choice, whereas no text would mean the default.
    texts = (
        [str(part) for part in parts] if option.multiple else [",".join(map(str, parts)) if parts else "none"]
    )
    if not parts and not option.multiple and "," not in (option.metavar or ""):
        raise InvalidInputError(f"{place} is an empty list")
    try:
        for text in texts:
            option.type(text)
    except click.BadParameter as error:
        raise InvalidInputError(f"{place}: {error.message}") from None
    return texts if option.multiple else texts[0]


def _takes_pairs(option: click.Parameter) -> bool:
    return "=" in (option.metavar or "")


def _commands(command: click.Command) -> Iterator[click.Command]:
    if isinstance(command, click.Group):
        for child in command.commands.values():
            yield from _commands(child)
    else:
        yield command


def _options(params: list[click.Parameter]) -> dict[str, click.Parameter]:
    """By their keys in the file."""
    return {
        name[2:]: each for each in params if each.expose_value for name in each.opts if name.startswith("--")
    }


def _unknown(key: str, table: str, known: Collection[str]) -> InvalidInputError:
    from difflib import get_close_matches

    hint = "".join(f"; did you mean {match}?" for match in get_close_matches(key, known, 1))
    return InvalidInputError(f"unknown key {_place(repr(key), table)}{hint}")


def _place(key: str, table: str) -> str:
    return f"{key} in [{table}]" if table else key
