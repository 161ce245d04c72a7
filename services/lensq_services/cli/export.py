"""The command that gives the stored data back."""

import sys
from contextlib import nullcontext

import click

from lensq_services.cli import flags, output
from lensq_services.cli.flags import FILE, command


@command(
    "export",
    "lensq export > ratings.csv",
    "lensq export --what showings --output showings.parquet",
    "lensq export --user ada > ada.csv",
)
@flags.db
@flags.flag(
    "--what",
    type=click.Choice(["ratings", "showings", "outcomes", "events", "catalogue"]),
    help="Export this table. Outcomes are conversions and revenue lines, and events are those of the log."
    "  [default: ratings]",
)
@flags.flag(
    "--user", help="Export only this person's rows. Without --what, export all that is stored of them."
)
@flags.flag("--output", "path", type=FILE, help="Write this CSV or Parquet file, and print nothing.")
def export(db: str, what: str | None, user: str | None, path: str | None) -> None:
    """Print the ratings or another table as CSV, or write it to a file.

    Import reads the ratings back unchanged.
    """
    from lensq.files import export_ratings
    from lensq.files.results import whole_file, write_csv, write_table
    from lensq.store import Store

    if user is not None and what == "catalogue":
        raise click.UsageError("--user does not go with --what catalogue")
    path = None if path == "-" else path
    with Store(db, create=False) as store:
        if user is None and what in (None, "ratings") and (path or ".csv").lower().endswith(".csv"):
            with (
                whole_file(path) if path else nullcontext(sys.stdout.buffer) as out,
                nullcontext() if sys.stdout.isatty() and not path else output.progress() as progress,
            ):
                rows = export_ratings(store, out, progress=progress)
        else:
            from lensq.engine.exporting import person_tables, stored_tables

            if user is not None and what is None:
                tables = person_tables(store, user)
            else:
                tables = stored_tables(store, what or "ratings", user)
            rows = write_table(path, tables) if path else write_csv(sys.stdout.buffer, tables)
    if path:
        output.note(f"Wrote {rows:,} rows to {path}")


COMMANDS = (export,)
