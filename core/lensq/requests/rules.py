"""Rules, as frozen values. Every rule that applies to a row holds, and no option replaces one."""

import math
from collections.abc import Callable, Collection, Sequence
from typing import Literal, NamedTuple, TypeAlias

Action: TypeAlias = Literal["only", "never", "boost", "pin", "max_per_tag"]
Tags: TypeAlias = frozenset[str]

NO_TAGS: Tags = frozenset()


class Facts(NamedTuple):
    """What a rule can know of an item. `names` has its id and its group's name. A missing number is NaN."""

    names: Sequence[str]
    tags: Collection[str] = ()
    number: Callable[[str], float] = lambda name: math.nan


class ItemSet(NamedTuple):
    """The items that meet all of these conditions. One that is empty or None is met by any item.

    Attributes:
        items: Ids, or names of groups.
        ranges: The name of a number, with its least and its most value. An item without the number fails.
        same: A prefix of tags. `near` turns it into `shared`.
        shared: The item must have one of these tags. If there is none, no item has.
    """

    items: frozenset[str] = frozenset()
    tags: Tags = NO_TAGS
    all_tags: Tags = NO_TAGS
    exclude_tags: Tags = NO_TAGS
    ranges: tuple[tuple[str, float, float], ...] = ()
    same: str | None = None
    shared: Tags | None = None

    def has(self, item: Facts) -> bool:
        tags = item.tags
        if self.tags and self.tags.isdisjoint(tags):
            return False
        if self.items and self.items.isdisjoint(item.names):
            return False
        if self.shared is not None and self.shared.isdisjoint(tags):
            return False
        if not (self.all_tags.issubset(tags) and self.exclude_tags.isdisjoint(tags)):
            return False
        return all(least <= item.number(name) <= most for name, least, most in self.ranges)

    def near(self, about: Sequence[Facts]) -> "ItemSet":
        """The set on a page about these items."""
        if self.same is None:
            return self
        shared = frozenset(tag for item in about for tag in item.tags if tag.startswith(self.same))
        return self._replace(same=None, shared=shared)


class Slope(NamedTuple):
    """A boost has no effect where the `number` is `start`, and its whole effect where it is `end`."""

    number: str
    start: float
    end: float


class Gain(NamedTuple):
    """Multiplies the positive scores of some items."""

    items: ItemSet
    factor: float
    slope: Slope | None = None

    def of(self, item: Facts) -> float:
        if not self.items.has(item):
            return 1.0
        if self.slope is None:
            return self.factor
        number, start, end = self.slope
        share = (item.number(number) - start) / (end - start)
        return 1.0 if math.isnan(share) else 1 + (self.factor - 1) * min(max(share, 0.0), 1.0)


class Pin(NamedTuple):
    """`item` is an id or a group's name, and `place` counts from 1."""

    item: str
    place: int


class Condition(NamedTuple):
    """The context needs one, all and none of these tags, and one item of `about` must be in the set."""

    context: Tags = NO_TAGS
    all_context: Tags = NO_TAGS
    exclude_context: Tags = NO_TAGS
    about: ItemSet | None = None

    def admits(self, context: Tags) -> bool:
        wanted = not (self.context and self.context.isdisjoint(context))
        return wanted and self.all_context <= context and self.exclude_context.isdisjoint(context)


class Rule(NamedTuple):
    """One action, from the time `start` until just before `end`.

    Attributes:
        items: Those of `only`, `never` or `boost`.
        caps: For `max_per_tag`, each prefix with the most items that may share a tag.
    """

    name: str
    action: Action
    items: ItemSet = ItemSet()
    factor: float = 1.0
    slope: Slope | None = None
    pin: Pin | None = None
    caps: tuple[tuple[str, int], ...] = ()
    when: Condition | None = None
    start: float = -math.inf
    end: float = math.inf

    def touches(self, item: Facts) -> bool:
        """Whether it can leave the item out, move it or limit it, on some page."""
        if self.pin:
            return self.pin.item in item.names
        if self.caps:
            return any(tag.startswith(prefix) for tag in item.tags for prefix, _ in self.caps)
        if self.action == "only":
            return self.items.same is not None or not self.items.has(item)
        items = self.items.near([item])
        return Gain(items, self.factor, self.slope).of(item) != 1 if self.slope else items.has(item)


def in_force(rules: Sequence[Rule], context: Tags, time: int) -> tuple[Rule, ...]:
    """Whether a rule also fits the items that the page is about is left to the engine, which knows them."""
    return tuple([r for r in rules if r.start <= time < r.end and (r.when is None or r.when.admits(context))])
