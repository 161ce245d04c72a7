"""Reads and checks the TOML text of a placement, or of the shop's rules."""

from collections.abc import Iterator
from types import MappingProxyType
from typing import Any, NamedTuple

from lensq.errors import InvalidInputError, StoreError
from lensq.experiments.definition import Experiment, parse_experiment
from lensq.placements.rule_tables import parse_rules
from lensq.requests.checks import check_flag, check_options
from lensq.requests.options import UNSAVED_OPTIONS, PlanOptions
from lensq.requests.rules import Rule
from lensq.requests.values import Choices, ClashError, settle
from lensq.store.documents import SHOP, StoredText
from lensq.toml_text import KeyPath, blaming, read_toml

# The version of the texts' language, which is stored with each. Release 0.3 wrote version 1.
FORMAT = 2


class Layer(NamedTuple):
    """What a placement or a variant says. A later layer's choices replace these, and its rules add up."""

    choices: Choices = MappingProxyType({})
    rules: tuple[Rule, ...] = ()


class Placement(NamedTuple):
    """The shop's rules are one too, with rules alone. The `options` of each variant are a `Layer`."""

    own: Layer = Layer()
    experiment: Experiment | None = None
    public: bool = False

    def layers(self) -> Iterator[tuple[KeyPath, Layer]]:
        """Its own layer and those of its variants, each with its path in the text."""
        yield (), self.own
        for variant in self.experiment.variants if self.experiment else ():
            yield ("experiment", "variants", variant.name), variant.options


def parse(source: str) -> Placement:
    """An error names the line at fault."""
    table = read_toml(source)
    described = table.pop("experiment", None)
    with blaming(source, "public"):
        public = check_flag("public", table.pop("public", False))
    own = _layer(source, (), table, {})
    if described is None:
        return Placement(own, None, public)
    experiment = parse_experiment(
        source, described, lambda path, rest: _layer(source, path, rest, own.choices)
    )
    return Placement(own, experiment, public)


def parse_document(name: str, source: str) -> Placement:
    if name != SHOP:
        return parse(source)
    table = read_toml(source)
    for key in table:
        with blaming(source, key):
            if key != "rules":
                raise InvalidInputError(f"the shop's file has only [[rules]]. Save {key} in a placement")
    return Placement(_layer(source, (), table, {}))


def load(stored: StoredText) -> Placement:
    """A document as it was saved, by this release or any other."""
    try:
        if stored.format > FORMAT:
            raise InvalidInputError(f"its format is {stored.format}, and this release reads up to {FORMAT}")
        return parse_document(stored.name, stored.source or "")
    except InvalidInputError as error:
        raise StoreError(
            f"{in_words(stored.name)} was saved by a later release of lensq. Upgrade this one, or save it "
            f"again. It cannot be read here: {error}"
        ) from None


def in_words(name: str) -> str:
    return "the shop's list of rules" if name == SHOP else f"placement {name!r}"


def _layer(source: str, path: KeyPath, table: dict[str, Any], shared: Choices) -> Layer:
    rules = parse_rules(source, (*path, "rules"), table.pop("rules", []))
    choices: dict[str, Any] = {}
    for name, value in table.items():
        with blaming(source, *path, name):
            if name in UNSAVED_OPTIONS:
                raise InvalidInputError(f"{name} is given by each request, and cannot be saved")
            if name == "public":
                raise InvalidInputError("public is the same for every variant. Put it at the top of the file")
            choices |= check_options({name: value}, PlanOptions)
    together = {**shared, **choices}
    with blaming(source, *path, "rows"):
        if together.get("rows", 1) > 1 and "rows_by" not in together:
            raise InvalidInputError('rows needs rows_by, a prefix of tags such as rows_by = "category:"')
    with blaming(source, *path, "min_count"):
        if 0 < choices.get("count", 0) < choices.get("min_count", 0):
            raise InvalidInputError(f"min_count must be at most count, which is {choices['count']}")
    # A count from another layer only cuts the draws short.
    count = choices.get("count") if "draws" in choices else None
    try:
        settle(None, together | {"count": count or together.get("draws") or 1})
    except InvalidInputError as error:
        own = [error.option] if isinstance(error, ClashError) and error.option in choices else []
        with blaming(source, *path, *own):
            raise
    return Layer(choices, rules)
