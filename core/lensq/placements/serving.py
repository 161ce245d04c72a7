"""Makes the plans of a request from the saved documents. It writes nothing."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from lensq.errors import InvalidInputError
from lensq.events.times import DAY, now_micros
from lensq.experiments.sharing import variant_keys
from lensq.placements.definition import Layer, Placement, load
from lensq.requests.rules import Rule, in_force
from lensq.requests.values import Choices, Plan, Request, check_answer_size, settle
from lensq.store import State, Store, documents, placement_table
from lensq.store.documents import SHOP, StoredText
from lensq.store.person import Person, Wanted
from lensq.store.placement_table import Saved

# A showing this old no longer tires anyone.
FATIGUE_SPAN = 14 * DAY
_ONLY_THE_ROW, _NO_CHANGES = Wanted(), Layer()


class Served(NamedTuple):
    """A placement, ready to make plans. Its `name` is None for a request that names none.

    Attributes:
        shop: The shop's rules, which come before the placement's own.
        variants: The variant that each key of a stored showing stands for.
        tires: Whether it, or any of its variants, has `fatigue`.
        settled: By variant, the choices of the last request and their plan. Most requests repeat them.
    """

    name: str | None
    placement: Placement
    shop: tuple[Rule, ...]
    variants: Mapping[int, str]
    tires: bool
    settled: dict[str | None, tuple[Choices, Plan]]


def make_plan(served: Served, request: Request, person: Person, time: int) -> Plan:
    """The request's choices go over those of the person's variant, and those over the placement's.

    The rules of the shop, the placement and the variant add up, in that order.
    """
    (choices, rules), experiment, _ = served.placement
    variant = counted = None
    if experiment is not None:
        kept = next((served.variants[key] for key in person.variants if key in served.variants), None)
        forced = request.choices.get("variant")
        # On a page, the variant that is forced may be that of another row's experiment.
        variant, counted = experiment.assign(
            person.member, kept, forced if forced in experiment.shares else None
        )
    name, layer = (variant.name, variant.options) if variant else (None, _NO_CHANGES)
    given, plan = served.settled.get(name, (None, None))
    if plan is None or given != request.choices:
        plan = settle(None if served.name is None else {**choices, **layer.choices}, request.choices)
        served.settled[name] = request.choices, plan
    rules = served.shop + rules + layer.rules
    if served.name is None and not rules:
        return plan
    names = (experiment.name, counted.name) if experiment and counted else (None, None)
    return Plan(*plan[:3], in_force(rules, request.subject.context, time), served.name, *names)


class Edition:
    """The saved documents as of one `version` of the store. Each is parsed when it is first needed.

    `drafts` stand in for the documents of their names.
    """

    def __init__(
        self,
        version: tuple[int, int],
        texts: Mapping[str, StoredText],
        counted: Sequence[Saved],
        drafts: Mapping[str, Placement] = {},
    ) -> None:
        self.version = version
        self._texts, self._counted, self._parsed = texts, counted, dict(drafts)
        self._served: dict[str | None, Served] = {}

    def with_drafts(self, drafts: Mapping[str, Placement]) -> "Edition":
        return Edition(self.version, self._texts, self._counted, self._parsed | dict(drafts))

    def served(self, name: str | None) -> Served:
        if name not in self._served:
            placement = Placement() if name is None else self._parse(name)
            shares = placement.experiment.shares if placement.experiment else {}
            keys = variant_keys(name, self._counted) if name and shares else {}
            variants = {key: variant for key, variant in keys.items() if variant in shares}
            tires = any("fatigue" in layer.choices for _, layer in placement.layers())
            self._served[name] = Served(name, placement, self._parse(SHOP).own.rules, variants, tires, {})
        return self._served[name]

    def plans(self, request: Request, person: Person, time: int) -> list[Plan]:
        rows = [self.served(name) for name in request.placements]
        if "variant" in request.choices:
            _check_forced(request.choices["variant"], rows)
        plans = [make_plan(served, request, person, time) for served in rows]
        if len(plans) > 1:
            check_answer_size(plans, 1)
        return plans

    def possible_plans(self, request: Request) -> Iterator[Plan]:
        """The plans that the request could have, whoever asks, without their rules."""
        for name in request.placements:
            placement = self.served(name).placement
            for _, layer in placement.layers():
                saved = {**placement.own.choices, **layer.choices}
                yield settle(None if name is None else saved, request.choices)

    def wanted(self, request: Request, time: int) -> Wanted | None:
        """What the request needs to know of its person. None if a placement has not been parsed yet."""
        variant, tires = False, "fatigue" in request.choices
        for name in request.placements:
            if (served := self._served.get(name)) is None:
                return None
            variant, tires = variant or served.placement.experiment is not None, tires or served.tires
        return Wanted(variant, time - FATIGUE_SPAN if tires else None) if variant or tires else _ONLY_THE_ROW

    def _parse(self, name: str) -> Placement:
        if name not in self._parsed:
            text = self._texts.get(name)
            if text is not None and text.source is not None:
                self._parsed[name] = load(text)
            elif name == SHOP:
                self._parsed[name] = Placement()
            else:
                raise placement_table.missing(name)
        return self._parsed[name]


def _check_forced(variant: str, rows: Sequence[Served]) -> None:
    experiments = [served.placement.experiment for served in rows]
    names = list(dict.fromkeys(name for each in experiments if each for name in each.shares))
    if not names:
        raise InvalidInputError("variant needs a placement that runs an experiment")
    if variant not in names:
        raise InvalidInputError(f"variant must be one of {', '.join(names)}, not {variant!r}")


class Planner:
    """A sampler's copy of the saved documents, which follows the store. Threads may share one."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._edition = Edition((-1, -1), {}, ())

    def plans(
        self, request: Request, drafts: Mapping[str, Placement] | None = None, at: int | None = None
    ) -> tuple[Person, list[Plan]]:
        """It reads the store once, unless a document has changed or is asked for the first time."""
        user, time, edition = request.subject.user, now_micros(), self._edition
        if user is None:
            wanted, person = None, Person(self._store.state())
        else:
            wanted = edition.wanted(request, time)
            person = self._store.read_person(user, wanted or _ONLY_THE_ROW)
        current = self.edition(person.state)
        if drafts:
            current = current.with_drafts(drafts)
        if user is not None and (wanted is None or current is not edition):
            for name in request.placements:
                current.served(name)
            if (needed := current.wanted(request, time) or _ONLY_THE_ROW) != (wanted or _ONLY_THE_ROW):
                person = self._store.read_person(user, needed)
        return person, current.plans(request, person, time if at is None else at)

    def edition(self, state: State) -> Edition:
        """The documents as of at least this state."""
        edition = self._edition
        if edition.version < (state.era, state.placements):
            with self._store.snapshot() as snapshot:
                session, state = snapshot.session, snapshot.state
                saved = documents.newest(session, state), placement_table.read(session, state)
            edition = self._edition = Edition((state.era, state.placements), *saved)
        return edition
