"""Commands that ask for recommendations and regressions."""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import TYPE_CHECKING, Any

import click

from lensq import limits
from lensq.options import Filters, RecommendOptions
from lensq_services.cli import answerer, flags, output
from lensq_services.cli.answerer import Answerer
from lensq_services.cli.files import report_file
from lensq_services.cli.flags import FILE, command, flag, switch
from lensq_services.cli.options import request_flags
from lensq_services.cli.reading import reading

if TYPE_CHECKING:
    from lensq.answers import Recommendation, ScoredItem, Solution
    from lensq.files import ReadOptions

_USERS_AT_ONCE = 1000
_WEIGHTS_SHOWN = 20

count = flag("-n", "--count", default=10, help="How many items.")


@command(
    "recommend",
    "lensq recommend 42 -n 5 --explain 2",
    "lensq recommend --all --sample --probabilities --json > slates.jsonl",
    "lensq recommend --rated 260=5 --rated 1196 --tag Comedy --server 127.0.0.1:50051",
)
@click.argument("users", nargs=-1, metavar="[USER]...")
@switch("--all", "everyone", help="For every user with a rating.")
@flag("--rated", metavar="ITEM[=VALUE]", multiple=True, help="For a visitor with these ratings. Repeatable.")
@count
@switch("--sample", help="Draw the items, in proportion to score².")
@switch("--algorithm3", help="Draw them by Tang's Algorithm 3. Needs `refit --method modfkv`.")
@request_flags(RecommendOptions)
@answerer.sampler
@flags.as_json
def recommend(
    users: Sequence[str],
    everyone: bool,
    rated: Sequence[str],
    count: int,
    sample: bool,
    algorithm3: bool,
    options: Any,
    sampler: Answerer,
    as_json: bool,
) -> None:
    """The best items for each user, or draws.

    With --json, it prints one line for each user.
    """
    if [bool(users), everyone, bool(rated)].count(True) != 1:
        raise click.UsageError("name some users, or give --all or --rated: one of the three")
    options["mode"] = "algorithm3" if algorithm3 else "draw" if sample else "top"
    if rated:
        _print_recommendation(
            sampler.recommend(None, count, history=dict(map(_rating, rated)), **options), as_json
        )
        return
    waiting: Iterator[str] = sampler.users() if everyone else iter(users)
    at_once = max(1, min(_USERS_AT_ONCE, limits.LIST_LENGTH // max(1, count * (1 + options["explain"]))))
    while some := list(islice(waiting, at_once)):
        for answer in sampler.recommend_many(some, count, **options):
            _print_recommendation(answer, as_json)


def _rating(text: str) -> tuple[str, float]:
    item, separator, value = text.rpartition("=")
    try:
        return (item, float(value)) if separator else (text, 1.0)
    except ValueError:
        raise click.UsageError(f"--rated takes ITEM or ITEM=VALUE with a number, not {text!r}") from None


def _print_recommendation(answer: "Recommendation", as_json: bool) -> None:
    if as_json:
        output.print_json(answer)
        return
    source = "no description" if answer.description is None else f"description {answer.description}"
    about = f"{answer.strategy}, {source}"
    print_items(about if answer.user is None else f"For {answer.user} ({about})", answer.items)


def print_items(title: str, items: Sequence["ScoredItem"]) -> None:
    rows = (
        {
            "item": each.item,
            "title": each.title,
            "score": each.score,
            "drawn": each.drawn or None,
            "probability": each.probability,
            "because of": "; ".join(reason.title or reason.item for reason in each.reasons),
        }
        for each in items
    )
    output.print_table(title, rows)


@command("similar", "lensq similar 260 -n 5")
@click.argument("item")
@count
@request_flags(Filters)
@answerer.sampler
@flags.as_json
def similar(item: str, count: int, options: Filters, sampler: Answerer, as_json: bool) -> None:
    """The items most like one item."""
    _print_recommendation(sampler.similar(item, count, **options), as_json)


@command("solve", "lensq solve spend.csv --rank 10", "lensq solve spend.csv --ridge 5 --predict 42 --json")
@click.argument("labels", type=FILE)
@flag("--rank", type=int, help="How many singular vectors to use.  [default: all that are stored]")
@flag(
    "--missing",
    type=click.Choice(["ignore", "zero"]),
    default="ignore",
    help="How to treat unlabelled users.",
)
@flag("--ridge", default=0.0, help="The penalty on the weights' squared norm.")
@flag(
    "--top", type=int, help=f"How many of the largest weights.  [default: {_WEIGHTS_SHOWN}; all with --json]"
)
@flag("--entry", "items", metavar="ITEM", multiple=True, help="Also give this item's weight. Repeatable.")
@flag("--draws", default=0, help="Draw this many items, in proportion to weight².")
@flags.seed
@flag("--predict", metavar="USER", multiple=True, help="Predict this user's label. Repeatable.")
@reading
@answerer.sampler
@flags.as_json
def solve(
    labels: str, top: int | None, reading: "ReadOptions", sampler: Answerer, as_json: bool, **options: Any
) -> None:
    """Regress users' labels on their ratings.

    LABELS is a file of user,value. The result is a weight for each item.
    """
    from lensq.files import read_labels

    with output.progress() as progress:
        read = read_labels(labels, reading, progress=progress, reported=report_file)
    solution = sampler.solve(read, top=_WEIGHTS_SHOWN if top is None and not as_json else top, **options)
    if solution.rank < (options["rank"] or 0):
        output.note(
            f"Used rank {solution.rank}, all that is stored. `lensq refit --linear-rank` may give more."
        )
    if as_json:
        output.print_json(solution)
    else:
        _print_solution(solution)


def _print_solution(solution: "Solution") -> None:
    output.say(
        f"Rank {solution.rank}, description {solution.description}: {solution.labelled:,} users fitted, "
        f"{solution.unknown:,} labelled users unknown"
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


@command("spectrum", "lensq spectrum", "lensq spectrum --component 1 -n 5")
@flag("--component", type=int, help="Show this singular vector's top items, counting from 0.")
@count
@answerer.sampler
@flags.as_json
def spectrum(component: int | None, count: int, sampler: Answerer, as_json: bool) -> None:
    """The top singular values, or one component's top items."""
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


@command("ratings", "lensq ratings 42 -n 20")
@click.argument("user")
@count
@answerer.sampler
@flags.as_json
def ratings(user: str, count: int, sampler: Answerer, as_json: bool) -> None:
    """A user's newest ratings."""
    found = sampler.ratings(user, count)
    if as_json:
        output.print_json({"user": user, "ratings": found})
    else:
        rows = ({"item": r.item, "title": r.title, "value": r.value, "timestamp": r.timestamp} for r in found)
        output.print_table(f"Ratings of {user}", rows)


COMMANDS = (recommend, similar, solve, spectrum, ratings)
