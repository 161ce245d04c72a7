"""Makes the plans of a request from the saved placements. It writes nothing."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from lensq.events.times import now_micros
from lensq.placements.definition import UNSAVED, Placement, load
from lensq.requests.values import Plan, Request, settle
from lensq.store import State, Store, documents
from lensq.store.documents import StoredText
from lensq.store.person import Person, Wanted
from lensq.store.placement_table import missing

# A showing this old no longer tires anyone.
FATIGUE_SPAN = 14 * 86_400 * 10**6
_ONLY_THE_ROW = Wanted()


def make_plan(name: str | None, placement: Placement, request: Request, person: Person) -> Plan:
    """The request's choices go over those of the person's variant, and those over the placement's."""
    experiment = placement.experiment
    if experiment is None or person.member is None:
        return settle(placement.options, request.choices)._replace(placement=name)
    variant = experiment.variant_of(person.member)
    plan = settle(placement.options, variant.options, request.choices)
    return plan._replace(placement=name, experiment=experiment.name, variant=variant.name)


class Edition(NamedTuple):
    """The saved documents as of one `version` of the store. Each is parsed when it is first needed."""

    version: tuple[int, int]
    texts: Mapping[str, StoredText]
    parsed: dict[str | None, Placement]

    def placement(self, name: str | None) -> Placement:
        if name not in self.parsed:
            assert name is not None
            if name not in self.texts:
                raise missing(name)
            self.parsed[name] = load(self.texts[name])
        return self.parsed[name]

    def plans(self, request: Request, person: Person) -> list[Plan]:
        return [make_plan(name, self.placement(name), request, person) for name in request.placements]

    def possible_plans(self, request: Request) -> Iterator[Plan]:
        """The plans that the request could have, whoever asks."""
        for placement in map(self.placement, request.placements):
            variants = placement.experiment.variants if placement.experiment else ()
            for options in [each.options for each in variants] or [{}]:
                yield settle(placement.options, options, request.choices)

    def wanted(self, request: Request) -> Wanted:
        """What the request needs to know of its person, whichever variant they turn out to have."""
        member, fatigue = False, "fatigue" in request.choices
        for name in request.placements:
            if found := self.parsed.get(name):
                member |= found.experiment is not None
                fatigue |= found.has_fatigue
        if not (member or fatigue):
            return _ONLY_THE_ROW
        return Wanted(member, now_micros() - FATIGUE_SPAN if fatigue else None)


class Planner:
    """A sampler's copy of the saved placements, which follows the store. Threads may share one."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._edition = Edition((-1, -1), {}, {None: UNSAVED})

    def plans(self, request: Request) -> tuple[Person, list[Plan]]:
        """It reads the store once, unless a placement has changed or is asked for the first time."""
        user, edition = request.subject.user, self._edition
        if user is None:
            person = Person(self._store.state())
            return person, self.edition(person.state).plans(request, person)
        wanted = edition.wanted(request)
        person = self._store.read_person(user, wanted)
        current = self.edition(person.state)
        if current is not edition or not all(name in edition.parsed for name in request.placements):
            for name in request.placements:
                current.placement(name)
            if (needed := current.wanted(request)) != wanted:
                person = self._store.read_person(user, needed)
        return person, current.plans(request, person)

    def edition(self, state: State) -> Edition:
        """The documents as of at least this state."""
        edition = self._edition
        if edition.version < (state.era, state.placements):
            with self._store.snapshot() as snapshot:
                state = snapshot.state
                texts = documents.newest(snapshot.session, state)
            live = {name: text for name, text in texts.items() if text.source is not None}
            edition = self._edition = Edition((state.era, state.placements), live, {None: UNSAVED})
        return edition
