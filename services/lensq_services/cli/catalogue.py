"""Commands that read the catalogue."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import click

from lensq_services.cli import backend, flags, output
from lensq_services.cli.backend import Answerer
from lensq_services.cli.flags import command, flag, switch

if TYPE_CHECKING:
    from lensq.answers import Item


@command("items", "lensq items tent-2 mug", 'lensq items --search "linen shirt"', "lensq items --all --json")
@click.argument("ids", nargs=-1, metavar="[ID]...")
@flag("--search", default="", help="List only the items whose id, title and tags hold all of these words.")
@flag("-n", "--count", default=100, help="List this many items at most.")
@switch("--all", "everything", help="List them all, however many there are.")
@backend.sampler
@flags.as_json
def items(
    ids: Sequence[str], search: str, count: int, everything: bool, sampler: Answerer, as_json: bool
) -> None:
    """List the catalogue, or the items with these IDs.

    With --json, it prints one line for each item.
    """
    token = None
    while token is None or (token and everything):
        page = sampler.items(
            ids or None, 1000 if everything else count, search=search, page_token=token or ""
        )
        token = page.next_page_token
        if as_json:
            for item in page.items:
                output.print_json(item)
        else:
            output.print_table("", map(_row, page.items))
    if token:
        output.note("There are more items: pass --all, or a larger --count")
    if missing := set(ids).difference(item.item for item in page.items):
        raise click.ClickException(f"the catalogue has no item {min(missing)!r}")


def _row(item: "Item") -> dict[str, object]:
    marks = {"hidden": item.hidden, "unavailable": not item.available, "only in ratings": not item.listed}
    return {
        "item": item.item,
        "title": item.title,
        "group": item.group,
        "tags": ", ".join(item.tags),
        "numbers": ", ".join(f"{name}={value:.15g}" for name, value in item.numbers.items()),
        "texts": ", ".join(f"{name}={value}" for name, value in item.texts.items()),
        "expires": item.expires,
        "state": ", ".join(mark for mark, holds in marks.items() if holds),
    }


@command("names", "lensq names", "lensq names brand:")
@click.argument("search", default="")
@flag("-n", "--count", default=100, help="List this many of each kind at most.")
@backend.sampler
@flags.as_json
def names(search: str, count: int, sampler: Answerer, as_json: bool) -> None:
    """List the tags, numbers and texts in use, or those whose names hold SEARCH."""
    found = sampler.names(search, count)
    if as_json:
        output.print_json(found)
        return
    kinds = {"tag": found.tags, "number": found.numbers, "text": found.texts}
    rows = (
        {"kind": kind, "name": name, "items": n} for kind, uses in kinds.items() for name, n in uses.items()
    )
    output.print_table("", rows)


COMMANDS = (items, names)
