"""The flags that say which topics to read, and how the records of each are written."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from lensq.decoding.topic_source import RegistrySettings, TopicSource
from lensq.events.fields import FLAGGED, Fields
from lensq_services.cli import flags

if TYPE_CHECKING:
    from lensq.decoding.decoder import Decoder

# Where the settings file leaves each topic's values, by parameter, in the context's `meta`.
TABLES = "lensq.topics"


@flags.bundle(
    "usual",
    *flags.field_flags(*FLAGGED),
    *flags.of(TopicSource),
    *flags.of(RegistrySettings),
)
def topic_flags(**values: Any) -> dict[str, Any]:
    """Every setting that one topic may have for itself."""
    return values


@flags.bundle("sources", topic_flags)
def sources(usual: dict[str, Any]) -> tuple[TopicSource, ...]:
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


def _source(usual: dict[str, Any], topic: str) -> TopicSource:
    table = click.get_current_context().meta.get(TABLES, {}).get(topic, {})
    values = usual | {name: value for name, value in table.items() if not _over_the_file(name)}
    registry = flags.make(RegistrySettings, values) if values["registry"] else None
    return flags.make(TopicSource, values, topic=topic, fields=Fields.of(values), registry=registry)


def _over_the_file(name: str) -> bool:
    given = click.get_current_context().get_parameter_source(name)
    return given in (ParameterSource.COMMANDLINE, ParameterSource.ENVIRONMENT)
