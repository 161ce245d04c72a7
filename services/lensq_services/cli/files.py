"""Commands that move ratings between files, the store and Kafka."""

import dataclasses
from contextlib import ExitStack, nullcontext, suppress
from typing import TYPE_CHECKING, Any

import click

from lensq.errors import NotFoundError
from lensq.events.event import DETAILS, FIELDS_OF
from lensq_services.cli import flags, output
from lensq_services.cli.flags import command, flag, switch
from lensq_services.cli.reading import READING_FLAGS, read_options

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
    "read",
    *READING_FLAGS,
    flags.op,
    flag("--event-type", metavar="TYPE", help="Give this type to every event that has none of its own."),
    *flags.field_flags(*DETAILS),
    flag("--price-field", metavar="NAME", help="Take the revenue from this price, times the quantity."),
    flag("--quantity-field", metavar="NAME", help="Multiply the price by this column."),
    flag(
        "--status-field",
        metavar="NAME",
        help="Leave out the orders that this column marks as cancelled, refunded or failed.",
    ),
    flag("--items-id-field", metavar="NAME", help="Take the catalogue's item ids from this column."),
    *flags.field_flags("title"),
    flag("--tags-field", metavar="NAME,...", help="Take the catalogue's tags from these columns."),
    flag(
        "--prefixed-tags",
        metavar="NAME,...",
        help="Make tags such as brand:acme from these columns, with each one's name as the prefix.",
    ),
    *flags.field_flags(
        *(name for name in FIELDS_OF["item"] if name not in ("item", "title", "tags", "hidden"))
    ),
)
def _read(**values: Any) -> "ReadOptions":
    return read_options(values)


@flags.bundle("options", _read, flags.types)
def loading(read: "ReadOptions", types: Any) -> "ReadOptions":
    return dataclasses.replace(read, types=types)


@command(
    "import",
    "lensq import ratings.csv --items movies.csv",
    "lensq import plays.parquet --user-field listener --item-field track --op add --dry-run",
    "lensq import events/ --type-field event --types view=1,cart=2,buy=4 --seen-types buy",
    "lensq import --items feed.xml --replace",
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
@switch(
    "--replace",
    help="Take --items for the whole catalogue: an empty cell clears its field, and an item that the file "
    "lacks becomes unavailable.",
)
@switch("--hide-most", help="Go on with --replace even if the file lacks over half of the available items.")
@flag(
    "--as-of",
    metavar="TIME",
    help="Say when the catalogue was made, so that it overwrites no later event.  [default: now]",
)
@flags.as_json
def import_(
    files: tuple[str, ...],
    db: str,
    items: str | None,
    options: "ReadOptions",
    dry_run: bool,
    as_json: bool,
    **modes: Any,
) -> None:
    """Load files of ratings, or a catalogue, into the database.

    FILE is CSV, TSV, JSON, Parquet, xlsx, Matrix Market, .npy or .npz, and may be compressed. It may also be
    a zip or a folder of such files, or - for standard input. A catalogue may also be a Google or Facebook
    product feed. Everything is written in one transaction, so an interrupted import can simply be run again.
    """
    from lensq.files import import_file
    from lensq.store import Store

    with ExitStack() as stack:
        store = None
        # A dry run compares with the database if there is one, and creates none.
        with suppress(NotFoundError) if dry_run else nullcontext():
            store = stack.enter_context(Store(db, create=not dry_run))
        progress = stack.enter_context(output.progress())
        report = import_file(store, files, options, items=items, dry_run=dry_run, progress=progress, **modes)
    for each in report.files:
        report_file(each)
    if as_json:
        output.print_json(report)
    elif dry_run:
        for each in report.files:
            output.print_table(f"First rows of {each.name}", each.preview)
        if report.changed or report.absent:
            output.say(f"Items that would change: {report.changed:,}. No longer listed: {report.absent:,}.")
        output.say("Nothing was written.")
    elif report.repeated:
        output.say("This file was imported before, so it was skipped. To add its values again, pass --again.")
    else:
        output.say(
            f"Imported ratings: {report.stored:,}. Catalogue rows: {report.items:,}. "
            f"Rejected: {report.rejected:,}. Rows read: {report.ratings:,}."
            + (f" Bad cells: {report.bad_cells:,}." if report.bad_cells else "")
            + (f" Items changed: {report.changed:,}." if modes["replace"] else "")
            + (f" No longer listed: {report.absent:,}." if report.absent else "")
            + (f" Skipped for their type: {report.skipped:,}." if report.skipped else "")
            + (f" Ignored as older than what is stored: {report.late:,}." if report.late else "")
        )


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


COMMANDS = (import_, publish)
