"""The flags that say how to read a file."""

from typing import TYPE_CHECKING, Any

import click

from lensq_services.cli.flags import bundle, fields, flag

if TYPE_CHECKING:
    from lensq.files import ReadOptions


@bundle(
    "reading",
    fields,
    flag("--header/--no-header", default=None, help="Whether the first row names the columns."),
    flag("--delimiter", metavar="TEXT", help="What separates columns, such as ';' or tab."),
    flag("--encoding", metavar="NAME", help="The text's encoding, such as cp1252."),
    flag("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
    flag(
        "--dates",
        type=click.Choice(["day-first", "month-first", "year-first", "epoch", "serial"]),
        help="How times are written.",
    ),
    flag("--sheet", metavar="NAME", help="The workbook's sheet, or the .npz file's array."),
)
def reading(
    fields: Any, header: Any, delimiter: Any, encoding: Any, decimal: Any, dates: Any, sheet: Any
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
    )
