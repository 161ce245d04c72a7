"""Building blocks for commands, and the flags that several of them share."""

import functools
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from lensq.events.fields import FLAGGED, Fields, flag_of

if TYPE_CHECKING:
    from lensq.events.types import TypeMap
    from lensq_services.access import Access
    from lensq_stream.settings import KafkaSettings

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


class Group(Command, click.Group):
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
    `**values` takes them all.
    """

    def define(build: Function) -> Decorator:
        spec = inspect.getfullargspec(build)
        keys = [str(option.name) for option in options_of(*flags)] if spec.varkw else spec.args

        def decorate(run: Function) -> Function:
            @functools.wraps(run)
            def gathered(**values: Any) -> Any:
                taken = {key: values.pop(key) for key in keys}
                return run(**values, **{name: build(**taken)})

            decorated: Function = gathered
            for each in reversed(flags):
                decorated = each(decorated)
            return decorated

        return decorate

    return define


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
keep = flag(
    "--keep",
    type=click.IntRange(1),
    default=3,
    help="Keep this many descriptions (fitted models), so that you can roll back.",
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


CATALOGUE_FLAGS = field_flags("numbers", "group", "expires", "vector")


@bundle("fields", *field_flags("user", "item", "value", "time", "type"))
def fields(**values: str | None) -> Fields:
    return Fields.of(values)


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
        help="Let only these types of event keep an item out of the user's recommendations.  [default: all]",
    ),
)
def types(types: str | None, seen_types: str | None) -> "TypeMap | None":
    if types is None:
        if seen_types is not None:
            raise click.UsageError("--seen-types needs --types")
        return None
    from lensq.events.types import TypeMap

    return TypeMap.parse(types, seen_types)


@bundle(
    "kafka",
    flag("--kafka", metavar="HOST:PORT", help="Connect to these Kafka brokers, with commas between."),
    flag(
        "--topic",
        default="ratings",
        help="Use this topic of events. An agent takes several, with commas between.",
    ),
    switch("--kafka-tls", help="Connect with TLS, and trust the system's certificate authorities."),
    flag("--kafka-ca", type=FILE, help="Connect with TLS, and trust the certificate authority in this file."),
    flag("--kafka-cert", type=FILE, help="Present this client certificate, for mutual TLS."),
    flag("--kafka-key", type=FILE, help="Read that certificate's private key from this file."),
    flag(
        "--kafka-sasl-mechanism",
        metavar="NAME",
        help="Log in to Kafka with PLAIN, SCRAM-SHA-256, SCRAM-SHA-512 or OAUTHBEARER.",
    ),
    flag("--kafka-username", help="Log in to Kafka as this user."),
    flag(
        "--kafka-password",
        help="Log in to Kafka with this password. It is safer to set LENSQ_KAFKA_PASSWORD.",
    ),
    flag(
        "--kafka-token-command",
        metavar="COMMAND",
        help="Run this command, with no shell, to print an OAUTHBEARER token for new connections.",
    ),
)
def kafka(
    kafka: str | None,
    topic: str,
    kafka_tls: bool,
    kafka_ca: str | None,
    kafka_cert: str | None,
    kafka_key: str | None,
    kafka_sasl_mechanism: str | None,
    kafka_username: str | None,
    kafka_password: str | None,
    kafka_token_command: str | None,
) -> "KafkaSettings | None":
    from lensq_stream.settings import KafkaSettings

    if "into_field" in click.get_current_context().params:
        # The command has sources, which name its topics themselves.
        topic = topic.partition(",")[0].strip()
    sasl = kafka_sasl_mechanism, kafka_username, kafka_password, kafka_token_command
    return KafkaSettings(kafka, topic, kafka_tls, kafka_ca, kafka_cert, kafka_key, *sasl) if kafka else None


def require_kafka(settings: "KafkaSettings | None") -> "KafkaSettings":
    if settings is None:
        raise click.UsageError("Missing option '--kafka'.")
    return settings


@bundle(
    "access",
    flag("--read-token", help="Let callers with this token read. It is safer to set LENSQ_READ_TOKEN."),
    flag(
        "--write-token",
        help="Let callers with this token read and write. It is safer to set LENSQ_WRITE_TOKEN.",
    ),
    flag(
        "--admin-token",
        help="Let callers with this token also change placements and rules. It is safer to set "
        "LENSQ_ADMIN_TOKEN.",
    ),
    switch("--insecure", help="Let other machines read and write although no token is set."),
)
def access(**values: Any) -> "Access":
    from lensq_services.access import Access

    return Access(**values)
