"""The options of a request. Each is declared here and in sampler.proto, under the same name.

Its check, its wire form and its flag all follow from the declaration. An option that is not given is None
if it may be, and otherwise the first choice, empty, false or zero, as in protobuf.
"""

from collections.abc import Mapping, Sequence
from functools import cache
from types import NoneType
from typing import Annotated, Any, Literal, NamedTuple, TypedDict, get_args, get_origin, get_type_hints

from lensq import limits

Mode = Literal["top", "draw", "algorithm3"]
Missing = Literal["ignore", "zero"]
Goal = Literal["next", "taste", "together", "trending", "similar", "again"]
# The least and the most, both included. None leaves that end open.
Range = tuple[float | None, float | None]

MOST_FACTOR = 1000


class About(NamedTuple):
    """`least` and `most` bound a number, or the values of a mapping, and `entries` the length of a list.

    `flag` is as the help shows it.
    """

    help: str
    flag: str | None = None
    least: int = 0
    most: int = limits.COUNT
    entries: int = limits.LIST_LENGTH


class Filters(TypedDict, total=False):
    """Which items are eligible, and their boosts and caps. Hidden items never are eligible."""

    exclude: Annotated[Sequence[str], About("Leave out this item.", "--exclude ITEM")]
    exclude_products: Annotated[
        Sequence[str], About("Leave out this item, and the rest of its group.", "--exclude-product ITEM")
    ]
    # An empty list allows nothing; None allows everything.
    allow: Annotated[Sequence[str] | None, About("Choose only among these items.", "--allow ITEM")]
    tags: Annotated[Sequence[str], About("Keep only items with one of these tags.", "--tag TAG")]
    all_tags: Annotated[Sequence[str], About("Keep only items with all these tags.", "--all-tags TAG")]
    exclude_tags: Annotated[Sequence[str], About("Leave out items with this tag.", "--exclude-tag TAG")]
    ranges: Annotated[
        Mapping[str, Range],
        About(
            "Keep only items whose number is in a range, such as stock=1: or price=10:50.",
            "--range NAME=MIN:MAX",
        ),
    ]
    boost: Annotated[
        Mapping[str, float],
        About("Multiply the scores of a tag's items by this factor.", "--boost TAG=FACTOR", most=MOST_FACTOR),
    ]
    max_per_tag: Annotated[
        Mapping[str, int],
        About("Allow at most N items for each tag with this prefix.", "--max-per-tag PREFIX=N", least=1),
    ]


class RecommendOptions(Filters, total=False):
    """How to choose among the eligible items."""

    placement: Annotated[str | None, About("Start from this placement's saved options.", "--placement NAME")]
    mode: Annotated[Mode, About("Top items, or draws.")]
    goal: Annotated[
        Goal,
        About(
            "Predict what comes next, overall taste, what completes a basket, what is trending, what is like "
            "the --about items, or what the user will have again.",
            "--goal",
        ),
    ]
    draws: Annotated[int, About("Fill this many of the last slots with random draws.", "--draws N")]
    new_share: Annotated[float, About("Draw a new item with this probability.", "--new-share P", most=1)]
    fatigue: Annotated[
        float | None,
        About(
            "Multiply a score by this for each recent showing that the user ignored.", "--fatigue F", most=1
        ),
    ]
    seed: Annotated[int | None, About("Makes the result repeat.", "--seed N", most=2**64 - 1)]
    probabilities: Annotated[bool, About("Give each draw's exact probability.", "--probabilities")]
    explain: Annotated[int, About("Give this many reasons for each item.", "--explain N")]
    include_seen: Annotated[bool, About("Allow items that the user has seen.", "--include-seen")]
    about: Annotated[
        Sequence[str],
        About("The page is about this item, as a product's is.", "--about ITEM", entries=limits.ABOUT),
    ]
    context: Annotated[
        Sequence[str],
        About("A tag of the moment, such as country:DE.", "--context TAG", entries=limits.CONTEXT_TAGS),
    ]
    fields: Annotated[
        Sequence[str],
        About("Give this number or text of each item, or its tags.", "--field NAME", entries=limits.FIELDS),
    ]
    why: Annotated[
        Sequence[str],
        About("Give this item's place, or say what keeps it out.", "--why ITEM", entries=limits.WHY),
    ]
    reorder: Annotated[
        Sequence[str] | None,
        About(
            "Rank this hit of a search, even if it is seen or unknown.",
            "--reorder ITEM",
            entries=limits.COUNT,
        ),
    ]
    variant: Annotated[str | None, About("Answer as this variant, outside the experiment.", "--variant NAME")]
    # None is true.
    rerank: Annotated[
        bool | None, About("Let the reranker reorder the best items, as by default.", "--rerank/--no-rerank")
    ]


class PlanOptions(RecommendOptions, total=False):
    """With those that only a placement's file can give."""

    count: Annotated[int | None, About("How many items a row has, unless the request says.")]
    min_count: Annotated[int, About("Leave out a row with fewer items.")]
    title: Annotated[str | None, About("The row's heading.")]
    rows_by: Annotated[str | None, About("Give a row for each of the user's best tags with this prefix.")]
    rows: Annotated[int, About("How many such rows.", least=1, most=limits.ROWS)]


# These belong to one request, so a placement cannot save them.
UNSAVED_OPTIONS = "placement", "about", "context", "why", "reorder", "variant"


class SolveOptions(TypedDict, total=False):
    """The options of a regression. `Sampler.solve` explains them."""

    auto: bool
    rank: int | None
    missing: Missing
    ridge: float
    top: int | None
    items: Sequence[str]
    draws: int
    seed: int | None
    predict: Sequence[str]


class Option(NamedTuple):
    """A declaration, taken apart. `shape` is Sequence, Mapping, Literal or None, and `kind` what it holds."""

    shape: Any
    kind: Any
    default: Any
    about: About


@cache
def declared(options: type) -> dict[str, Option]:
    hints = get_type_hints(options, include_extras=True)
    return {name: _option(*get_args(hint)) for name, hint in hints.items()}


def _option(hint: Any, about: About) -> Option:
    optional = NoneType in get_args(hint)
    hint = get_args(hint)[0] if optional else hint
    shape, held = get_origin(hint), get_args(hint)
    if shape is Literal:
        return Option(shape, held, held[0], about)
    empty = () if shape is Sequence else {} if shape is Mapping else hint()
    return Option(shape, held[-1] if held else hint, None if optional else empty, about)
