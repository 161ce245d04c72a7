"""`Client`: each method builds one request, makes one call and reads one response."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Self, Unpack

from lensq import limits
from lensq.answers import (
    Approximation,
    Component,
    Filters,
    Missing,
    Rating,
    Recommendation,
    RecommendOptions,
    Recorded,
    Solution,
    Spectrum,
    Status,
)
from lensq.client import requests, responses
from lensq.client.connection import Connection, tls_credentials
from lensq.events.rules import check_id
from lensq.requests import (
    check_choice,
    check_count,
    check_filters,
    check_ids,
    check_plan,
    check_rank,
    check_ridge,
    check_seed,
    check_values,
    check_whole,
)
from lensq.v1 import sampler_pb2 as wire
from lensq.v1.credentials import File


class Client:
    """A running sampler, with the methods, answers and errors of an in-process `Sampler`.

    It is safe to share between threads. TLS is on when `tls` is true or any TLS file is given; without
    `tls_ca` it trusts the public authorities. `timeout` is each call's deadline in seconds.
    """

    def __init__(
        self,
        address: str = "127.0.0.1:50051",
        *,
        token: str | None = None,
        tls: bool = False,
        tls_ca: File | None = None,
        tls_cert: File | None = None,
        tls_key: File | None = None,
        timeout: float | None = 30.0,
    ) -> None:
        secure = tls or any(file is not None for file in (tls_ca, tls_cert, tls_key))
        credentials = tls_credentials(tls_ca, tls_cert, tls_key) if secure else None
        self._connection = Connection(address, token, credentials, timeout)

    def recommend(
        self,
        user: str | None = None,
        count: int = 10,
        *,
        history: Mapping[str, float] | None = None,
        **options: Unpack[RecommendOptions],
    ) -> Recommendation:
        """Top items or draws, for a stored user or for an anonymous history of items and values."""
        plan = check_plan(count, options)
        request = wire.RecommendRequest(
            user=None if user is None else check_id("user", user), count=plan.count
        )
        if history is not None:
            request.history.CopyFrom(
                wire.History(values=check_values("history", history, limits.LIST_LENGTH))
            )
        if options:
            request.filters.CopyFrom(requests.filters(plan.restrictions))
            request.options.CopyFrom(requests.options(plan))
        return responses.recommendation(self._connection.call(request, wire.RecommendResponse))

    def recommend_many(
        self, users: Sequence[str], count: int = 10, **options: Unpack[RecommendOptions]
    ) -> list[Recommendation]:
        """One recommendation for each user, in order, in one round trip."""
        plan = check_plan(count, options)
        request = wire.RecommendManyRequest(
            users=check_ids("users", users, limits.USERS_PER_CALL),
            count=plan.count,
            filters=requests.filters(plan.restrictions),
            options=requests.options(plan),
        )
        response = self._connection.call(request, wire.RecommendManyResponse)
        return [responses.recommendation(one) for one in response.recommendations]

    def similar(self, item: str, count: int = 10, **filters: Unpack[Filters]) -> Recommendation:
        """The items most like this one."""
        request = wire.SimilarRequest(
            item=check_id("item", item),
            count=check_count(count),
            filters=requests.filters(check_filters(filters)),
        )
        return responses.recommendation(self._connection.call(request, wire.SimilarResponse))

    def solve(
        self,
        labels: Mapping[str, float],
        *,
        rank: int | None = None,
        missing: Missing = "ignore",
        ridge: float = 0.0,
        top: int | None = None,
        items: Sequence[str] = (),
        draws: int = 0,
        seed: int | None = None,
        predict: Sequence[str] = (),
    ) -> Solution:
        """Item weights that predict the users' labels from their ratings. `top=None` gives every weight."""
        request = wire.SolveRequest(
            labels=check_values("labels", labels, limits.LABELS),
            rank=requests.int32(check_rank(rank)),
            missing=requests.MISSING[check_choice("missing", missing, tuple(requests.MISSING))],
            ridge=check_ridge(ridge),
            top=None if top is None else requests.int32(check_whole("top", top, 0)),
            items=check_ids("items", items),
            draws=check_whole("draws", draws, 0, limits.COUNT),
            seed=check_seed(seed),
            predict=check_ids("predict", predict),
        )
        return responses.solution(self._connection.call(request, wire.SolveResponse))

    def spectrum(self) -> Spectrum:
        """The top singular values of the rating matrix."""
        return responses.spectrum(self._connection.call(wire.SpectrumRequest(), wire.SpectrumResponse))

    def component(self, index: int, count: int = 10) -> Component:
        """The items that weigh most in one right singular vector, counting from 0."""
        request = wire.ComponentRequest(
            index=requests.int32(check_whole("index", index, 0)), count=check_count(count)
        )
        return responses.component(self._connection.call(request, wire.ComponentResponse))

    def approximate(self, user: str, items: Sequence[str], *, rank: int | None = None) -> Approximation:
        """Entries of the user's row in the low-rank approximation."""
        request = wire.ApproximateRequest(
            user=check_id("user", user),
            items=check_ids("items", items),
            rank=requests.int32(check_rank(rank)),
        )
        return responses.approximation(self._connection.call(request, wire.ApproximateResponse))

    def ratings(self, user: str, count: int = 100) -> list[Rating]:
        """The user's stored ratings, newest first."""
        request = wire.RatingsRequest(user=check_id("user", user), count=check_count(count))
        return responses.ratings(self._connection.call(request, wire.RatingsResponse))

    def users(self) -> Iterator[str]:
        """The id of every user with a rating, fetched a page at a time."""
        request = wire.ListUsersRequest()
        while True:
            page = self._connection.call(request, wire.ListUsersResponse)
            yield from page.users
            if not page.next_page_token:
                return
            request.page_token = page.next_page_token

    def record(self, events: Iterable[Mapping[str, object]], *, request_id: str | None = None) -> Recorded:
        """Apply all of the events or none. With a `request_id`, a retry after any error applies them once."""
        request = wire.RecordRequest(
            events=requests.events(events),
            request_id="" if request_id is None else check_id("request_id", request_id),
        )
        response = self._connection.call(request, wire.RecordResponse)
        return Recorded(response.events, response.duplicate)

    def status(self) -> Status:
        """What is stored, and which description is active."""
        return responses.status(self._connection.call(wire.StatusRequest(), wire.StatusResponse))

    def close(self) -> None:
        self._connection.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
