"""The command that reports on a placement and its experiment."""

from typing import TYPE_CHECKING

import click

from lensq_services.cli import backend, flags, output
from lensq_services.cli.flags import command, flag

if TYPE_CHECKING:
    from lensq.answers import Report
    from lensq.client import Client

_DAYS_SHOWN = 14


@command("report", "lensq report home", "lensq report home --experiment launch --json")
@click.argument("placement")
@flag("--experiment", metavar="NAME", help="Show the last report of this experiment, which has ended.")
@backend.target
@flags.as_json
def report(placement: str, experiment: str | None, db: str, remote: "Client | None", as_json: bool) -> None:
    """Show how each variant of a placement is doing, and what can be concluded.

    Conversion is the share of a variant's users who had an outcome after they were first shown it, and
    revenue is what they spent. Lift is the difference from the first variant. The 95% intervals hold however
    often you look. With no experiment, it shows each day's showings, clicks and revenue after a click.
    """
    if remote is None:
        from lensq.experiments import reporting

        found = reporting.report(backend.open_store(db), placement, experiment)
    else:
        found = remote.report(placement, experiment)
    (output.print_json if as_json else print_report)(found)


def print_report(found: "Report") -> None:
    from lensq.experiments.conclusions import money
    from lensq_services import lifts

    about = f", experiment {found.experiment}" if found.experiment else ""
    output.say(f"Placement {found.placement}{about}{' (ended)' * found.ended}")
    output.say(f"A conversion is {found.outcome}.")
    rows = (lifts.columns(each) | {"": lifts.as_text(each, found)} for each in found.variants)
    output.print_table("", rows)
    unit = f" in {found.currency}" if found.currency else ""
    if any(each.revenue is not None for each in found.variants):
        rows = (
            lifts.revenue_columns(each) | {"": lifts.as_text(each, found, "revenue")}
            for each in found.variants
        )
        output.print_table(f"Revenue{unit}, less refunds:", rows)
    if found.days and not found.experiment:
        days = (
            {"day": day.date, "showings": day.showings, "clicks": day.clicks}
            | {f"revenue after a click{unit}": money(day.revenue)}
            for day in found.days[-_DAYS_SHOWN:]
        )
        output.print_table("The last days, in UTC:", days)
    for note in found.notes:
        output.say(note)
    output.say(found.conclusion)
    for warning in found.warnings:
        output.say(f"Warning: {warning}")


COMMANDS = (report,)
