"""The command that reports on a placement and its experiment."""

from typing import TYPE_CHECKING

import click

from lensq_services.cli import backend, flags, output
from lensq_services.cli.flags import command, flag

if TYPE_CHECKING:
    from lensq.answers import Report
    from lensq.client import Client


@command("report", "lensq report home", "lensq report home --experiment launch --json")
@click.argument("placement")
@flag("--experiment", metavar="NAME", help="Show the last report of this experiment, which has ended.")
@backend.target
@flags.as_json
def report(placement: str, experiment: str | None, db: str, remote: "Client | None", as_json: bool) -> None:
    """Show how each variant of a placement is doing, and what can be concluded.

    Conversion is the share of a variant's users who had an outcome after they were first shown it. Lift is
    its difference from the first variant's. The 95% interval holds however often you look.
    """
    if remote is None:
        from lensq.experiments import reporting
        from lensq.store import Store

        with Store(db, create=False) as store:
            found = reporting.report(store, placement, experiment)
    else:
        found = remote.report(placement, experiment)
    (output.print_json if as_json else print_report)(found)


def print_report(found: "Report") -> None:
    from lensq_services import lifts

    about = f", experiment {found.experiment}" if found.experiment else ""
    output.say(f"Placement {found.placement}{about}{' (ended)' * found.ended}")
    output.say(f"A conversion is {found.outcome}.")
    rows = (lifts.columns(each) | {"": lifts.as_text(each, found)} for each in found.variants)
    output.print_table("", rows)
    output.say(found.conclusion)
    for warning in found.warnings:
        output.say(f"Warning: {warning}")


COMMANDS = (report,)
