"""The flags that say which topics to read, and how the records of each are written."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from lensq.events.event import FIELDS_OF
from lensq.events.fields import FLAGGED, Fields
from lensq_services.cli import flags
from lensq_services.cli.flags import FILE, flag

if TYPE_CHECKING:
    from lensq.decoding.decoder import Decoder
    from lensq.decoding.topic_source import TopicSource

# Where the settings file leaves each topic's values, by parameter, in the context's `meta`.
TABLES = "lensq.topics"
_REGISTRY = ("username", "password", "ca", "cert", "key")


@flags.bundle(
    "usual",
    *flags.field_flags(*FLAGGED),
    flag(
        "--format",
        type=click.Choice(["json", "protobuf", "avro", "debezium"]),
        default="json",
        help="Decode the records in this format.",
    ),
    flag(
        "--op",
        type=click.Choice(list(FIELDS_OF)),
        default="set",
        help="Say whether an event with no op replaces the stored rating (set) or adds to it (add).",
    ),
    flag("--event-type", metavar="TYPE", help="Give this type to every event that has none of its own."),
    flag(
        "--on-fault",
        type=click.Choice(["hold", "dead-letter"]),
        default="hold",
        help="When a schema, a table's change or a long run of records cannot be used, pause the topic"
        " (hold), or set the records aside and go on (dead-letter).",
    ),
    flag("--registry", metavar="URL", help="Fetch schemas from this schema registry."),
    flag("--registry-username", help="Log in to the registry as this user."),
    flag(
        "--registry-password",
        help="Log in to the registry with this password. It is safer to set LENSQ_REGISTRY_PASSWORD.",
    ),
    flag("--registry-ca", type=FILE, help="Trust the certificate authority in this file for the registry."),
    flag(
        "--registry-cert", type=FILE, help="Present this client certificate to the registry, for mutual TLS."
    ),
    flag("--registry-key", type=FILE, help="Read that certificate's private key from this file."),
)
def topic_flags(**values: Any) -> dict[str, Any]:
    """Every setting that one topic may have for itself."""
    return values


@flags.bundle("sources", topic_flags)
def sources(usual: dict[str, Any]) -> tuple["TopicSource", ...]:
    """For a command that also has `flags.kafka`, whose --topic may then name several."""
    context = click.get_current_context()
    names = [name.strip() for name in context.params["topic"].split(",")]
    if (tables := context.meta.get(TABLES)) and not _over_the_file("topic"):
        in_file = context.get_parameter_source("topic") is ParameterSource.DEFAULT_MAP
        names = [*(names if in_file else ()), *tables]
    return tuple(_source(usual, name) for name in dict.fromkeys(names))


@flags.bundle("decoders", topic_flags)
def decoders(usual: dict[str, Any]) -> Callable[[str], "Decoder"]:
    """The decoder of each topic, for dead letters."""
    from lensq.decoding.decoder import decoder_for

    return functools.cache(lambda topic: decoder_for(_source(usual, topic)))


def _source(usual: dict[str, Any], topic: str) -> "TopicSource":
    from lensq.decoding.topic_source import RegistrySettings, TopicSource

    table = click.get_current_context().meta.get(TABLES, {}).get(topic, {})
    values = usual | {name: value for name, value in table.items() if not _over_the_file(name)}
    fields = Fields.of(values)
    access = {name: values[f"registry_{name}"] for name in _REGISTRY}
    registry = RegistrySettings(values["registry"], **access) if values["registry"] else None
    return TopicSource(
        topic, fields, values["format"], values["op"], values["event_type"], registry, values["on_fault"]
    )


def _over_the_file(name: str) -> bool:
    given = click.get_current_context().get_parameter_source(name)
    return given in (ParameterSource.COMMANDLINE, ParameterSource.ENVIRONMENT)
