"""Says where an item stands in a row, or what keeps it out."""

from collections.abc import Mapping, Sequence
from functools import partial

from lensq import limits
from lensq.answers import Why
from lensq.engine.catalogue import Catalogue
from lensq.engine.filling import Contest, Filled
from lensq.engine.selections import filter_test
from lensq.linalg.arrays import Indices
from lensq.requests.rules import Facts


class Inquiry:
    """About one filled row. `bans` maps a reason to the items and products that it leaves out."""

    def __init__(
        self, catalogue: Catalogue, contest: Contest, filled: Filled, bans: Mapping[str, Indices]
    ) -> None:
        self._catalogue, self._contest, self._filled = catalogue, contest, filled
        self._failed_filter = filter_test(contest.plan.options)
        self._bans = {reason: set(banned.tolist()) for reason, banned in bans.items()}

    def answers(self, ids: Sequence[str]) -> dict[str, Why]:
        """A group's name gets the answer of the member that came nearest to being shown."""
        size = len(self._contest.eligible.blocked)
        members = {name: [i for i in self._catalogue.described(name).tolist() if i < size] for name in ids}
        places = self._places([item for each in members.values() for item in each])
        shown = {each.item: place for place, each in enumerate(self._filled.items, 1)}
        retired = self._catalogue.numbering.retired([name for name, each in members.items() if not each])
        found = {name: self._answer(name, members[name], shown.get(name), places) for name in ids}
        return found | {name: Why(None, f"it is {reason}") for name, reason in retired.items()}

    def _places(self, wanted: Sequence[int]) -> dict[int, int]:
        """The row's items, and those that would follow, until each wanted one is placed or ruled out."""
        indices, slate, taste = self._filled.indices, self._filled.slate, self._filled.taste
        if slate is not None and taste is not None and self._contest.plan.count:
            waiting = list(filter(self._contest.eligible.has, wanted))
            top, size = partial(self._contest.scoring.ranker.top, taste), len(slate)
            while size < limits.COUNT and (waiting := list(filter(slate.admits, waiting))):
                slate.extend(top, size := min(4 * size + 64, limits.COUNT))
            indices = [*indices, *list(slate.scores)[len(indices) :]]
        return {item: place for place, item in enumerate(indices, 1)}

    def _answer(self, name: str, members: Sequence[int], place: int | None, places: Mapping[int, int]) -> Why:
        items = self._filled.items
        place = place or min((places[item] for item in members if item in places), default=None)
        if place is not None and place > len(items):
            return Why(place, f"it comes in place {place}, and the row has {len(items)}")
        if place is not None and items[place - 1].pinned:
            index = self._filled.indices[place - 1]
            names = self._catalogue.facts(index).names if index >= 0 else [name]
            rule = next((rule.name for rule, pin in self._contest.rules.pins if pin.item in names), None)
            return Why(place, f'the rule "{rule}" pins it', rule)
        if place is not None:
            return Why(place, "it was drawn" if items[place - 1].drawn else "it is shown")
        if not members:
            hits = self._contest.plan.options["reorder"] or ()
            forbidden = self._forbidden(Facts([name])) if name in hits else None
            return forbidden or Why(None, "the catalogue has no such item")
        return max(map(self._obstacle, members), key=lambda found: found[0])[1]

    def _obstacle(self, item: int) -> tuple[int, Why]:
        """What keeps the item out, and how many steps it had passed by then."""
        catalogue, contest, slate = self._catalogue, self._contest, self._filled.slate
        if hidden := catalogue.why_hidden(item):
            return 0, Why(None, f"it is {hidden}")
        if forbidden := self._forbidden(catalogue.facts(item)):
            return 1, forbidden
        for reason, banned in self._bans.items():
            if item in banned or contest.eligible.product_of(item) in banned:
                return 2, Why(None, reason)
        if not contest.plan.count:
            return 3, Why(None, "the row's count is 0")
        if slate is None:
            return 3, Why(None, "it is not among the hits to reorder, or is past the count")
        if contest.plan.options["goal"] == "again" and not contest.eligible.has(item):
            return 3, Why(None, 'the goal "again" has only what the user has had before')
        if (sibling := slate.sibling(item)) is not None:
            return 4, Why(None, f"a row has one item of a group, and {catalogue.ids[sibling]} comes first")
        if (tag := slate.full_tag(item)) is not None:
            return 5, self._capped(tag, slate.cap_of(tag))
        return 6, Why(None, f"it is not among the first {limits.COUNT:,}")

    def _forbidden(self, item: Facts) -> Why | None:
        contest = self._contest
        if rule := contest.rules.forbidding(item):
            return Why(None, f'the rule "{rule.name}" leaves it out', rule.name)
        if name := self._failed_filter(item):
            return Why(None, f"the filter {name} leaves it out")
        if contest.tag is not None and contest.tag not in item.tags:
            return Why(None, f"the row has only items with the tag {contest.tag}")
        return None

    def _capped(self, tag: str, most: float) -> Why:
        applied = self._contest.rules.applied
        caps = ((rule.name, prefix, cap) for rule in applied for prefix, cap in rule.caps)
        rule = next((name for name, prefix, cap in caps if tag.startswith(prefix) and cap == most), None)
        limit = "the filter max_per_tag" if rule is None else f'the rule "{rule}"'
        reason = f"{limit} allows only {most} with the tag {tag}"
        # The limit may be reached only past the row's end, and then lifting it would not show the item.
        if sum(tag in self._catalogue.tags_of(item) for item in self._filled.indices if item >= 0) < most:
            reason = f"it ranks too low for the row, and further down {reason}"
        return Why(None, reason, rule)
