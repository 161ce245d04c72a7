"""Reads and checks a placement's `[experiment]` table, and assigns users to its variants."""

import hashlib
import math
import reprlib
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

from lensq import limits, requests
from lensq.errors import InvalidInputError
from lensq.events.rules import check_id, type_name
from lensq.toml_text import blaming, read_toml

# Checks the rest of a variant's table, given the table's path. What it returns is the variant's `options`.
ReadOptions: TypeAlias = Callable[[tuple[str, ...], dict[str, Any]], Any]

# So that three shares of 0.333 are accepted.
_SHARE_TOLERANCE = 0.0011


class Variant(NamedTuple):
    """`options` are the variant's own, which go over the placement's."""

    name: str
    share: float
    options: Any


class Experiment(NamedTuple):
    """The first variant is the control. `outcome` lists event types, and if it is empty any like counts."""

    name: str
    outcome: tuple[str, ...]
    variants: tuple[Variant, ...]

    def variant_of(self, user: str) -> Variant:
        # Changing this hash would move the users of every running experiment.
        digest = hashlib.blake2b(f"{self.name}\0{user}".encode(), digest_size=8).digest()
        point = int.from_bytes(digest) / 2**64
        for variant in self.variants:
            if (point := point - variant.share) < 0:
                break
        return variant


def experiment_in(source: str) -> Experiment | None:
    """The experiment of a saved placement. Its variants' options are left as the text has them."""
    table = read_toml(source).get("experiment")
    return None if table is None else parse_experiment(source, table, lambda _, options: options)


def parse_experiment(source: str, table: Any, read_options: ReadOptions) -> Experiment:
    """`table` is what `source` has under `[experiment]`. An error names the line at fault."""
    with blaming(source, "experiment"):
        if not isinstance(table, dict) or "name" not in table or not isinstance(table.get("variants"), dict):
            raise InvalidInputError("[experiment] needs a name, and tables such as [experiment.variants.a]")
    for key in table.keys() - {"name", "outcome", "variants"}:
        with blaming(source, "experiment", key):
            raise InvalidInputError(
                f"[experiment] takes name, outcome and variants, not {key}. "
                "Put options above [experiment], or in a variant"
            )
    with blaming(source, "experiment", "name"):
        name = check_id("name", table["name"])
    with blaming(source, "experiment", "outcome"):
        outcome = tuple(sorted(set(map(type_name, requests.check_ids("outcome", table.get("outcome", ()))))))
    variants = [_variant(source, key, each, read_options) for key, each in table["variants"].items()]
    with blaming(source, "experiment", "variants"):
        if not 2 <= len(variants) <= limits.VARIANTS:
            raise InvalidInputError(f"an experiment needs from 2 to {limits.VARIANTS} variants")
    total = math.fsum(variant.share for variant in variants)
    with blaming(source, "experiment", "variants", variants[-1].name, "share"):
        if abs(total - 1) > _SHARE_TOLERANCE:
            raise InvalidInputError(f"the shares of the variants must add up to 1, not {total:g}")
    return Experiment(name, outcome, tuple(each._replace(share=each.share / total) for each in variants))


def _variant(source: str, name: str, table: Any, read_options: ReadOptions) -> Variant:
    path = "experiment", "variants", name
    with blaming(source, *path):
        check_id("a variant's name", name)
        if not isinstance(table, dict) or "share" not in table:
            raise InvalidInputError(f"variant {name!r} needs a share of the users, such as share = 0.5")
    share = table.pop("share")
    with blaming(source, *path, "share"):
        if not isinstance(share, float) or not 0 < share < 1:
            raise InvalidInputError(f"share must be above 0 and below 1, not {reprlib.repr(share)}")
    return Variant(name, share, read_options(path, table))
