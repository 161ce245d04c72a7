"""The type map: what each type of event adds to a rating, and which types count as seen."""

import json
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from lensq.errors import InvalidInputError
from lensq.events.batch import Batch
from lensq.events.event import Op
from lensq.events.rules import check_id, check_value


@dataclass(frozen=True, slots=True, init=False)
class TypeMap:
    """`seen` names the types that stop an item from being recommended: all, unless it is given.

    A map with no weights is false, and changes no event.
    """

    weights: Mapping[str, float]
    seen: frozenset[str]
    # The seen types as they were given, if they were.
    chosen: frozenset[str] | None = field(compare=False)

    def __init__(self, weights: Mapping[str, float], seen: Collection[str] | None = None) -> None:
        checked = {check_id("a type's name", name): _check_weight(name, weights[name]) for name in weights}
        if isinstance(seen, str):
            raise InvalidInputError(f"the seen types must be a list of names, not the string {seen!r}")
        chosen = None if seen is None else frozenset(check_id("a seen type", name) for name in seen)
        seen = frozenset(checked) if chosen is None else chosen
        if unlisted := sorted(seen - checked.keys()):
            raise InvalidInputError(f"--seen-types names {unlisted[0]!r}, which --types does not list")
        object.__setattr__(self, "weights", checked)
        object.__setattr__(self, "seen", seen)
        object.__setattr__(self, "chosen", chosen)

    @classmethod
    def parse(cls, types: str, seen_types: str | None = None) -> "TypeMap":
        """Read the flags: `view=1,buy=4` and `buy`. Either may be `none`, and the second `all`."""
        weights: dict[str, float] = {}
        for entry in _entries(types):
            name, equals, weight = (part.strip() for part in entry.rpartition("="))
            if name in weights:
                raise InvalidInputError(f"--types lists {name!r} twice")
            try:
                weights[name] = float(weight if equals and name else "")
            except ValueError:
                raise InvalidInputError(f"--types must be like view=1,buy=4, but has {entry!r}") from None
        if seen_types == "all" and "all" not in weights:
            return cls(weights, weights)
        return cls(weights, None if seen_types is None else _entries(seen_types))

    @classmethod
    def from_json(cls, text: str | None) -> "TypeMap":
        return cls(**json.loads(text)) if text else cls({})

    def replacing(self, saved: "TypeMap") -> "TypeMap":
        """This map, with the saved choice of seen types if it makes none itself.

        A new type is seen only if all the saved ones are, or if none of those that are seen remains.
        """
        seen = saved.seen & self.weights.keys()
        if self.chosen is not None or saved.seen == saved.weights.keys() or (saved.seen and not seen):
            return self
        return TypeMap(self.weights, seen)

    def to_json(self) -> str:
        return json.dumps({"weights": self.weights, "seen": sorted(self.seen)})

    def __bool__(self) -> bool:
        return bool(self.weights)

    def __str__(self) -> str:
        weights = ",".join(f"{name}={weight:.15g}" for name, weight in self.weights.items())
        seen = ",".join(name for name in self.weights if name in self.seen)
        return f"--types {weights} --seen-types {seen or 'none'}" if self else "--types none"

    def apply(self, batch: Batch) -> tuple[Batch, int]:
        """The batch with each typed event made an add, and how many were skipped for an unlisted type.

        An event with no type, op or value says that something happened, and not that the rating is now 1.
        So it adds 1.
        """
        if self and batch.bare is not None:
            batch = replace(batch, ops=np.where(batch.bare, np.uint8(Op.ADD), batch.ops))
        if not self or batch.types is None:
            return batch, 0
        # One more entry at the end, where the -1 of an event with no type points.
        weights = np.array([*(self.weights.get(name, np.nan) for name in batch.type_names), 1.0])
        unseen = np.array([*(name not in self.seen for name in batch.type_names), False])
        types = np.where(batch.ops <= Op.ADD, batch.types, -1)
        weighed = replace(
            batch,
            ops=np.where(types >= 0, np.uint8(Op.ADD), batch.ops),
            values=batch.values * weights[types],
            unseen=unseen[types] if batch.unseen is None else unseen[types] | batch.unseen,
            dislikes=weights[types] < 0,
            types=None,
            weighed_types=batch.types,
            rejected=[
                letter for letter in batch.rejected if letter.type is None or letter.type in self.weights
            ],
        )
        skipped = np.isnan(weighed.values)
        count = int(skipped.sum()) + len(batch.rejected) - len(weighed.rejected)
        return (weighed.take(~skipped) if skipped.any() else weighed), count


def _entries(text: str) -> list[str]:
    return [] if text.strip() == "none" else [entry.strip() for entry in text.split(",")]


def _check_weight(name: str, weight: object) -> float:
    try:
        return check_value(weight)
    except InvalidInputError as error:
        raise type(error)(f"the weight of type {name!r}: {error}") from None
