"""Commands that move ratings between files, the store and Kafka."""

import sys
from contextlib import nullcontext
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

from lensq_services.cli import flags, output
from lensq_services.cli.flags import FILE, command, flag, switch

if TYPE_CHECKING:
    from lensq.files import FileReport, ReadOptions
    from lensq_stream.settings import KafkaSettings


def report_file(report: "FileReport") -> None:
    for line in report.describe():
        output.note(line)


items = flag("--items", type=FILE, help="A catalogue with titles and tags, such as MovieLens's movies.csv.")


@flags.bundle(
    "options",
    flags.reading,
    flags.op,
    flag("--items-id-field", metavar="NAME", help="The catalogue's column of ids."),
    flag("--title-field", metavar="NAME", help="Its column of titles."),
    flag("--tags-field", metavar="NAME", help="Its column of tags."),
)
def loading(
    reading: "ReadOptions", op: Any, items_id_field: Any, title_field: Any, tags_field: Any
) -> "ReadOptions":
    return replace(
        reading, op=op, items_id_field=items_id_field, title_field=title_field, tags_field=tags_field
    )


@command(
    "import",
    "lensq import ratings.csv --items movies.csv",
    "lensq import plays.parquet --user-field listener --item-field track --op add --dry-run",
)
@click.argument("file", type=FILE, required=False)
@flags.db
@items
@loading
@switch("--dry-run", help="Show what would be read, and write nothing.")
@switch("--again", help="Count a file of adds once more, though it was imported before.")
@flags.as_json
def import_(
    file: str | None,
    db: str,
    items: str | None,
    options: "ReadOptions",
    dry_run: bool,
    again: bool,
    as_json: bool,
) -> None:
    """Load a file of ratings.

    FILE is CSV, TSV, JSON, Parquet, xlsx, Matrix Market, .npy or .npz, gzipped or not, or - for standard
    input. It is written in one transaction, so an interrupted import can simply be run again.
    """
    from lensq.files import import_file
    from lensq.store import Store

    with nullcontext() if dry_run else Store(db) as store, output.progress() as progress:
        report = import_file(
            store, file, options, items=items, dry_run=dry_run, again=again, progress=progress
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
        output.say("This file was imported before, and its adds were not counted twice. --again counts them.")
    else:
        output.say(
            f"Imported ratings: {report.ratings:,}. Catalogue rows: {report.items:,}. "
            f"Rejected: {report.rejected:,}."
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
@click.argument("file", type=FILE)
@flags.kafka
@flag("--partitions", type=click.IntRange(1), default=4, help="Of the topic, if it has to be created.")
@items
@loading
@flags.as_json
def publish(
    file: str,
    kafka: "KafkaSettings | None",
    partitions: int,
    items: str | None,
    options: "ReadOptions",
    as_json: bool,
) -> None:
    """Produce a file of ratings to Kafka, keyed by user."""
    from lensq.files import read_batches
    from lensq_stream import producer

    kafka = flags.require_kafka(kafka)
    reports: list[FileReport] = []
    with output.progress() as progress:
        batches = read_batches(file, options, items=items, progress=progress, reported=reports.append)
        events = producer.publish(batches, kafka, partitions=partitions)
    for report in reports:
        report_file(report)
    if as_json:
        output.print_json({"events": events, "rejected": sum(report.rejected for report in reports)})
    else:
        output.say(f"Published {events:,} events to {kafka.topic}.")


COMMANDS = (import_, export, publish)
