"""Commands that ask the linear factors: regressions, audiences and the spectrum."""

from collections.abc import Iterator
from itertools import chain, islice
from typing import TYPE_CHECKING, Any

import click

from lensq import limits
from lensq_services.cli import backend, flags, output
from lensq_services.cli.backend import Answerer
from lensq_services.cli.files import report_file
from lensq_services.cli.flags import FILE, command, flag, switch
from lensq_services.cli.queries import count, print_items
from lensq_services.cli.reading import reading

if TYPE_CHECKING:
    from lensq.answers import Audience, Solution
    from lensq.files import ReadOptions

_WEIGHTS_SHOWN = 20


@command(
    "solve",
    "lensq solve ages.csv --auto --output predictions.csv",
    "lensq solve spend.csv --rank 10 --ridge 5 --predict 42 --json",
)
@click.argument("labels", type=FILE)
@switch("--auto", help="Fit an intercept, and choose the rank, the ridge and the scaling by validation.")
@flag("--rank", type=int, help="Use this many singular vectors.  [default: all that are stored]")
@flag(
    "--missing",
    type=click.Choice(["ignore", "zero"]),
    default="ignore",
    help="Leave users with no label out of the fit (ignore), or give them the label 0 (zero).",
)
@flag("--ridge", default=0.0, help="Penalise the weights' squared norm by this much.")
@flag(
    "--top",
    type=int,
    help=f"Show this many of the largest weights.  [default: {_WEIGHTS_SHOWN}; all with --json]",
)
@flag(
    "--entry",
    "items",
    metavar="ITEM",
    multiple=True,
    help="Also give this item's weight. You can repeat this flag.",
)
@flag("--draws", default=0, help="Draw this many items at random, in proportion to the square of the weight.")
@flags.seed
@flag("--predict", metavar="USER", multiple=True, help="Predict this user's label. You can repeat this flag.")
@flag("--output", "path", type=FILE, help="Write every user's prediction to this CSV or Parquet file.")
@reading
@backend.sampler
@flags.as_json
def solve(
    labels: str,
    top: int | None,
    path: str | None,
    reading: "ReadOptions",
    sampler: Answerer,
    as_json: bool,
    **options: Any,
) -> None:
    """Fit a regression that predicts users' labels from their ratings.

    LABELS is a file with the columns user and value. The result is a weight for each item.
    """
    read = _read_labels(labels, reading)
    solution = sampler.solve(read, top=_WEIGHTS_SHOWN if top is None and not as_json else top, **options)
    if solution.rank < (options["rank"] or 0) and not options["auto"]:
        output.note(
            f"Used rank {solution.rank}, all that is stored. `lensq refit --linear-rank` may give more."
        )
    _doubt(solution.r2, "these ratings say little about it" if options["auto"] else "try --auto")
    if path:
        method = {name: options[name] for name in ("auto", "rank", "missing", "ridge")}
        _write_predictions(path, _predictions(sampler, read, method))
    if as_json:
        output.print_json(solution)
    else:
        _print_solution(solution)


def _read_labels(path: str, reading: "ReadOptions", *, listed: bool = False) -> dict[str, float]:
    from lensq.files import read_labels

    with output.progress() as progress:
        return read_labels(path, reading, listed=listed, progress=progress, reported=report_file)


def _doubt(r2: float | None, advice: str) -> None:
    if r2 is None:
        output.note("This fit is not validated: that needs three labelled users, and labels that differ.")
    elif r2 <= 0:
        output.note(f"This predicts the label no better than its mean does (R² {r2:.2f}): {advice}.")


def _predictions(
    sampler: Answerer, labels: dict[str, float], method: dict[str, Any]
) -> Iterator[dict[str, float]]:
    from lensq.client import Client

    if not isinstance(sampler, Client):
        yield from sampler.regressions.predictions(labels, **method)
        return
    # A server keeps nothing between calls, so it fits again for each page.
    users = sampler.users()
    while page := list(islice(users, limits.LIST_LENGTH)):
        yield sampler.solve(labels, top=0, predict=page, **method).predictions


def _write_predictions(path: str, pages: Iterator[dict[str, float]]) -> None:
    import pyarrow as pa

    from lensq.files import write_table

    schema = pa.schema({"user": pa.string(), "prediction": pa.float64()})
    tables = (pa.table([list(page), list(page.values())], schema=schema) for page in pages)
    rows = write_table(path, chain([schema.empty_table()], tables))
    output.note(f"Wrote {rows:,} predictions to {path}")


def _validation(answer: "Solution | Audience") -> str:
    figures = {"R²": answer.r2, "AUC": answer.auc}
    return "".join(f", {name} {value:.3f}" for name, value in figures.items() if value is not None)


def _print_solution(solution: "Solution") -> None:
    output.say(
        f"Rank {solution.rank}, description {solution.description}: {solution.labelled:,} users fitted, "
        f"{solution.unknown:,} labelled users unknown{_validation(solution)}"
    )
    if solution.intercept or solution.scaling != "none":
        output.say(
            f"Intercept {solution.intercept:.6g}, ridge {solution.ridge:.3g}, scaling {solution.scaling}"
        )
    for title, key, name, values in (
        ("Largest weights", "item", "weight", solution.weights),
        ("Entries", "item", "weight", solution.entries),
        ("Predictions", "user", "prediction", solution.predictions),
    ):
        if values:
            output.print_table(title, ({key: each, name: value} for each, value in values.items()))
    if solution.draws:
        output.print_table("Draws", ({"item": item} for item in solution.draws))


@command("audience", "lensq audience customers.csv -n 1000", "lensq audience --item 260 --json")
@click.argument("labels", type=FILE, required=False)
@flag("--item", help="Find the users most likely to want this item.")
@flag("-n", "--count", default=10, help="Return this many users.")
@reading
@backend.sampler
@flags.as_json
def audience(
    labels: str | None, item: str | None, count: int, reading: "ReadOptions", sampler: Answerer, as_json: bool
) -> None:
    """Find the users who are most like some others, or most likely to want an item.

    LABELS is a file with the columns user and value, or a plain list of users. The result is the other users
    with the highest predicted labels.
    """
    if (labels is None) == (item is None):
        raise click.UsageError("give a file of labels, or --item: one of the two")
    read = None if labels is None else _read_labels(labels, reading, listed=True)
    found = sampler.audience(read, count, item=item)
    if labels:
        _doubt(found.r2, "these ratings say little about it")
    if as_json:
        output.print_json(found)
    else:
        rows = ({"user": user, "score": score} for user, score in found.users.items())
        output.print_table(f"Description {found.description}{_validation(found)}", rows)


@command("spectrum", "lensq spectrum", "lensq spectrum --component 1 -n 5")
@flag("--component", type=int, help="Show this singular vector's top items, counting from 0.")
@count
@backend.sampler
@flags.as_json
def spectrum(component: int | None, count: int, sampler: Answerer, as_json: bool) -> None:
    """Show the ratings' largest singular values, or one singular vector's items."""
    if as_json:
        output.print_json(sampler.spectrum() if component is None else sampler.component(component, count))
    elif component is None:
        found = sampler.spectrum()
        rows = (
            {
                "component": index,
                "singular value": value,
                "share of ‖A‖²": (value / found.frobenius_norm) ** 2,
            }
            for index, value in enumerate(found.singular_values)
        )
        output.print_table(f"Description {found.description}", rows)
    else:
        vector = sampler.component(component, count)
        print_items(f"Component {vector.index}, singular value {vector.singular_value:.4g}", vector.items)


COMMANDS = (solve, audience, spectrum)
