"""`Sampler`, which answers requests in process. The gRPC service and the command line call it."""

import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Self, Unpack

from lensq import limits
from lensq.answers import (
    Approximation,
    Audience,
    Component,
    Filters,
    History,
    ItemPage,
    Names,
    Page,
    Rating,
    Recommendation,
    RecommendOptions,
    Recorded,
    Report,
    Solution,
    SolveOptions,
    Spectrum,
    Status,
)
from lensq.engine.browsing import read_items, read_names, read_ratings
from lensq.engine.catalogue import Catalogue
from lensq.engine.model import Model, popularity_ranker
from lensq.engine.pages import PageBuilder
from lensq.engine.regression import queries
from lensq.engine.regression.queries import Regressions
from lensq.engine.reloading import Reloader
from lensq.engine.steps import finish
from lensq.errors import InvalidInputError, NotFoundError, NotReadyError
from lensq.events.rules import check_id
from lensq.experiments.reporting import report
from lensq.fitting import Description
from lensq.placements.definition import Placement
from lensq.placements.serving import Planner
from lensq.requests.checks import check_count, check_ids, check_options, check_rank, check_whole
from lensq.requests.values import (
    Request,
    Subject,
    check_answer_size,
    page_request,
    request_for_anyone,
    row_request,
)
from lensq.search.ranker import Ranker
from lensq.store import State, Store


class Sampler:
    """Answers from a store's live rows and its active description. Threads may share one.

    It picks up a new description by itself. By default the request that notices one loads it, so an answer
    after a refit always uses that refit. With `background`, a thread loads it and no request ever waits;
    call `close` to stop that thread. The store stays the caller's to close.

    It follows a failover or a restore too. A request that one overtakes raises UnavailableError.
    """

    def __init__(self, store: Store, *, background: bool = False) -> None:
        self.store = store
        self._reloader = Reloader(store, background)
        self._planner = Planner(store)
        self.regressions = Regressions(lambda: self._modelled(store.state()))
        self._live_popularity: tuple[State, Ranker] | None = None
        self._popularity_lock = threading.Lock()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._reloader.close()

    @property
    def description(self) -> int | None:
        """The version that answers come from. It trails the store's if that one is loading or corrupt."""
        model = self._reloader.current().model
        return None if model is None else model.description.version

    def recommend(
        self,
        user: str | None = None,
        count: int | None = None,
        *,
        history: History | None = None,
        **options: Unpack[RecommendOptions],
    ) -> Recommendation:
        """Exactly min(count, eligible) items, for a stored user, for a history, or only `about` some items.

        The count is the placement's if none is given, and otherwise 10.
        """
        return _only_row(self.answer(row_request(user, history, count, options)))

    def page(
        self,
        user: str | None = None,
        placements: Sequence[str] = (),
        count: int | None = None,
        *,
        history: History | None = None,
        **options: Unpack[RecommendOptions],
    ) -> Page:
        """A row for each placement, filled in order, with no product twice. The options go for every row."""
        return self.answer(
            page_request(user, history, () if placements is None else placements, count, options)
        )

    def recommend_many(
        self, users: Sequence[str], count: int | None = None, **options: Unpack[RecommendOptions]
    ) -> list[Recommendation]:
        """`recommend` for each user in turn, all from one description."""
        return list(self.recommend_each(users, count, **options))

    def recommend_each(
        self, users: Sequence[str], count: int | None = None, **options: Unpack[RecommendOptions]
    ) -> Iterator[Recommendation]:
        """`recommend_many`, with each answer computed when it is taken. The arguments are checked at once."""
        users = check_ids("users", users, limits.USERS_PER_CALL)
        request, state = request_for_anyone(count, options), self.store.state()
        for plan in self._planner.edition(state).possible_plans(request):
            check_answer_size([plan], len(users))
        builder = self._builder(state)

        def answer(user: str) -> Recommendation:
            subject = request.subject._replace(user=user)
            person, plans = self._planner.plans(request._replace(subject=subject))
            builder.catalogue.follow(person.state)
            return _only_row(builder.answer(subject, person, plans))

        return map(answer, users)

    def similar(self, item: str, count: int = 10, **filters: Unpack[Filters]) -> Recommendation:
        """Other items by the cosine of their factors, or by tags and links; popular ones if it has none."""
        subject, choices = Subject(about=(check_id("item", item),)), check_options(filters, Filters)
        choices |= {"goal": "similar", "count": check_count(count)}
        return _only_row(self.answer(Request(subject, choices)))

    def solve(self, labels: Mapping[str, float], **options: Unpack[SolveOptions]) -> Solution:
        """Item weights x, in the span of the top `rank` singular vectors, such that row · x ≈ label.

        Args:
            labels: The target for each user.
            auto: Fit an intercept, and choose the rank, the ridge and the scaling of rows by validation.
            rank: Capped at the description's, which is also the default.
            missing: "ignore", the default, fits only labelled users. "zero" labels the others 0: A_k⁺b.
            ridge: The weight of a penalty on ‖x‖².
            top: How many of the largest weights to return. None returns them all.
            items: Whose weights to return as `entries`.
            draws: How many independent draws to make of an item j, in proportion to x_j².
            seed: Makes the draws repeat.
            predict: Users whose labels to predict.
        """
        return finish(self.regressions.solve(labels, **options))

    def audience(
        self,
        labels: Mapping[str, float] | None = None,
        count: int = 10,
        *,
        item: str | None = None,
        auto: bool = True,
    ) -> Audience:
        """The unlabelled users with the highest predictions, or the users most likely to want `item`."""
        return finish(self.regressions.audience(labels, count, item=item, auto=auto))

    def spectrum(self) -> Spectrum:
        """The top singular values of the ratings, as they were at the refit."""
        _, description = self._described(self.store.state())
        values = description.linear.singular_values.tolist()
        return Spectrum(values, description.frobenius_norm, description.version)

    def component(self, index: int, count: int = 10) -> Component:
        """The entries of largest magnitude in a right singular vector, whose sum is made non-negative."""
        index, count = check_whole("index", index, 0), check_count(count)
        catalogue, description = self._described(self.store.state())
        values = description.linear.singular_values
        if index >= len(values):
            raise InvalidInputError(f"index must be below {len(values)}, the description's rank")
        vector = description.linear.vectors[:, index]
        # A singular vector's sign is arbitrary, and would otherwise flip from one refit to the next.
        vector = -vector if vector.sum() < 0 else vector
        largest = catalogue.largest(vector, count)
        items = catalogue.scored(zip(largest.tolist(), vector[largest].tolist(), strict=True))
        return Component(index, float(values[index]), items, description.version)

    def approximate(self, user: str, items: Sequence[str], *, rank: int | None = None) -> Approximation:
        """Entries of the user's live row, projected on the top `rank` singular vectors."""
        user, items = check_id("user", user), check_ids("items", items)
        rank = check_rank(rank)
        state, row = self.store.read_row(user)
        catalogue, description = self._described(state)
        linear, columns = queries.truncate(description.linear, rank), catalogue.indices(items)
        row = catalogue.numbering.translate(row)
        entries = queries.approximate(linear, row.items, row.values, columns)
        return Approximation(user, dict(zip(items, entries.tolist(), strict=True)), description.version)

    def ratings(self, user: str, count: int = 100) -> list[Rating]:
        """The user's stored ratings, newest first."""
        return read_ratings(self.store, user, count)

    def items(
        self, ids: Sequence[str] | None = None, count: int = 100, *, search: str = "", page_token: str = ""
    ) -> ItemPage:
        """The catalogue's items with these ids, or a page of those that hold every word of `search`."""
        return read_items(self.store, ids, count, search, page_token)

    def names(self, search: str = "", count: int = 100) -> Names:
        """The commonest tags, numbers and texts whose names hold `search`, and how many items have each."""
        return read_names(self.live_catalogue(), search, count)

    def users(self) -> Iterator[str]:
        """Every user with a rating, in the order that the store met them. It reads a page at a time."""
        first: int | None = 0
        while first is not None:
            page, first = self.store.users_from(first, limits.USERS_PER_CALL)
            yield from page

    def record(self, events: Iterable[Mapping[str, object]], *, request_id: str | None = None) -> Recorded:
        """Apply all the events, or none if one is bad. A `request_id` that was applied before is skipped."""
        return self.store.record(events, request_id)

    def report(self, placement: str, experiment: str | None = None) -> Report:
        """How each variant of a placement is doing. Name an `experiment` to read one that has ended."""
        return report(self.store, placement, experiment)

    def status(self) -> Status:
        return self.store.status()

    def answer(
        self, request: Request, drafts: Mapping[str, Placement] | None = None, at: int | None = None
    ) -> Page:
        """The one way in which every request is answered. It serves lensq's own parts, and may change."""
        person, plans = self._planner.plans(request, drafts, at)
        return self._builder(person.state, at).answer(request.subject, person, plans)

    def is_public(self, placement: str) -> bool:
        """Whether it exists and has `public = true`. It serves lensq's own parts, and may change."""
        try:
            return self._planner.edition(self.store.state()).served(placement).placement.public
        except NotFoundError:
            return False

    def live_catalogue(self) -> Catalogue:
        """It serves lensq's own parts, and may change."""
        return self._reloader.follow(self.store.state()).catalogue

    def _builder(self, state: State, at: int | None = None) -> PageBuilder:
        catalogue, model, _ = self._reloader.follow(state)
        popular = self._count_popularity(state) if model is None else model.popular
        return PageBuilder(catalogue, model, popular, at)

    def _count_popularity(self, state: State) -> Ranker:
        """Before the first refit, popular items come from the store's live counts."""
        with self._popularity_lock:
            if self._live_popularity is None or self._live_popularity[0] != state:
                with self.store.snapshot(era=state.era) as snapshot:
                    likes = snapshot.popularity()[: state.item_slots]
                self._live_popularity = state, popularity_ranker(likes)
            return self._live_popularity[1]

    def _described(self, state: State) -> tuple[Catalogue, Description]:
        catalogue, model = self._modelled(state)
        return catalogue, model.description

    def _modelled(self, state: State) -> tuple[Catalogue, Model]:
        catalogue, model, _ = self._reloader.follow(state)
        if model is None:
            raise NotReadyError("there is no usable description yet: run `lensq refit`")
        return catalogue, model


def _only_row(page: Page) -> Recommendation:
    """Of the rows of `rows_by`, it is the first. A row under its `min_count` is empty."""
    return (page.rows or page.left_out)[0]
