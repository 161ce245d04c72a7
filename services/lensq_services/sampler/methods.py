"""Each method of SamplerService: read the request, call `Sampler`, write the response."""

import re
from collections.abc import Iterator, Mapping
from typing import Any, TypeVar, cast

from google.protobuf.descriptor_pb2 import MethodOptions
from google.protobuf.message import Message

from lensq.answers import Filters, Missing, Mode, RecommendOptions
from lensq.engine import Sampler
from lensq.errors import InvalidInputError
from lensq.events.protobuf import event_to_mapping
from lensq.requests import check_count
from lensq.store import Store
from lensq.v1 import sampler_pb2 as wire
from lensq_services.sampler import responses

Choice = TypeVar("Choice")

SERVICE = wire.DESCRIPTOR.services_by_name["SamplerService"]
# A method writes unless the proto says otherwise, so one added later is closed to the read token by default.
WRITES = {
    method.name
    for method in SERVICE.methods
    if method.GetOptions().idempotency_level != MethodOptions.NO_SIDE_EFFECTS
}

_PAGE_TOKEN = re.compile("[0-9]{0,18}")
_MODES: dict[int, Mode] = {
    wire.MODE_UNSPECIFIED: "top",
    wire.MODE_TOP: "top",
    wire.MODE_DRAW: "draw",
    wire.MODE_ALGORITHM3: "algorithm3",
}
_MISSING: dict[int, Missing] = {
    wire.MISSING_UNSPECIFIED: "ignore",
    wire.MISSING_IGNORE: "ignore",
    wire.MISSING_ZERO: "zero",
}


class Methods:
    """A long method yields its response in parts, so that it can be dropped as soon as its caller goes."""

    def __init__(self, store: Store, sampler: Sampler) -> None:
        self._store = store
        self._sampler = sampler

    def Recommend(self, request: wire.RecommendRequest) -> wire.RecommendResponse:
        answer = self._sampler.recommend(
            _given(request, "user"),
            _given(request, "count", 10),
            history=dict(request.history.values) if request.HasField("history") else None,
            **_options(request),
        )
        return responses.recommendation(answer)

    def RecommendMany(self, request: wire.RecommendManyRequest) -> Iterator[wire.RecommendManyResponse]:
        for answer in self._sampler.recommend_each(
            list(request.users), _given(request, "count", 10), **_options(request)
        ):
            yield wire.RecommendManyResponse(recommendations=[responses.recommendation(answer)])

    def Similar(self, request: wire.SimilarRequest) -> wire.SimilarResponse:
        answer = self._sampler.similar(
            request.item, _given(request, "count", 10), **_filters(request.filters)
        )
        return responses.similar(answer)

    def Solve(self, request: wire.SolveRequest) -> wire.SolveResponse:
        answer = self._sampler.solve(
            dict(request.labels),
            rank=_given(request, "rank"),
            missing=_choose("missing", request.missing, _MISSING),
            ridge=request.ridge,
            top=_given(request, "top"),
            items=list(request.items),
            draws=request.draws,
            seed=_given(request, "seed"),
            predict=list(request.predict),
        )
        return responses.solution(answer)

    def Spectrum(self, _: wire.SpectrumRequest) -> wire.SpectrumResponse:
        return responses.spectrum(self._sampler.spectrum())

    def Component(self, request: wire.ComponentRequest) -> wire.ComponentResponse:
        return responses.component(self._sampler.component(request.index, _given(request, "count", 10)))

    def Approximate(self, request: wire.ApproximateRequest) -> wire.ApproximateResponse:
        answer = self._sampler.approximate(request.user, list(request.items), rank=_given(request, "rank"))
        return responses.approximation(answer)

    def Ratings(self, request: wire.RatingsRequest) -> wire.RatingsResponse:
        return responses.ratings(self._sampler.ratings(request.user, _given(request, "count", 100)))

    def ListUsers(self, request: wire.ListUsersRequest) -> wire.ListUsersResponse:
        if not _PAGE_TOKEN.fullmatch(request.page_token):
            raise InvalidInputError("page_token must be empty, or the next_page_token of an earlier answer")
        count = check_count(_given(request, "count", 1000))
        users, following = self._store.users_from(int(request.page_token or 0), count)
        return wire.ListUsersResponse(
            users=users, next_page_token="" if following is None else str(following)
        )

    def Record(self, request: wire.RecordRequest) -> wire.RecordResponse:
        answer = self._sampler.record(
            map(event_to_mapping, request.events), request_id=request.request_id or None
        )
        return wire.RecordResponse(events=answer.events, duplicate=answer.duplicate)

    def Status(self, _: wire.StatusRequest) -> wire.StatusResponse:
        return responses.status(self._sampler.status())


def _given(message: Message, field: str, default: int | None = None) -> Any:
    return getattr(message, field) if message.HasField(field) else default


def _choose(field: str, number: int, choices: Mapping[int, Choice]) -> Choice:
    if number not in choices:
        raise InvalidInputError(f"{field} is {number}, which this release does not know")
    return choices[number]


def _filters(message: wire.Filters) -> Filters:
    return Filters(
        exclude=list(message.exclude),
        allow=list(message.allow.items) if message.HasField("allow") else None,
        tags=list(message.tags),
        exclude_tags=list(message.exclude_tags),
    )


def _options(request: wire.RecommendRequest | wire.RecommendManyRequest) -> RecommendOptions:
    options = cast(RecommendOptions, _filters(request.filters) if request.HasField("filters") else {})
    if request.HasField("options"):
        given = request.options
        options["mode"] = _choose("mode", given.mode, _MODES)
        options["draws"] = given.draws
        options["seed"] = _given(given, "seed")
        options["probabilities"] = given.probabilities
        options["explain"] = given.explain
        options["include_seen"] = given.include_seen
    return options
