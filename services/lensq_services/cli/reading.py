"""The flags that say how to read a file."""

from typing import TYPE_CHECKING, Any

import click

from lensq.events.fields import Fields
from lensq_services.cli.flags import bundle, field_flags, flag, switch

if TYPE_CHECKING:
    from lensq.files import ReadOptions


READING_FLAGS = (
    *field_flags("user", "item", "value", "time", "type"),
    flag(
        "--layout",
        type=click.Choice(["table", "lists", "wide", "baskets"]),
        help="Read each row as one rating (table), a user and then items (lists), a user's value for "
        "each item (wide), or items alone (baskets).",
    ),
    flag("--na", metavar="TEXT", help="Treat this text, such as 99 or NULL, as a missing cell."),
    flag(
        "--missing-ids",
        metavar="ID,...",
        help="Treat these ids of users and items, such as 0 or anonymous, as missing.",
    ),
    switch("--transpose", help="Swap users and items."),
    flag("--header/--no-header", default=None, help="Say whether the first row names the columns."),
    flag("--delimiter", metavar="TEXT", help="Split columns at this text, such as ';' or tab."),
    flag("--quotes/--no-quotes", default=True, help="Say whether quotes enclose a cell, or are plain text."),
    flag("--encoding", metavar="NAME", help="Read the text in this encoding, such as cp1252."),
    flag("--decimal", type=click.Choice([".", ","]), help="Take this character for the decimal mark."),
    flag(
        "--dates",
        type=click.Choice(["day-first", "month-first", "year-first", "epoch", "serial"]),
        help="Say how times are written. serial means a spreadsheet's day numbers.",
    ),
    flag(
        "--timezone",
        metavar="ZONE",
        help="Read times that name no zone in this one, such as America/New_York.  [default: UTC]",
    ),
    flag(
        "--sheet",
        metavar="NAME",
        help="Read only this sheet, array or JSON list, or this file of a zip or folder.",
    ),
)


def read_options(values: dict[str, Any]) -> "ReadOptions":
    """The options that these flags give."""
    from lensq.files import ReadOptions

    fields = Fields.of(values)
    return ReadOptions(fields, **values)


@bundle("reading", *READING_FLAGS)
def reading(**values: Any) -> "ReadOptions":
    return read_options(values)
