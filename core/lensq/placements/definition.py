"""Reads and checks the TOML file that defines a placement."""

import hashlib
import math
import reprlib
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

from lensq import limits, requests
from lensq.errors import InvalidInputError, LimitError
from lensq.events.rules import check_id, type_name

# So that three shares of 0.333 are accepted.
_SHARE_TOLERANCE = 0.0011


class Variant(NamedTuple):
    """`options` are the variant's own, which go over the placement's."""

    name: str
    share: float
    options: dict[str, Any]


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


class Placement(NamedTuple):
    options: dict[str, Any]
    experiment: Experiment | None

    @property
    def shares(self) -> dict[str, float]:
        """Each variant's share of the users. With no experiment, everyone is in one variant."""
        return (
            {each.name: each.share for each in self.experiment.variants} if self.experiment else {"all": 1.0}
        )


def parse(source: str) -> Placement:
    """An error names the line at fault."""
    if len(source) > limits.PLACEMENT_LENGTH:
        raise LimitError(f"the file has more than the limit of {limits.PLACEMENT_LENGTH} characters")
    try:
        table = tomllib.loads(source)
    except (ValueError, RecursionError) as error:
        reason = str(error).replace("end of document", f"line {len(source.splitlines())}")
        raise InvalidInputError(f"the file is not valid TOML: {reason}") from None
    described = table.pop("experiment", None)
    options = _options(source, (), table, {})
    return Placement(options, None if described is None else _experiment(source, described, options))


def _experiment(source: str, table: Any, shared: dict[str, Any]) -> Experiment:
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
    variants = [_variant(source, key, each, shared) for key, each in table["variants"].items()]
    with blaming(source, "experiment", "variants"):
        if not 2 <= len(variants) <= limits.VARIANTS:
            raise InvalidInputError(f"an experiment needs from 2 to {limits.VARIANTS} variants")
    total = math.fsum(variant.share for variant in variants)
    with blaming(source, "experiment", "variants", variants[-1].name, "share"):
        if abs(total - 1) > _SHARE_TOLERANCE:
            raise InvalidInputError(f"the shares of the variants must add up to 1, not {total:g}")
    return Experiment(name, outcome, tuple(each._replace(share=each.share / total) for each in variants))


def _variant(source: str, name: str, table: Any, shared: dict[str, Any]) -> Variant:
    path = "experiment", "variants", name
    with blaming(source, *path):
        check_id("a variant's name", name)
        if not isinstance(table, dict) or "share" not in table:
            raise InvalidInputError(f"variant {name!r} needs a share of the users, such as share = 0.5")
    share = table.pop("share")
    with blaming(source, *path, "share"):
        if not isinstance(share, float) or not 0 < share < 1:
            raise InvalidInputError(f"share must be above 0 and below 1, not {reprlib.repr(share)}")
    return Variant(name, share, _options(source, path, table, shared))


def _options(
    source: str, path: tuple[str, ...], table: dict[str, Any], shared: dict[str, Any]
) -> dict[str, Any]:
    options: dict[str, Any] = {}
    for name, value in table.items():
        with blaming(source, *path, name):
            if name in ("placement", "count"):
                raise InvalidInputError(f"{name} is given by each request, and cannot be saved")
            options |= requests.check_given({name: value})
    together = shared | options
    try:
        requests.check_plan(max(together.get("draws", 1), 1), together)
    except InvalidInputError as error:
        # A message begins with the name of the option at fault.
        name = str(error).split()[0]
        with blaming(source, *path, *([name] if name in options else [])):
            raise
    return options


@contextmanager
def blaming(source: str, *path: str) -> Iterator[None]:
    """Put the line that defines the key at `path` before the message of an error."""
    try:
        yield
    except InvalidInputError as error:
        raise type(error)(f"line {_line_of(source, path)}: {error}") from None


def _line_of(source: str, path: tuple[str, ...]) -> int:
    # tomllib keeps no positions. The key is on the last line that names it and that it is not defined before.
    lines = source.split("\n")
    for at in reversed(range(len(lines)) if path else ()):
        if path[-1] in lines[at]:
            with suppress(tomllib.TOMLDecodeError):
                if not _has(tomllib.loads("\n".join([*lines[:at], ""])), path):
                    return at + 1
    return _line_of(source, path[:-1]) if path else 1


def _has(table: Any, path: tuple[str, ...]) -> bool:
    return not path or (isinstance(table, Mapping) and path[0] in table and _has(table[path[0]], path[1:]))
