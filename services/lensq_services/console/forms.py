"""Which fields the editor offers for a draft, and what each is called. Other keys are edited as TOML."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from lensq.toml_text import KeyPath
from lensq_services.console import fields as kinds
from lensq_services.console.drafts import Draft
from lensq_services.console.fields import Field, name_of

VARIANTS = "experiment", "variants"


class Action(NamedTuple):
    """What a kind of rule is called, and the values with which a new one starts."""

    label: str
    start: Mapping[str, object] = {}


ACTIONS = {
    "pin": Action("Pin", {"place": 1}),
    "boost": Action("Boost", {"factor": 1.5}),
    "never": Action("Never show"),
    "only": Action("Only show"),
    "max_per_tag": Action("Limit"),
}


class Group(NamedTuple):
    """Fields that stand together. Those with a `title` are folded away until they are used."""

    fields: Sequence[Field]
    title: str = ""


class Part(NamedTuple):
    """A table of the draft: the placement, a rule, the experiment or a variant. A rule has an `action`."""

    path: KeyPath
    groups: Sequence[Group]
    rules: Sequence["Part"] = ()
    variants: Sequence["Part"] = ()
    experiment: "Part | None" = None
    action: str | None = None

    @property
    def name(self) -> str:
        return f"part/{name_of(self.path)}"

    def parts(self) -> Iterator["Part"]:
        yield self
        for inner in (*self.rules, *self.variants, *filter(None, [self.experiment])):
            yield from inner.parts()

    def fields(self) -> Iterator[Field]:
        return (field for part in self.parts() for group in part.groups for field in group.fields)


_GOAL = Field(
    ("goal",),
    "What to show",
    kinds.CHOICE,
    choices={
        None: "The default",
        "next": "What the customer may want next",
        "taste": "What suits their overall taste",
        "again": "What they may buy again",
        "similar": "Alternatives to the page's product",
        "together": "What goes with the product or basket",
        "trending": "What is popular now",
    },
)
_YES_OR_NO = {None: "The default", True: "Yes", False: "No"}
_MORE_OPTIONS = (
    Field(("min_count",), "Fewest products", kinds.NUMBER, "A shorter row is left out of its page."),
    Field(("include_seen",), "Show what they already have", kinds.CHOICE, choices=_YES_OR_NO),
    Field(("rows_by",), "One row for each tag that begins", kinds.TEXT, "Such as category:"),
    Field(("rows",), "How many such rows", kinds.NUMBER),
    Field(("fatigue",), "Fade ignored products by", kinds.NUMBER, "0.8 takes a fifth off for each showing."),
    Field(("draws",), "Places left to chance", kinds.NUMBER, "These try out products that rank lower."),
    Field(("rerank",), "Use the learned order", kinds.CHOICE, choices=_YES_OR_NO),
    Field(("fields",), "Details for the storefront", kinds.WORDS, "Such as price, image, url"),
)
_FILTERS = (
    Field(("tags",), "With one of these tags", kinds.TAGS),
    Field(("all_tags",), "With all of these tags", kinds.TAGS),
    Field(("exclude_tags",), "Without these tags", kinds.TAGS),
    Field(("ranges",), "With a number in a range", kinds.RANGES),
)
_ITEM_SET = (
    Field(("items",), "These products", kinds.ITEMS, missing="Choose some products, tags or a range."),
    _FILTERS[0],
    _FILTERS[3],
)
_MORE_OF_ITEM_SET = (
    *_FILTERS[1:3],
    Field(("same",), "Sharing a tag with the page's product", kinds.TEXT, "Its beginning, such as category:"),
)
_CONDITIONS = (
    Field(("from",), "From", kinds.TIME),
    Field(("until",), "Until", kinds.TIME),
    Field(("when", "context"), "In one of these contexts", kinds.WORDS, "Such as country:DE, country:AT"),
    Field(("when", "exclude_context"), "Not in these contexts", kinds.WORDS),
    Field(("when", "about", "items"), "On the pages of these products", kinds.ITEMS),
    Field(("when", "about", "tags"), "On product pages with these tags", kinds.TAGS),
)
_PIN = (
    Field(("item",), "Product", kinds.ITEM, missing="Choose the product to pin."),
    Field(("place",), "Place", kinds.NUMBER, "1 is the first.", "Give its place in the row."),
)
_FACTOR = Field(
    ("factor",), "Factor", kinds.NUMBER, "Above 1 lifts them, and below 1 sinks them.", "Give a factor."
)
_SLOPE = (
    Field(("number",), "Grow with this number", kinds.TEXT, "Such as margin"),
    Field(("between",), "From no effect to the whole effect", kinds.ENDS),
)
_CAPS = Field((), "At most so many for each tag", kinds.CAPS, missing="Give a limit, such as brand: and 2.")
TRAFFIC = Field(
    ("traffic",), "Share of visitors, in %", kinds.PERCENT, "You can raise it later. Empty means all."
)
_EXPERIMENT = (
    Field(("name",), "Name of the experiment", kinds.TEXT, missing="Give the experiment a name."),
    Field(
        ("metric",),
        "Judge it by",
        kinds.CHOICE,
        choices={None: "How many visitors convert", "revenue": "Revenue for each visitor"},
    ),
    Field(("outcome",), "Events that count", kinds.WORDS, "Such as buy. Empty means any like."),
    TRAFFIC,
    Field(("window_days",), "Days to follow each visitor", kinds.NUMBER, "Empty means no end."),
    Field(("currency",), "Currency", kinds.TEXT, "Empty means that of most purchases."),
)
_COUNT = Field(("count",), "How many products", kinds.NUMBER)
_TITLE = Field(("title",), "Heading", kinds.TEXT)
_PUBLIC = Field(("public",), "Let visitors' browsers ask for it directly", kinds.SWITCH)
_SHARE = Field(("share",), "Share of the experiment, in %", kinds.PERCENT, missing="Give a share.")


def form_of(draft: Draft, *, shop: bool) -> Part:
    if shop:
        return Part((), [], _rules(draft, ()))
    experiment = None
    if isinstance(draft.get(("experiment",)), dict):
        tables = draft.get(VARIANTS)
        count = _COUNT._replace(help="0 shows nothing, which tests whether the row pays at all.")
        variants = [
            _options(draft, (*VARIANTS, name), [_SHARE, _GOAL, count], [_TITLE])
            for name in (tables if isinstance(tables, dict) else ())
        ]
        experiment = Part(("experiment",), [_group(_EXPERIMENT, ("experiment",))], variants=variants)
    return _options(draft, (), [_TITLE, _GOAL, _COUNT, _PUBLIC], [])._replace(experiment=experiment)


def _options(draft: Draft, path: KeyPath, first: list[Field], more: list[Field]) -> Part:
    groups = (
        _group(first, path),
        _group([*more, *_MORE_OPTIONS], path, "More options"),
        _group(_FILTERS, path, "Filters, which a request may replace"),
    )
    return Part(path, groups, _rules(draft, path))


def _rules(draft: Draft, path: KeyPath) -> list[Part]:
    tables = draft.get((*path, "rules"))
    listed = enumerate(tables if isinstance(tables, list) else ())
    return [_rule((*path, "rules", at), table) for at, table in listed if isinstance(table, dict)]


def _rule(path: KeyPath, table: dict[str, object]) -> Part:
    action = next((key for key in table if key in ACTIONS), "never")
    main, more = {
        "pin": (_PIN, ()),
        "boost": ((_FACTOR, *_ITEM_SET), (*_MORE_OF_ITEM_SET, *_SLOPE)),
        "max_per_tag": ((_CAPS,), ()),
    }.get(action, (_ITEM_SET, _MORE_OF_ITEM_SET))
    name = Field((*path, "name"), "Name of the rule", kinds.TEXT)
    groups = (
        Group([name, *_group(main, (*path, action)).fields]),
        _group(more, (*path, action), "More ways to choose the products"),
        _group(_CONDITIONS, path, "When it applies"),
    )
    return Part(path, [group for group in groups if group.fields], action=action)


def _group(fields: Sequence[Field], path: KeyPath, title: str = "") -> Group:
    return Group([field.under(*path) for field in fields], title)
