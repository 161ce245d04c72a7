"""Commands that manage placements and the shop's rules. Both are documents, and share most commands."""

import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from lensq import limits
from lensq.errors import InvalidInputError
from lensq_services.cli import backend, flags, output
from lensq_services.cli.flags import FILE, CommandGroup, Function, flag

if TYPE_CHECKING:
    from lensq.admin import Admin
    from lensq.answers import Finding, SaveResult
    from lensq.client import Client

expected = flag(
    "--expect-revision",
    "expected",
    type=click.IntRange(0),
    metavar="N",
    help="Refuse unless this is the newest revision. 0 means that there must be none.",
)
at = flag("--at", metavar="TIME", help="Go by this time, in ISO 8601, instead of now.")


@click.group(cls=CommandGroup, epilog="lensq placements save home home.toml\nlensq placements list")
def placements() -> None:
    """Save, list or delete placements, which are the saved options and rules of one row of a page.

    A request that names a placement starts from its options. A placement can also run an A/B experiment.
    """


@click.group(cls=CommandGroup, epilog="lensq rules save rules.toml\nlensq rules list --item tent-2")
def rules() -> None:
    """Save or list the shop's rules, which hold for every answer."""


def _for_both(command: str, arguments: str = "") -> Callable[[Function], None]:
    """Add a command to `placements`, where it takes a NAME first, and to `rules`, where the name is None."""

    def add(run: Function) -> None:
        for group, name, kind in ((placements, "home ", "a placement"), (rules, "", "the shop's rules")):
            own: Any = functools.wraps(run)(
                functools.partial(run) if name else functools.partial(run, name=None)
            )
            own.__click_params__ = list(own.__click_params__)
            example = (
                f"lensq {group.name} {command} {name}{arguments.format(name.strip() or 'rules')}".strip()
            )
            described = group.command(command, help=str(run.__doc__).format(kind), epilog=example)
            described(click.argument("name")(own) if name else own)

    return add


def _admin(db: str, remote: "Client | None", create: bool = False) -> "Admin | Client":
    """A sampler is asked only if --server is typed, since LENSQ_SERVER is mostly set with a lesser token."""
    context = click.get_current_context()
    if remote is not None and context.get_parameter_source("server") is ParameterSource.COMMANDLINE:
        return remote
    from lensq.admin import Admin

    return Admin(backend.open_store(db, create))


def read_text(file: str) -> str:
    import codecs

    with click.open_file(file, "rb") as opened:
        data: bytes = opened.read(4 * limits.PLACEMENT_LENGTH + 4)
    # PowerShell's redirection writes UTF-16.
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return data.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InvalidInputError(
            f"{file}: line {line}: the text is not UTF-8. Save the file as UTF-8"
        ) from None


@contextmanager
def _naming(file: str) -> Iterator[None]:
    try:
        yield
    except InvalidInputError as error:
        raise type(error)(f"{file}: {error}") from None


def _warn(source: str, warnings: Sequence["Finding"]) -> None:
    for warning in warnings:
        output.note(f"Warning: {source}, line {warning.line}: {warning.message}.")


def _print_saved(name: str | None, source: str, result: "SaveResult") -> None:
    output.say("Saved the shop's rules." if name is None else f"Saved placement {name}.")
    if result.ended:
        output.say(
            f"Experiment {result.ended} has ended. `lensq report --experiment` still shows its result."
        )
    if result.started:
        output.say(f"Experiment {result.started} has started.")
    _warn(source, result.warnings)


@_for_both("save", "{}.toml")
@click.argument("file", type=FILE)
@expected
@backend.target
def _save(name: str | None, file: str, expected: int | None, db: str, remote: "Client | None") -> None:
    """Save a TOML file as {}.

    Running samplers use it from their next request, and the text that it replaces is kept as a revision. An
    experiment in a placement's file starts now, and ends when the placement is saved without it.
    """
    from lensq.placements.definition import parse_document

    text = read_text(file)
    with _naming(file):
        # Before a database is made for it.
        parse_document(name or "", text)
        result = _admin(db, remote, create=True).save_document(name, text, expected=expected)
    _print_saved(name, file, result)


@_for_both("check", "{}.toml")
@click.argument("file", type=FILE)
@backend.target
def _check(name: str | None, file: str, db: str, remote: "Client | None") -> None:
    """Check a TOML file as {}, and save nothing."""
    review = _admin(db, remote).check_document(name, read_text(file))
    if review.fault:
        raise InvalidInputError(f"{file}: line {review.fault.line}: {review.fault.message}")
    output.say(f"{file} can be saved.")
    _warn(file, review.warnings)


@_for_both("show", "> {}.toml")
@flag("--revision", type=click.IntRange(1), metavar="N", help="Print this revision, instead of the newest.")
@backend.target
def _show(name: str | None, revision: int | None, db: str, remote: "Client | None") -> None:
    """Print the file that was saved as {}."""
    click.echo(_admin(db, remote).read_document(name, revision).text.encode(), nl=False)


@_for_both("revisions")
@backend.target
@flags.as_json
def _revisions(name: str | None, db: str, remote: "Client | None", as_json: bool) -> None:
    """List the newest 100 revisions of {}."""
    found = _admin(db, remote).list_revisions(name)
    if as_json:
        output.print_json({"revisions": found})
        return
    sizes = ("deleted" if each.text is None else f"{len(each.text.splitlines())} lines" for each in found)
    output.print_table(
        "",
        (
            {"revision": r.revision, "saved": r.saved, "text": size}
            for r, size in zip(found, sizes, strict=True)
        ),
    )


@_for_both("restore", "3")
@click.argument("revision", type=click.IntRange(1))
@expected
@backend.target
def _restore(name: str | None, revision: int, expected: int | None, db: str, remote: "Client | None") -> None:
    """Save an earlier revision of {} again."""
    _print_saved(
        name, f"revision {revision}", _admin(db, remote).restore_revision(name, revision, expected=expected)
    )


@placements.command("list", epilog="lensq placements list")
@backend.target
@flags.as_json
def list_placements(db: str, remote: "Client | None", as_json: bool) -> None:
    """List the placements, with their running and ended experiments."""
    rows = [
        {
            "name": each.name,
            "experiment": each.experiment,
            "ended": each.ended if as_json else ", ".join(each.ended),
            **{key: getattr(each, key) for key in ("title", "public", "revision", "fault")},
        }
        for each in _admin(db, remote).list_documents()
        if each.name is not None
    ]
    if as_json:
        output.print_json({"placements": rows})
    else:
        output.print_table("", rows)


@placements.command(epilog="lensq placements delete home")
@click.argument("name")
@expected
@backend.target
def delete(name: str, expected: int | None, db: str, remote: "Client | None") -> None:
    """Delete a placement, and the reports of its experiments.

    Requests that name it fail from then on. `lensq placements restore` can bring its text back.
    """
    _admin(db, remote).delete_document(name, expected=expected)
    output.say(f"Deleted placement {name}.")


@rules.command("list", epilog="lensq rules list\nlensq rules list --item tent-2 --at 2027-01-06T12:00:00Z")
@flag("--item", metavar="ITEM", help="List only those that can leave out, boost, pin or limit this item.")
@at
@backend.target
@flags.as_json
def list_rules(item: str | None, at: str | None, db: str, remote: "Client | None", as_json: bool) -> None:
    """List the rules of the shop and of every placement, and say which are active, coming or over."""
    found = _admin(db, remote).list_rules(item, at=at)
    if as_json:
        output.print_json({"rules": found})
        return
    rows = (
        {
            "rule": each.name,
            "action": each.action,
            "state": each.state + ", on some pages" * each.conditional,
            "in": each.placement or "the whole shop",
            "variant": each.variant,
            "from": each.start,
            "until": each.end,
        }
        for each in found
    )
    output.print_table("", rows)


COMMANDS = (placements, rules)
