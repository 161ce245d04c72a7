"""Results on standard output, and progress on standard error. Users' text is only ever text here."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager

import click

from lensq_services.logs import printable

_UNWRAPPED = 100_000


def say(text: str) -> None:
    click.echo(printable(text))


def note(text: str) -> None:
    click.echo(printable(text), err=True)


def print_json(value: object) -> None:
    import msgspec

    sys.stdout.buffer.write(msgspec.json.encode(value) + b"\n")


def print_table(title: str, rows: Iterable[Mapping[str, object]]) -> None:
    """The keys of the rows name the columns. A column that is empty throughout is left out."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    if title:
        say(title)
    listed = list(rows)
    if not listed:
        say("  (none)")
        return
    columns = [name for name in listed[0] if any(row[name] not in (None, "") for row in listed)]
    table = Table(box=box.SIMPLE_HEAD, show_edge=False)
    for name in columns:
        numeric = any(type(row[name]) in (int, float) for row in listed)
        table.add_column(name, justify="right" if numeric else "left", overflow="fold")
    for row in listed:
        table.add_row(*(Text(_cell(row[name])) for name in columns))
    Console(width=None if sys.stdout.isatty() else _UNWRAPPED).print(table)


def print_pairs(pairs: Mapping[str, object]) -> None:
    width = max(map(len, pairs))
    for name, value in pairs.items():
        say(f"{name.replace('_', ' '):{width}}  {_cell(value) or 'none'}")


def _cell(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return f"{value:,}"
    if isinstance(value, float):
        return f"{value:.4f}" if 1e-3 <= abs(value) < 1e6 or not value else f"{value:.2e}"
    return "" if value is None else printable(str(value))


@contextmanager
def progress(*, always: bool = False) -> Iterator[Callable[[str, int, int], None]]:
    """A bar on a terminal. Elsewhere, a line now and then in a long run, or for every stage if `always`."""
    if not sys.stderr.isatty():
        yield _Lines(always)
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("", total=None)
        yield lambda stage, done, total: bar.update(
            task, description=escape(printable(stage)), completed=done, total=total or None
        )


class _Lines:
    _SECONDS_APART = 2.0

    def __init__(self, always: bool) -> None:
        self._always = always
        self._stage = ""
        self._last = time.monotonic()

    def __call__(self, stage: str, done: int, total: int) -> None:
        if time.monotonic() - self._last > self._SECONDS_APART or (self._always and stage != self._stage):
            note(f"{stage}: {done / total:.0%}" if total else stage)
            self._stage, self._last = stage, time.monotonic()
