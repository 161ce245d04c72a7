"""Commands that move ratings between files, the store and Kafka."""

import sys
from contextlib import nullcontext, suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

from lensq.errors import NotFoundError
from lensq_services.cli import flags, output
from lensq_services.cli.flags import command, flag, switch
from lensq_services.cli.reading import reading

if TYPE_CHECKING:
    from lensq.files import FileReport, ReadOptions
    from lensq_stream.settings import KafkaSettings


def report_file(report: "FileReport") -> None:
    for line in report.describe():
        output.note(line)


DATA = click.Path(allow_dash=True)

items = flag(
    "--items",
    type=DATA,
    help="Also read this catalogue of titles, tags, prices and so on, such as movies.csv.",
)


@flags.bundle(
    "options",
    reading,
    flags.op,
    flags.types,
    flag("--event-type", metavar="TYPE", help="Give this type to every event that has none of its own."),
    flag("--items-id-field", metavar="NAME", help="Take the catalogue's item ids from this column."),
    flag("--title-field", metavar="NAME", help="Take the catalogue's titles from this column."),
    flag("--tags-field", metavar="NAME", help="Take the catalogue's tags from this column."),
    *flags.CATALOGUE_FLAGS,
)
def loading(
    reading: "ReadOptions",
    op: Any,
    types: Any,
    event_type: Any,
    items_id_field: Any,
    title_field: Any,
    tags_field: Any,
    number_fields: Any,
    group_field: Any,
    expires_field: Any,
    vector_field: Any,
) -> "ReadOptions":
    fields = replace(
        reading.fields, numbers=number_fields, group=group_field, expires=expires_field, vector=vector_field
    )
    return replace(
        reading,
        fields=fields,
        op=op,
        types=types,
        event_type=event_type,
        items_id_field=items_id_field,
        title_field=title_field,
        tags_field=tags_field,
    )


@command(
    "import",
    "lensq import ratings.csv --items movies.csv",
    "lensq import plays.parquet --user-field listener --item-field track --op add --dry-run",
    "lensq import events/ --type-field event --types view=1,cart=2,buy=4 --seen-types buy",
    "lensq import train.txt --layout lists",
)
@click.argument("files", type=DATA, nargs=-1, metavar="[FILE]...")
@flags.db
@items
@loading
@switch("--dry-run", help="Show what would be read, and write nothing.")
@switch(
    "--again",
    help="Apply a file that was imported before on top of that import, even if its values then count twice.",
)
@flags.as_json
def import_(
    files: tuple[str, ...],
    db: str,
    items: str | None,
    options: "ReadOptions",
    dry_run: bool,
    again: bool,
    as_json: bool,
) -> None:
    """Load files of ratings, or a catalogue, into the database.

    FILE is CSV, TSV, JSON, Parquet, xlsx, Matrix Market, .npy or .npz, and may be compressed. It may also be
    a zip or a folder of such files, or - for standard input. Everything is written in one transaction, so an
    interrupted import can simply be run again.
    """
    from lensq.files import import_file
    from lensq.store import Store

    if dry_run and options.types is None:
        with suppress(NotFoundError), Store(db, create=False) as saved:
            options = replace(options, types=saved.types())
    with nullcontext() if dry_run else Store(db) as store, output.progress() as progress:
        report = import_file(
            store, files, options, items=items, dry_run=dry_run, again=again, progress=progress
        )
    for each in report.files:
        report_file(each)
    if as_json:
        output.print_json(report)
    elif dry_run:
        for each in report.files:
            output.print_table(f"First rows of {each.name}", each.preview)
        output.say("Nothing was written.")
    elif report.repeated:
        output.say("This file was imported before, so it was skipped. To add its values again, pass --again.")
    else:
        output.say(
            f"Imported ratings: {report.stored:,}. Catalogue rows: {report.items:,}. "
            f"Rejected: {report.rejected:,}. Rows read: {report.ratings:,}."
            + (f" Skipped for their type: {report.skipped:,}." if report.skipped else "")
            + (f" Ignored as older than what is stored: {report.late:,}." if report.late else "")
        )


@command("export", "lensq export > ratings.csv")
@flags.db
def export(db: str) -> None:
    """Print every rating as CSV, which import reads back unchanged."""
    from lensq.files import export_ratings
    from lensq.store import Store

    with (
        Store(db, create=False) as store,
        nullcontext() if sys.stdout.isatty() else output.progress() as progress,
    ):
        export_ratings(store, sys.stdout.buffer, progress=progress)


@command("publish", "lensq publish ratings.csv --kafka 127.0.0.1:9092 --topic ratings")
@click.argument("files", type=DATA, nargs=-1, required=True, metavar="FILE...")
@flags.kafka
@flag(
    "--partitions",
    type=click.IntRange(1),
    default=4,
    help="Give the topic this many partitions, if it has to be created.",
)
@items
@loading
@flags.as_json
def publish(
    files: tuple[str, ...],
    kafka: "KafkaSettings | None",
    partitions: int,
    items: str | None,
    options: "ReadOptions",
    as_json: bool,
) -> None:
    """Send files of ratings to a Kafka topic, keyed by user.

    Each event keeps its type, such as view or buy, and the agent applies the weights that its database has
    saved. With --types, the weights are applied before sending instead.
    """
    from lensq.files import read_batches
    from lensq_stream import producer

    kafka = flags.require_kafka(kafka)
    reports: list[FileReport] = []
    with output.progress() as progress:
        batches = read_batches(
            files, options, items=items, progress=progress, reported=reports.append, forwarded=True
        )
        events = producer.publish(batches, kafka, partitions=partitions)
    for report in reports:
        report_file(report)
    if as_json:
        output.print_json({"events": events, "rejected": sum(report.rejected for report in reports)})
    else:
        output.say(f"Published {events:,} events to {kafka.topic}.")


COMMANDS = (import_, export, publish)
