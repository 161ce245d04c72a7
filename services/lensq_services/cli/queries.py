"""Commands that ask for recommendations."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import click

from lensq.requests.options import Filters, RecommendOptions
from lensq_services.cli import backend, flags, output
from lensq_services.cli.backend import Answerer
from lensq_services.cli.flags import FILE, command, flag, switch
from lensq_services.cli.options import request_flags
from lensq_services.reasons import in_words

if TYPE_CHECKING:
    from lensq.answers import Recommendation, ScoredItem


count = flag("-n", "--count", default=10, help="Return this many items.")


@command(
    "recommend",
    "lensq recommend 42 -n 5 --explain 2",
    "lensq recommend --all --output top.parquet",
    "lensq recommend --all --sample --probabilities --json > slates.jsonl",
    "lensq recommend --rated 260=5 --rated 1196 --tag Comedy --server 127.0.0.1:50051",
)
@click.argument("users", nargs=-1, metavar="[USER]...")
@switch("--all", "everyone", help="Recommend to every user who has a rating.")
@flag(
    "--rated",
    metavar="ITEM[=VALUE]",
    multiple=True,
    help="Recommend to a visitor who has rated this item. With no value, they like it. You can "
    "repeat this flag.",
)
@switch("--in-order", help="Take the --rated items to go from the oldest to the newest.")
@count
@switch("--sample", help="Draw the items at random, in proportion to the square of the score.")
@switch("--algorithm3", help="Draw the items by Tang's Algorithm 3. This needs `refit --method modfkv`.")
@request_flags(RecommendOptions)
@flag("--output", "path", type=FILE, help="Write a row for each item to this CSV or Parquet file.")
@backend.sampler
@flags.as_json
def recommend(
    users: Sequence[str],
    everyone: bool,
    rated: Sequence[str],
    in_order: bool,
    count: int,
    sample: bool,
    algorithm3: bool,
    options: Any,
    path: str | None,
    sampler: Answerer,
    as_json: bool,
) -> None:
    """Recommend items to each USER.

    With --json, it prints one line for each user.
    """
    if [bool(users), everyone, bool(rated)].count(True) != 1:
        raise click.UsageError("name some users, or give --all or --rated: one of the three")
    if sample or algorithm3:
        options["mode"] = "algorithm3" if algorithm3 else "draw"
    answers: Iterable[Recommendation]
    if rated:
        history = [_rating(text) | {"timestamp": None if in_order else 0} for text in rated]
        answers = [sampler.recommend(None, count, history=history, **options)]
    elif len(users) == 1:
        # The common case does not wait for the writers' imports.
        answers = [sampler.recommend(users[0], count, **options)]
    else:
        from lensq.engine.bulk import answers_for

        answers = answers_for(sampler, users or sampler.users(), count, **options)
    if path:
        from lensq.engine.bulk import as_tables
        from lensq.files import write_table

        rows = write_table(path, as_tables(answers, probabilities=options.get("probabilities", False)))
        output.note(f"Wrote {rows:,} recommendations to {path}")
        return
    for answer in answers:
        _print_recommendation(answer, as_json)


def _rating(text: str) -> dict[str, object]:
    item, separator, value = text.rpartition("=")
    try:
        return {"item": item, "value": float(value)} if separator else {"item": text}
    except ValueError:
        raise click.UsageError(f"--rated takes ITEM or ITEM=VALUE with a number, not {text!r}") from None


def _print_recommendation(answer: "Recommendation", as_json: bool) -> None:
    if as_json:
        output.print_json(answer)
        return
    source = "no description" if answer.description is None else f"description {answer.description}"
    about = f"{answer.strategy}, {source}" + (f", variant {answer.variant}" if answer.variant else "")
    print_items(about if answer.user is None else f"For {answer.user} ({about})", answer.items)


def print_items(title: str, items: Sequence["ScoredItem"]) -> None:
    rows = (
        {
            "item": each.item,
            "title": each.title,
            "score": each.score,
            "drawn": each.drawn or None,
            "probability": each.probability,
            "because": "; ".join(map(in_words, each.reasons)),
        }
        for each in items
    )
    output.print_table(title, rows)


@command("similar", "lensq similar 260 -n 5")
@click.argument("item")
@count
@request_flags(Filters)
@backend.sampler
@flags.as_json
def similar(item: str, count: int, options: Filters, sampler: Answerer, as_json: bool) -> None:
    """List the items that are most like ITEM."""
    _print_recommendation(sampler.similar(item, count, **options), as_json)


@command("ratings", "lensq ratings 42 -n 20")
@click.argument("user")
@count
@backend.sampler
@flags.as_json
def ratings(user: str, count: int, sampler: Answerer, as_json: bool) -> None:
    """List a user's newest ratings."""
    found = sampler.ratings(user, count)
    if as_json:
        output.print_json({"user": user, "ratings": found})
    else:
        rows = ({"item": r.item, "title": r.title, "value": r.value, "timestamp": r.timestamp} for r in found)
        output.print_table(f"Ratings of {user}", rows)


COMMANDS = (recommend, similar, ratings)
