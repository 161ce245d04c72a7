"""Which items the filters and rules leave, and how they boost them.

Each result is an array over the whole catalogue, and is cached. A cached one catches up with the items that
have changed when it is next used, so a change costs the same however many there are.
"""

import math
import threading
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from itertools import islice
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np

from lensq.linalg.arrays import Floats, Indices, Mask, with_room
from lensq.requests.options import Filters
from lensq.requests.rules import Facts, Gain, ItemSet, Pin, Rule
from lensq.search.eligibility import RARE, Boost, Eligible

if TYPE_CHECKING:
    from lensq.engine.catalogue import Catalogue

# Keeps the square of a score finite, however many boosts multiply it.
_MOST_GAIN = 1e30
# With more changed items than this, an array is quicker made anew than updated.
_FEW_CHANGES = 256
# A mask takes a byte for each item, and gains take eight.
_CACHED_MASKS, _CACHED_GAINS = 128, 16
_CACHED_LISTS = 256

# Whether an item must be in the set or outside it, and the set.
_Test = tuple[bool, ItemSet]
_Cached = TypeVar("_Cached", "_Sieve", "_Gains")


class RowRules(NamedTuple):
    """The rules that apply to one row, sorted by what they do.

    `tests` and `gains` are pairs of lists. The first holds on any page, and the second only on some. An
    array for both starts from the one for the first, which is nearly always cached.
    """

    applied: Sequence[Rule] = ()
    tests: tuple[Sequence[_Test], Sequence[_Test]] = (), ()
    gains: tuple[Sequence[Gain], Sequence[Gain]] = (), ()
    pins: Sequence[tuple[Rule, Pin]] = ()
    caps: Sequence[tuple[str, int]] = ()

    @classmethod
    def of(cls, rules: Sequence[Rule], about: Sequence[Facts]) -> "RowRules":
        applied, pins, caps = [], [], list[tuple[str, int]]()
        tests: tuple[list[_Test], list[_Test]] = [], []
        gains: tuple[list[Gain], list[Gain]] = [], []
        for rule in rules:
            items = rule.items.near(about)
            situational = rule.when is not None or items is not rule.items
            rule = rule if items is rule.items else rule._replace(items=items)
            applied.append(rule)
            if rule.action == "boost":
                gains[situational].append(Gain(items, rule.factor, rule.slope))
            elif rule.pin:
                pins.append((rule, rule.pin))
            elif rule.caps:
                caps += rule.caps
            else:
                tests[situational].append((rule.action == "only", items))
        return cls(applied, tests, gains, pins, caps)

    def forbidding(self, item: Facts) -> Rule | None:
        """The first rule that leaves the item out."""
        for rule in self.applied:
            if rule.action in ("only", "never") and rule.items.has(item) != (rule.action == "only"):
                return rule
        return None


def filter_test(filters: Filters) -> Callable[[Facts], str | None]:
    """Makes a function that names the first filter to leave an item out, if any does."""
    exclude, products = frozenset(filters["exclude"]), frozenset(filters["exclude_products"])
    allow = None if filters["allow"] is None else frozenset(filters["allow"])
    ranges = [
        (name, -math.inf if least is None else least, math.inf if most is None else most)
        for name, (least, most) in filters["ranges"].items()
    ]
    passes: dict[str, Callable[[Facts], bool]] = {
        "exclude": lambda item: item.names[0] not in exclude,
        "exclude_products": lambda item: products.isdisjoint(item.names),
        "allow": lambda item: allow is None or item.names[0] in allow,
        "tags": ItemSet(tags=frozenset(filters["tags"])).has,
        "all_tags": ItemSet(all_tags=frozenset(filters["all_tags"])).has,
        "exclude_tags": ItemSet(exclude_tags=frozenset(filters["exclude_tags"])).has,
        "ranges": ItemSet(ranges=tuple(ranges)).has,
    }
    return lambda item: next((name for name, test in passes.items() if not test(item)), None)


class _Sieve:
    """The items that are hidden, or fail one of the `tests`."""

    def __init__(self, catalogue: "Catalogue", tests: Sequence[_Test], base: "_Sieve | None") -> None:
        self.seen, self._tests = 0, tests
        blocked = (base.eligible if base else catalogue.visible).blocked
        blocked = self._blocked = blocked.copy()
        for wanted, items in tests[len(base._tests) if base else 0 :]:
            blocked |= ~_mask(catalogue, items) if wanted else _mask(catalogue, items)
        few = len(blocked) - np.count_nonzero(blocked) <= RARE * len(blocked)
        self.eligible: Eligible = Eligible(blocked, candidates=np.flatnonzero(~blocked) if few else None)

    def update(self, catalogue: "Catalogue", items: Iterable[int]) -> None:
        hidden, candidates = catalogue.visible.blocked, self.eligible.candidates
        self._blocked = with_room(self._blocked, len(hidden), True)
        for item in items:
            facts = catalogue.facts(item)
            blocked = hidden[item] or any(each.has(facts) != wanted for wanted, each in self._tests)
            self._blocked[item] = blocked
            # A candidate that is now blocked may stay listed, since the mask is checked too.
            if candidates is not None and not blocked:
                place = candidates.searchsorted(item)
                if item not in candidates[place : place + 1]:
                    candidates = np.insert(candidates, place, item)
        if candidates is not None and len(candidates) > math.ceil(2 * RARE * len(hidden)):
            candidates = None
        self.eligible = Eligible(self._blocked[: len(hidden)], candidates=candidates)


class _Gains:
    """The product of some boosts, for each item."""

    def __init__(self, catalogue: "Catalogue", boosts: Sequence[Gain], base: "_Gains | None") -> None:
        self.seen, self._boosts = 0, boosts
        size = len(catalogue.visible.blocked)
        self._gains: Floats = np.ones(size + size // 8 + 1)
        gains = self._gains[:size]
        if base:
            gains[:] = base.boost.gains
        for items, factor, slope in boosts[len(base._boosts) if base else 0 :]:
            chosen, factors = np.flatnonzero(_mask(catalogue, items)), np.array(factor)
            if slope:
                share = (catalogue.column(slope.number)[chosen] - slope.start) / (slope.end - slope.start)
                factors = 1 + (factor - 1) * np.nan_to_num(share.clip(0, 1))
            gains[chosen] = np.minimum(gains[chosen] * factors, _MOST_GAIN)
        self.boost: Boost = Boost(gains, float(gains.max(initial=1)))

    def update(self, catalogue: "Catalogue", items: Iterable[int]) -> None:
        size, most = len(catalogue.visible.blocked), self.boost.most
        self._gains = with_room(self._gains, size, 1)
        for item in items:
            facts, gain = catalogue.facts(item), 1.0
            for boost in self._boosts:
                gain = min(gain * boost.of(facts), _MOST_GAIN)
            self._gains[item], most = gain, max(most, gain)
        self.boost = Boost(self._gains[:size], most)


def _mask(catalogue: "Catalogue", items: ItemSet) -> Mask:
    """`ItemSet.has`, for every item."""
    size = len(catalogue.visible.blocked)

    def marked(lists: Iterable[Indices]) -> Mask:
        found = np.zeros(size, np.bool_)
        for indices in lists:
            found[indices] = True
        return found

    one_of = [[tag] for tag in items.all_tags] + [list(items.tags)] * bool(items.tags)
    if items.shared is not None:
        one_of.append(list(items.shared))
    masks = [marked(map(catalogue.members, tags)) for tags in one_of]
    if items.items:
        masks.append(marked(map(catalogue.named, items.items)))
    if items.exclude_tags:
        masks.append(~marked(map(catalogue.members, items.exclude_tags)))
    for name, least, most in items.ranges:
        values = catalogue.column(name)[:size]
        masks.append((values >= least) & (values <= most))
    found = masks.pop() if masks else np.ones(size, np.bool_)
    for mask in masks:
        found &= mask
    return found


class Selections:
    """A catalogue's cached arrays. `lock` is the one under which the catalogue changes."""

    def __init__(self, catalogue: "Catalogue", lock: threading.RLock) -> None:
        # How many changes of an item there have been. The journal has the last few.
        self.changes = 0
        self._catalogue, self._lock = catalogue, lock
        self._journal: deque[int] = deque(maxlen=_FEW_CHANGES)
        self._sorted: dict[tuple[int, ...], RowRules] = {}
        self._sieves: dict[Any, _Sieve] = {}
        self._gains: dict[Any, _Gains] = {}

    def note(self, changed: Sequence[int]) -> None:
        """Call it under the lock, with every item that is new or has changed."""
        self._journal.extend(changed[-_FEW_CHANGES:])
        self.changes += len(changed)

    def rules_on_page(self, rules: Sequence[Rule], about: Sequence[Facts]) -> RowRules:
        """Those of a plan's rules that apply to a page about these items."""
        rules = [
            rule
            for rule in rules
            if (about or rule.items.same is None)
            and (rule.when is None or rule.when.about is None or any(map(rule.when.about.has, about)))
        ]
        if about and any(rule.items.same for rule in rules):
            return RowRules.of(rules, about)
        # By identity, which is far quicker. The cached value keeps its rules, so their ids stay theirs.
        key = tuple(map(id, rules))
        if (found := self._sorted.get(key)) is None:
            if len(self._sorted) >= _CACHED_LISTS:
                self._sorted.clear()
            found = self._sorted[key] = RowRules.of(rules, ())
        return found

    def eligible(self, filters: Filters, rules: RowRules, tag: str | None = None) -> Eligible:
        """What the checked filters and the rules leave, among the items with `tag`. It excludes no ids.

        An id or a tag that the store has never met matches nothing.
        """
        catalogue, (tests, more_tests), (gains, more_gains) = self._catalogue, rules.tests, rules.gains
        if filters["tags"] or filters["all_tags"] or filters["exclude_tags"]:
            lists = (filters["tags"], filters["all_tags"], filters["exclude_tags"])
            # Unknown tags all mean the same, and must not fill the cache with a caller's text.
            known: Any = (frozenset(t if catalogue.has_tag(t) else "" for t in tags) for tags in lists)
            more_tests = [*more_tests, (True, ItemSet(frozenset(), *known))]
        if filters["boost"]:
            boosts = [(each, factor) for each, factor in filters["boost"].items() if catalogue.has_tag(each)]
            more_gains = [*more_gains, *(Gain(ItemSet(tags=frozenset([t])), factor) for t, factor in boosts)]
        eligible = catalogue.visible
        if tag is not None and len(catalogue.members(tag)) > RARE * len(eligible.blocked):
            more_tests, tag = [*more_tests, (True, ItemSet(tags=frozenset([tag])))], None
        if tests or more_tests or gains or more_gains:
            with self._lock:
                sieved = eligible = catalogue.visible
                if tests or more_tests:
                    sieved = self._cached(_Sieve, self._sieves, _CACHED_MASKS, tests, more_tests).eligible
                if gains or more_gains:
                    boost = self._cached(_Gains, self._gains, _CACHED_GAINS, gains, more_gains).boost
                else:
                    boost = eligible.boost
                eligible = Eligible(*sieved[:3], boost, eligible.products)
        if filters["allow"] is not None:
            eligible = eligible.only(catalogue.indices(filters["allow"]))
        if tag is not None:
            eligible = eligible.only(catalogue.members(tag))
        if filters["ranges"]:
            eligible = eligible.within(catalogue.ranges(filters["ranges"]))
        return eligible

    def _cached(
        self,
        kind: type[_Cached],
        cache: dict[Any, _Cached],
        most: int,
        first: Sequence[Any],
        rest: Sequence[Any],
    ) -> _Cached:
        key = *first, *rest
        found = cache.pop(key, None)
        if found is None or self.changes - found.seen > len(self._journal):
            found = kind(
                self._catalogue, key, self._cached(kind, cache, most, first, ()) if first and rest else None
            )
        elif found.seen < self.changes:
            found.update(self._catalogue, set(islice(reversed(self._journal), self.changes - found.seen)))
        found.seen, cache[key] = self.changes, found
        if len(cache) > most:
            del cache[next(iter(cache))]
        return found
