"""Commands that ask for recommendations."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from lensq.requests.options import Filters, RecommendOptions
from lensq_services.cli import backend, flags, output, placements
from lensq_services.cli.backend import Answerer
from lensq_services.cli.flags import FILE, command, flag, switch
from lensq_services.cli.options import request_flags
from lensq_services.reasons import in_words

if TYPE_CHECKING:
    from lensq.answers import Page, Recommendation, ScoredItem


count = flag("-n", "--count", default=10, help="Return this many items.")
row_count = flag(
    "-n", "--count", type=int, help="Return this many items. By default a placement says, or it is 10."
)


@flags.bundle(
    "history",
    flag(
        "--rated",
        metavar="ITEM[=VALUE]",
        multiple=True,
        help="Recommend to a visitor who has rated this item. With no value, they like it. You can "
        "repeat this flag.",
    ),
    switch("--in-order", help="Take the --rated items to go from the oldest to the newest."),
    switch("--anonymous", help="Recommend to a visitor who has rated nothing."),
)
def visitor(rated: Sequence[str], in_order: bool, anonymous: bool) -> list[dict[str, object]] | None:
    history = [_rating(text) | {"timestamp": None if in_order else 0} for text in rated]
    return history if rated or anonymous else None


@flags.bundle(
    "preview",
    flag(
        "--draft",
        metavar="[NAME=]FILE",
        multiple=True,
        help="Preview this unsaved file as a placement. By default NAME is the file's, without .toml. You "
        "can repeat this flag.",
    ),
    flag("--draft-rules", type=FILE, help="Preview this unsaved file as the shop's rules."),
    placements.at,
)
def previewing(draft: Sequence[str], draft_rules: str | None, at: str | None) -> dict[str, Any]:
    """The arguments of `Admin.preview`, or none if nothing is previewed."""
    named = (text.split("=", 1) if "=" in text else (Path(text).stem, text) for text in draft)
    drafts = {name: placements.read_text(file) for name, file in named}
    rules = None if draft_rules is None else placements.read_text(draft_rules)
    return {"drafts": drafts, "rules": rules, "at": at} if drafts or draft_rules or at else {}


@command(
    "recommend",
    "lensq recommend 42 -n 5 --explain 2",
    "lensq recommend 42 --about 260 --goal similar --why 1196",
    "lensq recommend 42 --draft home.toml --at 2027-01-06T12:00:00Z",
    "lensq recommend --all --output top.parquet",
    "lensq recommend --all --sample --probabilities --json > slates.jsonl",
    "lensq recommend --rated 260=5 --rated 1196 --tag Comedy --server 127.0.0.1:50051",
)
@click.argument("users", nargs=-1, metavar="[USER]...")
@switch("--all", "everyone", help="Recommend to every user who has a rating.")
@visitor
@row_count
@switch("--sample", help="Draw the items at random, in proportion to the square of the score.")
@switch("--algorithm3", help="Draw the items by Tang's Algorithm 3. This needs `refit --method modfkv`.")
@request_flags(RecommendOptions)
@previewing
@flag("--output", "path", type=FILE, help="Write a row for each item to this CSV or Parquet file.")
@switch("--answer-ids", help="With --output, add each answer's id, placement, experiment and variant.")
@backend.sampler
@flags.as_json
def recommend(
    users: Sequence[str],
    everyone: bool,
    history: Any,
    count: int | None,
    sample: bool,
    algorithm3: bool,
    options: Any,
    preview: dict[str, Any],
    path: str | None,
    answer_ids: bool,
    sampler: Answerer,
    as_json: bool,
) -> None:
    """Recommend items to each USER.

    With --json, it prints one line for each user.
    """
    askers = [bool(users), everyone, history is not None].count(True)
    if askers > 1 or not (askers or options.get("about")):
        raise click.UsageError("name some users, or give --all or --rated: one of the three")
    if sample or algorithm3:
        options["mode"] = "algorithm3" if algorithm3 else "draw"
    answers: Iterable[Recommendation]
    if preview:
        if everyone or len(users) > 1:
            raise click.UsageError("a preview is for one user")
        names = [options.pop("placement")] if "placement" in options else list(preview["drafts"])[:1]
        found = _preview(sampler, next(iter(users), None), names, count, history, preview, options)
        answers = (found.rows or found.left_out)[:1]
    elif not (users or everyone):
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

        rows = write_table(path, as_tables(answers, answer_ids, **options))
        output.note(f"Wrote {rows:,} recommendations to {path}")
        return
    for answer in answers:
        _print_recommendation(answer, as_json)


@command(
    "page",
    "lensq page ada again for-you aisles --field price",
    "lensq page --anonymous alternatives together --about tent-2 --why mat-5",
    "lensq page ada for-you --draft for-you.toml --at 2027-01-06T12:00:00Z --variant control",
)
@click.argument("names", nargs=-1, required=True, metavar="USER PLACEMENT...")
@visitor
@row_count
@request_flags(RecommendOptions, "placement")
@previewing
@backend.sampler
@flags.as_json
def page(
    names: Sequence[str],
    history: Any,
    count: int | None,
    options: Any,
    preview: dict[str, Any],
    sampler: Answerer,
    as_json: bool,
) -> None:
    """Print a page for USER, with a row for each PLACEMENT and no product twice.

    With --rated or --anonymous, leave out USER.
    """
    user, rows = (names[0], names[1:]) if history is None else (None, names)
    if not rows:
        raise click.UsageError("name a user and then some placements, or give --anonymous")
    if preview:
        found = _preview(sampler, user, rows, count, history, preview, options)
    else:
        found = sampler.page(user, rows, count, history=history, **options)
    if as_json:
        output.print_json(found)
        return
    for row in found.rows:
        heading = ", ".join(filter(None, (row.placement, row.title, row.tag)))
        print_items(f"{heading} ({_source(row)})", row.items)
        _print_why(row)
    for row in found.left_out:
        output.say(f"{row.placement} is left out, since it has too few items.")
        _print_why(row)


def _preview(
    sampler: Answerer,
    user: str | None,
    names: Sequence[str],
    count: int | None,
    history: Any,
    preview: dict[str, Any],
    options: Any,
) -> "Page":
    for name in preview["drafts"].keys() - set(names):
        raise click.UsageError(f"no row is called {name}. Say which the draft is for, with --draft NAME=FILE")
    return backend.admin_of(sampler).preview(user, names, count, history=history, **preview, **options)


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
    print_items(
        _source(answer) if answer.user is None else f"For {answer.user} ({_source(answer)})", answer.items
    )
    _print_why(answer)


def _source(answer: "Recommendation") -> str:
    description = "no description" if answer.description is None else f"description {answer.description}"
    return f"{answer.strategy}, {description}" + (f", variant {answer.variant}" if answer.variant else "")


def _print_why(answer: "Recommendation") -> None:
    for item, why in answer.why.items():
        shown = why.place is not None and why.place <= len(answer.items)
        output.say(f"{item} is {f'in place {why.place}' if shown else 'not shown'}: {why.reason}.")


def print_items(title: str, items: Sequence["ScoredItem"]) -> None:
    # The space keeps a field apart from a column of the same name.
    names = dict.fromkeys(name for each in items for name in each.fields)
    rows = (
        {
            "item": each.item,
            "title": each.title,
            "score": each.score,
            **{f"{name} ": _cell(each.fields.get(name)) for name in names},
            "pinned": each.pinned or None,
            "drawn": each.drawn or None,
            "probability": each.probability,
            "because": "; ".join(map(in_words, each.reasons)),
        }
        for each in items
    )
    output.print_table(title, rows)


def _cell(value: object) -> object:
    if isinstance(value, float):
        return int(value) if value.is_integer() else f"{value:.10g}"
    return ", ".join(value) if isinstance(value, list) else value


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


COMMANDS = (recommend, page, similar, ratings)
