"""Reads and checks a placement's `[experiment]` table, and assigns users to its variants."""

import hashlib
import math
import re
import reprlib
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple, TypeAlias

from lensq import limits
from lensq.errors import InvalidInputError
from lensq.events.rules import check_id, type_name
from lensq.requests.checks import check_flag, check_ids
from lensq.toml_text import blaming, read_toml

# Checks the rest of a variant's table, given the table's path. What it returns is the variant's `options`.
ReadOptions: TypeAlias = Callable[[tuple[str, ...], dict[str, Any]], Any]

# So that three shares of 0.333 are accepted.
_SHARE_TOLERANCE = 0.0011
_LONGEST_WINDOW_DAYS = 365


class Variant(NamedTuple):
    """`options` are the variant's own, which go over the placement's."""

    name: str
    share: float
    options: Any
    stopped: bool = False


class Assignment(NamedTuple):
    """The variant whose options answer a request, and the one that the answer names. Either may be None."""

    served: Variant | None
    counted: Variant | None


class Experiment(NamedTuple):
    """The first variant is the control. `SETTINGS` explains the other fields."""

    name: str
    variants: tuple[Variant, ...]
    outcome: tuple[str, ...] = ()
    metric: Literal["conversion", "revenue"] = "conversion"
    currency: str | None = None
    rates: Mapping[str, float] = {}
    window_days: float | None = None
    traffic: float = 1.0

    @property
    def shares(self) -> dict[str, float]:
        return {each.name: each.share for each in self.variants}

    def assign(self, user: str | None, kept: str | None = None, forced: str | None = None) -> Assignment:
        """`kept` names the variant that the person was first shown, and `forced` one to look at."""
        if forced is not None:
            return Assignment(self._named(forced), None)
        if user is None or (kept is None and not self._admits(user)):
            return Assignment(None, None)
        variant = self.variant_of(user) if kept is None else self._named(kept)
        return Assignment(self.variants[0] if variant.stopped else variant, variant)

    def variant_of(self, user: str) -> Variant:
        point = self._point(user, b"")
        for variant in self.variants:
            if (point := point - variant.share) < 0:
                break
        return variant

    def continues(self, running: "Experiment") -> bool:
        """Whether this differs from `running` only in what may change while the counts go on."""
        return self._fixed() == running._fixed()

    def _fixed(self) -> object:
        variants = [each._replace(stopped=False) for each in self.variants]
        return self.name, variants, self.outcome, self.metric, self.window_days

    def _admits(self, user: str) -> bool:
        # A hash of its own, so that raising the traffic moves nobody to another variant.
        return self.traffic == 1 or self._point(user, b"traffic") < self.traffic

    def _point(self, user: str, purpose: bytes) -> float:
        # Changing this hash would move the users of every running experiment.
        digest = hashlib.blake2b(f"{self.name}\0{user}".encode(), digest_size=8, person=purpose).digest()
        return int.from_bytes(digest) / 2**64

    def _named(self, name: str) -> Variant:
        for variant in self.variants:
            if variant.name == name:
                return variant
        raise InvalidInputError(f"variant must be one of {', '.join(self.shares)}, not {reprlib.repr(name)}")


def experiment_in(source: str) -> Experiment | None:
    """The experiment of a saved placement. Its variants' options are left as the text has them."""
    table = read_toml(source).get("experiment")
    return None if table is None else parse_experiment(source, table, lambda _, options: options)


def parse_experiment(source: str, table: Any, read_options: ReadOptions) -> Experiment:
    """`table` is what `source` has under `[experiment]`. An error names the line at fault."""
    with blaming(source, "experiment"):
        if not isinstance(table, dict) or "name" not in table or not isinstance(table.get("variants"), dict):
            raise InvalidInputError("[experiment] needs a name, and tables such as [experiment.variants.a]")
    settings = {}
    for key, value in table.items():
        with blaming(source, "experiment", key):
            if key in SETTINGS:
                settings[key] = SETTINGS[key].check(value)
            elif key != "variants":
                raise InvalidInputError(
                    f"[experiment] takes name, outcome and variants, and also metric, currency, rates, "
                    f"window_days and traffic, but not {key}. Put options above [experiment], or in a variant"
                )
    experiment = Experiment(variants=_variants(source, table["variants"], read_options), **settings)
    with blaming(source, "experiment", "rates"):
        if experiment.rates and experiment.currency is None:
            raise InvalidInputError('rates needs the currency that they lead to, such as currency = "EUR"')
        if experiment.rates.get(experiment.currency or "", 1) != 1:
            raise InvalidInputError(f"rates cannot change {experiment.currency}, the experiment's currency")
    return experiment


def _variants(source: str, tables: dict[str, Any], read_options: ReadOptions) -> tuple[Variant, ...]:
    path = "experiment", "variants"
    variants = [_variant(source, name, table, read_options) for name, table in tables.items()]
    with blaming(source, *path):
        if not 2 <= len(variants) <= limits.VARIANTS:
            raise InvalidInputError(f"an experiment needs from 2 to {limits.VARIANTS} variants")
    with blaming(source, *path, variants[0].name, "stopped"):
        if variants[0].stopped:
            raise InvalidInputError(
                "the first variant is the control, and cannot be stopped. End the experiment instead"
            )
    total = math.fsum(variant.share for variant in variants)
    with blaming(source, *path, variants[-1].name, "share"):
        if abs(total - 1) > _SHARE_TOLERANCE:
            raise InvalidInputError(f"the shares of the variants must add up to 1, not {total:g}")
    return tuple(each._replace(share=each.share / total) for each in variants)


def _variant(source: str, name: str, table: Any, read_options: ReadOptions) -> Variant:
    path = "experiment", "variants", name
    with blaming(source, *path):
        check_id("a variant's name", name)
        if not isinstance(table, dict) or "share" not in table:
            raise InvalidInputError(f"variant {name!r} needs a share of the users, such as share = 0.5")
    options = dict(table)
    share, stopped = options.pop("share"), options.pop("stopped", False)
    with blaming(source, *path, "share"):
        if not isinstance(share, float) or not 0 < share < 1:
            raise InvalidInputError(f"share must be above 0 and below 1, not {reprlib.repr(share)}")
    with blaming(source, *path, "stopped"):
        check_flag("stopped", stopped)
    return Variant(name, share, read_options(path, options), stopped)


def _outcome(value: Any) -> tuple[str, ...]:
    return tuple(sorted(set(map(type_name, check_ids("outcome", value)))))


def _metric(value: Any) -> Any:
    if value not in ("conversion", "revenue"):
        raise InvalidInputError(f'metric must be "conversion" or "revenue", not {reprlib.repr(value)}')
    return value


def _currency(value: Any) -> str:
    if not isinstance(value, str) or not re.fullmatch("[A-Za-z]{3}", value):
        raise InvalidInputError(f"currency must be a code such as EUR, not {reprlib.repr(value)}")
    return value.upper()


def _rates(table: Any) -> dict[str, float]:
    if not isinstance(table, dict):
        raise InvalidInputError("rates must give a number for each currency, such as rates.USD = 0.92")
    return {_currency(code): _number(f"rates.{code}", rate, 1e-9, 1e9) for code, rate in table.items()}


def _number(name: str, value: Any, least: float, most: float) -> float:
    if type(value) not in (int, float) or not least <= value <= most:
        raise InvalidInputError(f"{name} must be from {least:g} to {most:g}, not {reprlib.repr(value)}")
    return float(value)


class Setting(NamedTuple):
    check: Callable[[Any], Any]
    meaning: str


# The keys of `[experiment]`. `make reference` writes their meanings into the manual.
SETTINGS = {
    "name": Setting(
        lambda value: check_id("name", value), "A new name splits the users anew, and starts from zero."
    ),
    "outcome": Setting(
        _outcome,
        "The event types that convert. By default any like does, as the description defines one when the "
        "experiment starts: three stars or more out of five, for example. Before the first refit, a like is "
        "any positive value.",
    ),
    "metric": Setting(_metric, 'What the conclusion goes by: `"conversion"`, the default, or `"revenue"`.'),
    "currency": Setting(_currency, "That of the report. By default it is the one that most lines have."),
    "rates": Setting(
        _rates,
        "What a unit of each other currency is worth in `currency`: `rates.USD = 0.92`. Money with no rate "
        "is left out.",
    ),
    "window_days": Setting(
        lambda value: _number("window_days", value, 0.01, _LONGEST_WINDOW_DAYS),
        "Only what a user does in this many days after their first showing counts, refunds included. It is "
        f"at most {_LONGEST_WINDOW_DAYS}. By default there is no end.",
    ),
    "traffic": Setting(
        lambda value: _number("traffic", value, 0, 1),
        "The share of users who take part, from 0 to 1, which is the default. The rest get the placement as "
        "it is, and are not counted.",
    ),
}
