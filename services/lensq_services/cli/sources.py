"""The flags that say which topics to read, and how the records of each are written."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from lensq_services.cli import flags
from lensq_services.cli.flags import flag

if TYPE_CHECKING:
    from lensq.events.decode import Decoder
    from lensq.events.source import Source

SourceOf = Callable[[str], "Source"]


@flags.bundle(
    "source_of",
    flags.fields,
    flags.record_format,
    flags.op,
    flag("--event-type", metavar="TYPE", help="The type of an event that names none."),
)
def _source_of(fields: Any, record_format: Any, op: Any, event_type: Any) -> SourceOf:
    from lensq.events.source import Source

    return lambda topic: Source(topic, fields, record_format, op, event_type)


@flags.bundle("sources", _source_of)
def sources(source_of: SourceOf) -> tuple["Source", ...]:
    """For a command that also has `flags.kafka`, whose --topic may then name several."""
    names = click.get_current_context().params["topic"].split(",")
    return tuple(map(source_of, dict.fromkeys(name.strip() for name in names)))


@flags.bundle("decoders", _source_of)
def decoders(source_of: SourceOf) -> Callable[[str], "Decoder"]:
    """The decoder of each topic, for dead letters."""
    return functools.cache(lambda topic: source_of(topic).decoder())
