"""Commands that save, list and delete placements."""

import click

from lensq import limits
from lensq.errors import InvalidInputError
from lensq_services.cli import flags, output
from lensq_services.cli.flags import FILE, Group


@click.group(cls=Group, epilog="lensq placements save home home.toml\nlensq placements list")
def placements() -> None:
    """Save, list or delete placements, which are named sets of options.

    A request that names a placement starts from its options. A placement can also run an A/B experiment.
    """


@placements.command(epilog="lensq placements save home home.toml")
@click.argument("name")
@click.argument("file", type=FILE)
@flags.db
def save(name: str, file: str, db: str) -> None:
    """Save a TOML file as a placement.

    Running samplers use it from their next request. An experiment in the file starts now, and ends when the
    placement is saved without it.
    """
    from lensq.placements.definition import parse
    from lensq.placements.saving import save_placement
    from lensq.store import Store

    with click.open_file(file, "rb") as opened:
        data = opened.read(4 * limits.PLACEMENT_LENGTH + 4)
    try:
        source = _decode(data)
        # Before a database is made for it.
        parse(source)
        with Store(db) as store:
            change = save_placement(store, name, source)
    except InvalidInputError as error:
        raise type(error)(f"{file}: {error}") from None
    output.say(f"Saved placement {name}.")
    if change.ended:
        output.say(
            f"Experiment {change.ended} has ended. `lensq report --experiment` still shows its result."
        )
    if change.started:
        output.say(f"Experiment {change.started} has started.")


def _decode(data: bytes) -> str:
    import codecs

    # PowerShell's redirection writes UTF-16.
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return data.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InvalidInputError(f"line {line}: the text is not UTF-8. Save the file as UTF-8") from None


@placements.command("list", epilog="lensq placements list")
@flags.db
@flags.as_json
def list_placements(db: str, as_json: bool) -> None:
    """List the placements, with their running and ended experiments."""
    from lensq.placements.definition import parse
    from lensq.store import Store, placement_table

    with Store(db, create=False) as store, store.snapshot() as snapshot:
        saved = placement_table.read(snapshot.session, snapshot.state)
    rows = []
    for each in saved:
        running, ended = parse(each.source).experiment, [str(report.experiment) for report in each.ended]
        name = running.name if running else None
        rows.append({"name": each.name, "experiment": name, "ended": ended if as_json else ", ".join(ended)})
    if as_json:
        output.print_json({"placements": rows})
    else:
        output.print_table("", rows)


@placements.command(epilog="lensq placements show home > home.toml")
@click.argument("name")
@flags.db
def show(name: str, db: str) -> None:
    """Print the file that was saved as a placement."""
    from lensq.events.rules import check_id
    from lensq.store import Store, placement_table

    with Store(db, create=False) as store, store.snapshot() as snapshot:
        saved = placement_table.find(snapshot.session, snapshot.state, check_id("name", name))
    click.echo(saved.source.encode(), nl=False)


@placements.command(epilog="lensq placements delete home")
@click.argument("name")
@flags.db
def delete(name: str, db: str) -> None:
    """Delete a placement, and the reports of its experiments.

    Requests that name it fail from then on.
    """
    from lensq.placements.saving import delete_placement
    from lensq.store import Store

    with Store(db, create=False) as store:
        delete_placement(store, name)
    output.say(f"Deleted placement {name}.")


COMMANDS = (placements,)
