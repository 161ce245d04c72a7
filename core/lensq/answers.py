"""What `Sampler` and `Client` take and return. Both have the same methods, so either serves a program."""

from collections.abc import Sequence
from typing import Literal, TypedDict

from msgspec import Struct

Mode = Literal["top", "draw", "algorithm3"]
Missing = Literal["ignore", "zero"]


class Filters(TypedDict, total=False):
    """Which items are eligible. Hidden items never are."""

    exclude: Sequence[str]
    # Only these. An empty list allows nothing; None allows everything.
    allow: Sequence[str] | None
    # Only items with at least one of these tags.
    tags: Sequence[str]
    exclude_tags: Sequence[str]


class RecommendOptions(Filters, total=False):
    """How to choose among the eligible items."""

    mode: Mode
    # With mode "top": how many of the last slots are draws.
    draws: int
    seed: int | None
    # Give each draw's exact probability, at the cost of a scan.
    probabilities: bool
    # How many of the user's own items to name as reasons for each item.
    explain: int
    include_seen: bool


class Reason(Struct, frozen=True):
    """One of the user's own items, and its share of a score."""

    item: str
    contribution: float
    title: str = ""


class ScoredItem(Struct, frozen=True, omit_defaults=True):
    """An item in an answer. With reasons, their contributions and `remainder` sum to `score`."""

    item: str
    score: float
    title: str = ""
    drawn: bool = False
    probability: float | None = None
    reasons: tuple[Reason, ...] = ()
    remainder: float | None = None


class Recommendation(Struct, frozen=True):
    """`strategy` is top, draw, mixed, algorithm3, similar or popular. `description` is None before a fit."""

    user: str | None
    items: list[ScoredItem]
    strategy: str
    description: int | None


class Solution(Struct, frozen=True):
    """A regression. `weights` is ordered by magnitude; `entries` and `predictions` are those asked for."""

    weights: dict[str, float]
    entries: dict[str, float]
    draws: list[str]
    predictions: dict[str, float]
    norm: float
    rank: int
    labelled: int
    # Labelled users with no stored rating, who cannot inform the fit.
    unknown: int
    description: int


class Spectrum(Struct, frozen=True):
    singular_values: list[float]
    frobenius_norm: float
    description: int


class Component(Struct, frozen=True):
    """A right singular vector's largest entries. `index` counts from 0."""

    index: int
    singular_value: float
    items: list[ScoredItem]
    description: int


class Approximation(Struct, frozen=True):
    """Entries of one user's row in the low-rank approximation."""

    user: str
    entries: dict[str, float]
    description: int


class Rating(Struct, frozen=True):
    """A stored rating. `timestamp` is ISO 8601 in UTC."""

    item: str
    value: float
    timestamp: str
    title: str = ""


class Recorded(Struct, frozen=True):
    """`duplicate` says that the request id had been applied before, so this call changed nothing."""

    events: int
    duplicate: bool = False


class Status(Struct, frozen=True):
    """`users` and `items` count those with a rating. `events` counts all that were ever applied."""

    users: int
    items: int
    ratings: int
    rejected: int
    events: int
    description: int | None
    description_age_seconds: float | None
    events_since_refit: int
    pinned: bool
