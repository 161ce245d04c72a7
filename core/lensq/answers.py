"""What `Sampler` and `Client` take and return. Both have the same methods, so either serves a program."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, TypeAlias

from lensq.errors import InvalidInputError
from lensq.requests.options import Filters as Filters
from lensq.requests.options import Goal as Goal
from lensq.requests.options import Missing as Missing
from lensq.requests.options import Mode as Mode
from lensq.requests.options import RecommendOptions as RecommendOptions
from lensq.requests.options import SolveOptions as SolveOptions

if TYPE_CHECKING or find_spec("msgspec"):
    from msgspec import Struct
else:

    class Struct:
        """Where only lensq-client is installed, an answer is a frozen dataclass."""

        def __init_subclass__(cls, frozen: bool, omit_defaults: bool = False) -> None:
            # As in msgspec, each answer gets an empty dict or list of its own.
            for name in [name for name in cls.__annotations__ if getattr(cls, name, None) in ({}, [])]:
                setattr(cls, name, field(default_factory=type(getattr(cls, name))))
            dataclass(cls, frozen=frozen)


# Item → value, in no order. Or a list, oldest first, of ids or of {"item", "value", "timestamp"}.
History: TypeAlias = Mapping[str, float] | Sequence[str | Mapping[str, Any]]


class Reason(Struct, frozen=True):
    """A share of a score: what one `term` makes of one of the user's items.

    `item` is empty for a term that is the same for everyone.
    """

    item: str
    contribution: float
    title: str = ""
    term: str = "taste"


class ScoredItem(Struct, frozen=True, omit_defaults=True):
    """An item in an answer. With reasons, their contributions and `remainder` sum to `score`.

    `fields` has those of the numbers, texts and "tags" that were asked for and that the item has.
    """

    item: str
    score: float
    title: str = ""
    drawn: bool = False
    probability: float | None = None
    reasons: tuple[Reason, ...] = ()
    remainder: float | None = None
    pinned: bool = False
    fields: dict[str, Any] = {}

    def __hash__(self) -> int:
        return hash((self.item, self.score))


class Why(Struct, frozen=True):
    """An item's `place` from 1, which may be past the end of the answer, or None if something keeps it out.

    `reason` says so in words, and `rule` is the name of the rule that leaves it out or pins it, if any.
    """

    place: int | None
    reason: str
    rule: str | None = None


class Recommendation(Struct, frozen=True, omit_defaults=True):
    """`strategy` is top, draw, mixed, algorithm3, similar or popular. `description` is None before a fit.

    `id` names this one answer, and is left out when answers are compared. `title` is the placement's, and
    `tag` that of this row, if the placement has `rows_by`.
    """

    user: str | None
    items: list[ScoredItem]
    strategy: str
    description: int | None
    id: str = ""
    placement: str | None = None
    experiment: str | None = None
    variant: str | None = None
    title: str = ""
    tag: str | None = None
    why: dict[str, Why] = {}

    def shown(self, user: str | None = None) -> dict[str, Any]:
        """The event which says that this answer was shown. Name the `user` if the answer has none."""
        if (user := self.user if user is None else user) is None:
            raise InvalidInputError("user is needed, since this answer is for a history or an item")
        names = {"placement": self.placement, "experiment": self.experiment, "variant": self.variant}
        event = {"op": "shown", "user": user, "answer": self.id, "items": [each.item for each in self.items]}
        return event | {key: name for key, name in names.items() if name}

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Recommendation):
            return NotImplemented
        return all(
            getattr(self, name) == getattr(other, name)
            for name in Recommendation.__annotations__
            if name != "id"
        )

    def __ne__(self, other: object) -> bool:
        return not self == other


class Page(Struct, frozen=True):
    """The rows to show, in order. `left_out` has an empty answer for each placement under its `min_count`."""

    rows: list[Recommendation]
    left_out: list[Recommendation]

    def shown(self, user: str | None = None) -> list[dict[str, Any]]:
        """The events which say that this page was shown.

        A row that was left out has one too if it is in an experiment. Otherwise a variant whose rows are
        often short would lose those users, and seem to have better ones.
        """
        return [row.shown(user) for row in (*self.rows, *(row for row in self.left_out if row.experiment))]


class VariantReport(Struct, frozen=True, omit_defaults=True):
    """One variant's counts. `share` is the share of users that it asks for. A rate of no cases is None.

    `conversion` is `converted` over `users`. `lift` is its difference from the control's conversion, and
    `low` and `high` are the ends of its 95% confidence sequence. The control has none of these three.

    `revenue` is the plain mean for each user. `revenue_lift` is the difference from the control once revenue
    is capped and adjusted for earlier spending, and `capped` counts the users who were over the cap.
    """

    name: str
    share: float
    users: int
    converted: int
    answers: int
    click_rate: float | None
    conversion: float | None
    lift: float | None = None
    low: float | None = None
    high: float | None = None
    revenue: float | None = None
    revenue_lift: float | None = None
    revenue_low: float | None = None
    revenue_high: float | None = None
    capped: int = 0
    stopped: bool = False


class DayReport(Struct, frozen=True):
    """The answers that a placement showed on one day in UTC, those that were clicked, and what followed.

    `revenue` is what the clicked products then brought in. It is not a lift: some would have sold anyway.
    """

    date: str
    showings: int
    clicks: int
    revenue: float


class Report(Struct, frozen=True):
    """How a placement is doing. The first variant is the control. With no experiment there is one, "all".

    Attributes:
        outcome: What counts as a conversion, in words.
        conclusion: What the counts show, in one sentence.
        warnings: Reasons to doubt the counts.
        metric: What the conclusion goes by, "conversion" or "revenue".
        winner: The variant to keep, once one is proven.
        currency: That of all the money in the report. None if the purchases name none.
        revenue_cap: The most that one user's revenue counts for in a lift.
        notes: How the figures were reached, in sentences.
        together: The other placements that run the same experiment.
        days: The placement's recent days, oldest first, whatever experiments ran on them.
    """

    placement: str
    experiment: str | None
    ended: bool
    outcome: str
    variants: list[VariantReport]
    conclusion: str
    warnings: list[str]
    metric: str = "conversion"
    winner: str | None = None
    currency: str | None = None
    revenue_cap: float | None = None
    notes: tuple[str, ...] = ()
    together: tuple[str, ...] = ()
    days: tuple[DayReport, ...] = ()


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
    # On labels that the fit had not seen. None if there are too few, or all are the same.
    r2: float | None = None
    # Only for labels of 0 and 1.
    auc: float | None = None
    intercept: float = 0.0
    ridge: float = 0.0
    # "unit" if each row is scaled to length 1 before it meets the weights.
    scaling: str = "none"


class Audience(Struct, frozen=True):
    """Users with their predictions or scores, from the highest down. `r2` and `auc` are the regression's."""

    users: dict[str, float]
    description: int
    r2: float | None = None
    auc: float | None = None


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
    """A stored rating. `timestamp` is ISO 8601 in UTC. Only a `seen` item is kept out of recommendations."""

    item: str
    value: float
    timestamp: str
    title: str = ""
    seen: bool = True


class Item(Struct, frozen=True):
    """An item of the catalogue. `expires` is ISO 8601 in UTC. One that is not `listed` is only in ratings."""

    item: str
    title: str
    tags: list[str]
    numbers: dict[str, float]
    texts: dict[str, str]
    group: str
    hidden: bool
    available: bool
    expires: str | None
    listed: bool


class ItemPage(Struct, frozen=True):
    """`next_page_token` is empty on the last page."""

    items: list[Item]
    next_page_token: str = ""


class Names(Struct, frozen=True):
    """How many items have each tag, each number and each text, from the commonest down."""

    tags: dict[str, int]
    numbers: dict[str, int]
    texts: dict[str, int]


class Recorded(Struct, frozen=True):
    """`duplicate` says that the request id had been applied before, so this call changed nothing.

    `skipped` counts those of the `events` that changed no rating, since their type has no weight.
    """

    events: int
    duplicate: bool = False
    skipped: int = 0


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
    # Events that changed nothing because a newer one had come first, and those of a type that is not listed.
    late: int = 0
    skipped: int = 0
    # NDCG@10 on the ratings that came after the last description, of it and of the trending list.
    live_ndcg: float | None = None
    trending_ndcg: float | None = None
    # Why the refitter is holding back a newer description, if it is.
    refusal: str | None = None
    # What the active description takes the values of ratings to mean, such as "stars out of 5".
    likes: str | None = None
    # Events that applied, but perhaps not as they were meant: those with no type though types have weights,
    # those from ids such as "user 0" that often stand for none, and those with a field of the wrong form.
    untyped: int = 0
    placeholders: dict[str, int] = {}
    ignored: dict[str, int] = {}
    # Whether the active description has a reranker, and how it did or why there is none.
    reranker: str | None = None


class Finding(Struct, frozen=True):
    """A fault or a warning about a text. `path` leads to the key, as ("rules", 2, "pin", "place") does."""

    message: str
    line: int
    path: tuple[str | int, ...]


class Review(Struct, frozen=True):
    """`fault` is the first thing that keeps a text from being saved, if anything does."""

    fault: Finding | None
    warnings: list[Finding]


class SaveResult(Struct, frozen=True):
    """The new revision, and the names of the experiments that it started and ended."""

    revision: int
    warnings: list[Finding]
    started: str | None = None
    ended: str | None = None


class RuleStatus(Struct, frozen=True):
    """A saved rule. `state` is active, coming or over, by its `start` and `end` in ISO 8601.

    `placement` is None for a rule of the shop. `index` is the rule's place in its list, from 0. A
    `conditional` rule applies only in some contexts, or on pages about some items.
    """

    name: str
    action: str
    state: str
    placement: str | None
    variant: str | None
    index: int
    start: str | None
    end: str | None
    conditional: bool


class Document(Struct, frozen=True):
    """The TOML text of a placement, or of the shop's rules if `name` is None.

    `saved` is a time in ISO 8601, if it is known. `experiment` is the running one, and `ended` lists those
    before it. `fault` says why this release cannot read the text, if it cannot.
    """

    name: str | None
    revision: int
    saved: str | None
    text: str
    title: str = ""
    public: bool = False
    experiment: str | None = None
    ended: list[str] = []
    rules: list[RuleStatus] = []
    fault: str | None = None


class Revision(Struct, frozen=True):
    """One save of a document. `text` is None if it deleted the document."""

    revision: int
    saved: str | None
    text: str | None
