"""The flags that say how to read a file."""

from typing import TYPE_CHECKING, Any

import click

from lensq_services.cli.flags import bundle, fields, flag, switch

if TYPE_CHECKING:
    from lensq.files import ReadOptions


@bundle(
    "reading",
    fields,
    flag(
        "--layout",
        type=click.Choice(["table", "lists", "wide", "baskets"]),
        help="A row is one rating, a user and then items, a user's value for each item, or items alone.",
    ),
    flag("--na", metavar="TEXT", help="What marks a missing cell, such as 99 or NULL."),
    switch("--transpose", help="Swap users and items."),
    flag("--header/--no-header", default=None, help="Whether the first row names the columns."),
    flag("--delimiter", metavar="TEXT", help="What separates columns, such as ';' or tab."),
    flag("--quotes/--no-quotes", default=True, help="Whether quotes enclose a cell, or are plain text."),
    flag("--encoding", metavar="NAME", help="The text's encoding, such as cp1252."),
    flag("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
    flag(
        "--dates",
        type=click.Choice(["day-first", "month-first", "year-first", "epoch", "serial"]),
        help="How times are written.",
    ),
    flag("--sheet", metavar="NAME", help="Which sheet, array, JSON list, or file of a zip or folder."),
)
def reading(
    fields: Any,
    layout: Any,
    na: Any,
    transpose: Any,
    quotes: Any,
    header: Any,
    delimiter: Any,
    encoding: Any,
    decimal: Any,
    dates: Any,
    sheet: Any,
) -> "ReadOptions":
    from lensq.files import ReadOptions

    return ReadOptions(
        fields,
        header=header,
        delimiter=delimiter,
        encoding=encoding,
        decimal=decimal,
        dates=dates,
        sheet=sheet,
        layout=layout,
        na=na,
        transpose=transpose,
        quotes=quotes,
    )
