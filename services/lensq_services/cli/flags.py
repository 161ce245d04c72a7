"""Building blocks for commands, and the flags that several of them share."""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import click

from lensq.events.fields import FLAGGED, flag_of
from lensq.settings import Setting, settings_of
from lensq_services.access import Access
from lensq_stream.settings import KafkaSettings

if TYPE_CHECKING:
    from lensq.events.types import TypeMap

T = TypeVar("T")
Function = Callable[..., Any]
Decorator = Callable[[Function], Function]


class Command(click.Command):
    """A command whose epilog is a list of examples, one to a line."""

    def get_help(self, ctx: click.Context) -> str:
        # Or a password in the settings file would be shown as a default.
        ctx.default_map = None
        return super().get_help(ctx)

    def get_short_help_str(self, limit: int = 45) -> str:
        # A first sentence is wrapped, and never cut short.
        return super().get_short_help_str(200)

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Examples"):
            for example in (self.epilog or "").splitlines():
                formatter.write(f"  {example.strip()}\n")


class CommandGroup(Command, click.Group):
    command_class = Command

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        try:
            return super().parse_args(ctx, args)
        except click.NoSuchOption as error:
            name = error.option_name
            if not any(name in each.opts for command in self.commands.values() for each in command.params):
                raise
            raise click.UsageError(
                f"{name} goes after the command: {ctx.command_path} COMMAND {name}"
            ) from None


def command(name: str, *examples: str) -> Callable[[Function], click.Command]:
    return click.command(name, cls=Command, epilog="\n".join(examples))


def flag(*names: str, **details: Any) -> Decorator:
    """An option that also reads LENSQ_<FLAG>."""
    long = next(name for name in names if name.startswith("--")).partition("/")[0]
    return click.option(*names, envvar=f"LENSQ_{long[2:].upper().replace('-', '_')}", **details)


def switch(*names: str, help: str) -> Decorator:
    return flag(*names, is_flag=True, help=help)


def options_of(*flags: Decorator) -> list[click.Parameter]:
    return click.command()(functools.reduce(lambda run, each: each(run), flags, lambda: None)).params


def bundle(name: str, *flags: Decorator) -> Callable[[Function], Decorator]:
    """Makes a function into a decorator, which adds `flags` to a command and passes it the function's result.

    The function takes the flags' values by name, and the command gets what it returns as `name`. One with
    `**values` takes them all, with one value for each of the `flags` that is itself a bundle.
    """

    def define(build: Function) -> Decorator:
        spec = inspect.getfullargspec(build)
        keys = [key for each in flags for key in _passed_by(each)] if spec.varkw else spec.args

        def decorate(run: Function) -> Function:
            @functools.wraps(run)
            def gathered(**values: Any) -> Any:
                taken = {key: values.pop(key) for key in keys}
                return run(**values, **{name: build(**taken)})

            return all_of(flags)(gathered)

        decorate.bundle = name  # type: ignore[attr-defined]
        return decorate

    return define


def _passed_by(flags: Decorator) -> list[str]:
    return [flags.bundle] if hasattr(flags, "bundle") else [str(option.name) for option in options_of(flags)]


def of(kind: type, *names: str) -> list[Decorator]:
    """The flags of the settings that a dataclass declares, or of those with these `names`."""
    return [_flag_of(each) for name, each in settings_of(kind).items() if name in names or not names]


def _flag_of(declared: Setting) -> Decorator:
    default, details = declared.default, dict[str, Any](metavar=declared.metavar, help=declared.help)
    if default is False:
        details["is_flag"] = True
    elif default == () and not declared.parse:
        details["multiple"] = True
    elif default not in (None, "", ()):
        details["default"] = default
    if declared.choices:
        details["type"] = click.Choice(list(declared.choices))
    elif declared.least is not None:
        ranged: Any = click.FloatRange if isinstance(default, float) else click.IntRange
        details["type"] = ranged(declared.least, declared.most)
    elif declared.metavar == "FILE":
        details["type"] = FILE
    return flag(declared.flag, **details)


def make(kind: Callable[..., T], values: Mapping[str, Any], **others: Any) -> T:
    """The dataclass, from the `values` of its flags and its `others` fields."""
    for name, declared in settings_of(kind).items():
        if (value := values[declared.flag[2:].replace("-", "_")]) is not None:
            others[name] = declared.parse(value) if declared.parse else value
    return kind(**others)


def settings(name: str, kind: type, *bundles: Decorator) -> Decorator:
    """Passes a command the dataclass as `name`. Each of the `bundles` gives the field of its own name."""

    def build(**values: Any) -> Any:
        return make(kind, values, **{key: values[key] for each in bundles for key in _passed_by(each)})

    return bundle(name, *of(kind), *bundles)(build)


def all_of(flags: Sequence[Decorator]) -> Decorator:
    return lambda run: functools.reduce(lambda decorated, each: each(decorated), reversed(flags), run)


FILE = click.Path(dir_okay=False, allow_dash=True)

db = flag(
    "--db",
    default="lensq.db",
    metavar="PATH|URL",
    help="Use this SQLite file, or the Postgres database at this URL.",
)
as_json = switch("--json", "as_json", help="Print the result as JSON.")
seed = flag(
    "--seed",
    type=click.IntRange(0),
    metavar="N",
    help="Seed the random choices, so that the result can be repeated.",
)
op = flag(
    "--op",
    type=click.Choice(["set", "add"]),
    default="set",
    help="Say whether an event with no op replaces the stored rating (set) or adds to it (add).",
)


def field_flags(*names: str) -> list[Decorator]:
    """The flags that say where these fields of an event are. `Fields.of` reads their values."""
    return [
        flag(flag_of(name), metavar="NAME,..." if flag_of(name).endswith("s") else "NAME", help=FLAGGED[name])
        for name in names
    ]


@bundle(
    "types",
    flag(
        "--types",
        metavar="TYPE=WEIGHT,...",
        help="Give each type of event a weight to add, as in view=1,buy=4. Other types are skipped. A "
        "command that writes to the database saves these weights there.",
    ),
    flag(
        "--seen-types",
        metavar="TYPE,...",
        help="Let only these types of event keep an item out of the user's recommendations. It may be "
        "all or none.  [default: the saved choice, or all]",
    ),
)
def types(types: str | None, seen_types: str | None) -> "TypeMap | None":
    if types is None:
        if seen_types is not None:
            raise click.UsageError("--seen-types needs --types")
        return None
    from lensq.events.types import TypeMap

    return TypeMap.parse(types, seen_types)


@bundle("kafka", *of(KafkaSettings))
def kafka(**values: Any) -> KafkaSettings | None:
    if "into_field" in click.get_current_context().params:
        # The command has sources, which name its topics themselves.
        values["topic"] = values["topic"].partition(",")[0].strip()
    return make(KafkaSettings, values) if values["kafka"] else None


def require_kafka(settings: KafkaSettings | None) -> KafkaSettings:
    if settings is None:
        raise click.UsageError("Missing option '--kafka'.")
    return settings


access = settings("access", Access)
