"""Gives a request the options of its placement and of its user's variant. It writes nothing."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

from msgspec.structs import replace

from lensq import requests
from lensq.answers import Recommendation
from lensq.placements.answer_ids import new_id
from lensq.placements.definition import Placement, parse
from lensq.store import State, Store, placement_table


class Placements:
    """A sampler's copy of the saved placements, which follows the store. Threads may share one."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._parsed: dict[tuple[int, int], dict[str, Placement]] = {}

    def answer(
        self,
        users: Sequence[str | None],
        options: Mapping[str, object],
        ask: Callable[[list[Any], Any], Iterable[Recommendation]],
    ) -> Iterator[Recommendation]:
        """`ask` answers for some of the users, given their whole options. A history's user is None."""
        given = requests.check_given(options)
        name = given.pop("placement")
        state, members = self._store.members([user for user in users if user is not None])
        shared, experiment = self._find(name, state)
        variants = [
            experiment.variant_of(members.get(user, user)) if experiment and user else None for user in users
        ]
        answers = {}
        for key, variant in {each and each.name: each for each in variants}.items():
            its_users = [user for user, each in zip(users, variants, strict=True) if each is variant]
            answers[key] = iter(ask(its_users, shared | (variant.options if variant else {}) | given))
        return (
            replace(
                next(answers[each and each.name]),
                id=new_id(),
                placement=name,
                experiment=each and experiment and experiment.name,
                variant=each and each.name,
            )
            for each in variants
        )

    def _find(self, name: str, state: State) -> Placement:
        revision = state.era, state.placements
        parsed = self._parsed.get(revision, {})
        if name not in parsed:
            with self._store.snapshot() as snapshot:
                parsed[name] = parse(placement_table.find(snapshot.session, snapshot.state, name).source)
            self._parsed = {revision: parsed}
        return parsed[name]
