"""Each method of the clients, as a request and the way to read its response. Nothing here sends anything."""

import functools
import inspect
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Generic, NamedTuple, TypeVar, Unpack

from google.protobuf.message import Message

from lensq import answers, limits
from lensq.answers import Filters, History, RecommendOptions, SolveOptions
from lensq.errors import InvalidInputError
from lensq.events.rules import check_id, check_name
from lensq.events.times import format_time
from lensq.requests.checks import (
    check_count,
    check_flag,
    check_history,
    check_ids,
    check_options,
    check_rank,
    check_solve,
    check_values,
    check_whole,
)
from lensq.requests.values import settle
from lensq.v1 import sampler_pb2 as wire
from lensq.v1.events import events_from_mappings
from lensq.v1.fields import all_values, to_message

Answer = TypeVar("Answer")
Method = TypeVar("Method", bound=Callable[..., Any])


class Exchange(NamedTuple, Generic[Answer]):
    """A request, whose type says which method it is for, and the reader of its response."""

    request: Message
    read: Callable[[Any], Answer]


def recommend(
    user: str | None = None,
    count: int | None = None,
    *,
    history: History | None = None,
    **options: Unpack[RecommendOptions],
) -> Exchange[answers.Recommendation]:
    """Top items or draws, for a stored user, for an anonymous history, or only `about` some items."""
    return Exchange(wire.RecommendRequest(**_plan(count, options), **_asker(user, history)), _recommendation)


def page(
    user: str | None = None,
    placements: Sequence[str] = (),
    count: int | None = None,
    *,
    history: History | None = None,
    **options: Unpack[RecommendOptions],
) -> Exchange[answers.Page]:
    """A row for each placement, filled in order, with no product twice. The options go for every row."""
    return Exchange(page_message(user, placements, count, history, options), read_page)


def recommend_many(
    users: Sequence[str], count: int | None = None, **options: Unpack[RecommendOptions]
) -> Exchange[list[answers.Recommendation]]:
    """One recommendation for each user, in order, in one round trip."""
    request = wire.RecommendManyRequest(
        **_plan(count, options), users=check_ids("users", users, limits.USERS_PER_CALL)
    )
    return Exchange(request, lambda response: [_recommendation(one) for one in response.recommendations])


def similar(item: str, count: int = 10, **filters: Unpack[Filters]) -> Exchange[answers.Recommendation]:
    """The items most like this one."""
    request = wire.SimilarRequest(
        item=check_id("item", item),
        count=check_count(count),
        filters=to_message(wire.Filters, check_options(filters, Filters)),
    )
    return Exchange(request, _recommendation)


def solve(labels: Mapping[str, float], **options: Unpack[SolveOptions]) -> Exchange[answers.Solution]:
    """Item weights that predict the users' labels from their ratings. `top=None` gives every weight."""
    values = {
        "labels": check_values("labels", labels, limits.LABELS),
        **check_solve(options),
    }
    read = reader(answers.Solution, weights=_pairs, entries=_pairs, predictions=_pairs)
    return Exchange(to_message(wire.SolveRequest, values), read)


def audience(
    labels: Mapping[str, float] | None = None, count: int = 10, *, item: str | None = None, auto: bool = True
) -> Exchange[answers.Audience]:
    """The unlabelled users with the highest predictions, or the users most likely to want `item`."""
    if (labels is None) == (item is None):
        raise InvalidInputError("labels or item is needed, and only one of them")
    request = wire.AudienceRequest(
        labels=None if labels is None else check_values("labels", labels, limits.LABELS),
        item=None if item is None else check_id("item", item),
        count=check_count(count),
        auto=check_flag("auto", auto),
    )
    return Exchange(request, reader(answers.Audience, users=_pairs))


def spectrum() -> Exchange[answers.Spectrum]:
    """The top singular values of the rating matrix."""
    return Exchange(wire.SpectrumRequest(), reader(answers.Spectrum))


def component(index: int, count: int = 10) -> Exchange[answers.Component]:
    """The items that weigh most in one right singular vector, counting from 0."""
    values = {"index": check_whole("index", index, 0), "count": check_count(count)}
    return Exchange(to_message(wire.ComponentRequest, values), reader(answers.Component, items=_items))


def approximate(
    user: str, items: Sequence[str], *, rank: int | None = None
) -> Exchange[answers.Approximation]:
    """Entries of the user's row in the low-rank approximation."""
    values = {
        "user": check_id("user", user),
        "items": check_ids("items", items),
        "rank": check_rank(rank),
    }
    return Exchange(
        to_message(wire.ApproximateRequest, values), reader(answers.Approximation, entries=_pairs)
    )


def ratings(user: str, count: int = 100) -> Exchange[list[answers.Rating]]:
    """The user's stored ratings, newest first."""
    request = wire.RatingsRequest(user=check_id("user", user), count=check_count(count))
    return Exchange(request, lambda response: list(map(reader(answers.Rating), response.ratings)))


def items(
    ids: Sequence[str] | None = None, count: int = 100, *, search: str = "", page_token: str = ""
) -> Exchange[answers.ItemPage]:
    """The catalogue's items with these ids, or a page of those that hold every word of `search`."""
    values = {
        "ids": None if ids is None else check_ids("ids", ids, limits.COUNT),
        "count": check_count(count),
        "search": check_name("search", search),
        "page_token": check_name("page_token", page_token),
    }
    item = reader(answers.Item, numbers=_by_name, texts=_by_name)
    read = reader(answers.ItemPage, items=lambda messages: list(map(item, messages)))
    return Exchange(to_message(wire.ListItemsRequest, values), read)


def names(search: str = "", count: int = 100) -> Exchange[answers.Names]:
    """The commonest tags, numbers and texts whose names hold `search`, and how many items have each."""
    request = wire.ListNamesRequest(search=check_name("search", search), count=check_count(count))
    return Exchange(request, reader(answers.Names, tags=_commonest, numbers=_commonest, texts=_commonest))


def _by_name(values: Mapping[str, object]) -> dict[str, object]:
    """A map loses its order on the wire."""
    return dict(sorted(values.items()))


def _commonest(uses: Mapping[str, int]) -> dict[str, int]:
    return dict(sorted(uses.items(), key=lambda use: (-use[1], use[0])))


def list_users(page_token: str) -> Exchange[tuple[Sequence[str], str]]:
    request = wire.ListUsersRequest(page_token=page_token)
    return Exchange(request, lambda page: (page.users, page.next_page_token))


def record(
    events: Iterable[Mapping[str, object]], *, request_id: str | None = None
) -> Exchange[answers.Recorded]:
    """Apply all of the events or none. With a `request_id`, a retry after any error applies them once."""
    request = wire.RecordRequest(request_id="" if request_id is None else check_id("request_id", request_id))
    request.events.extend(events_from_mappings(events))
    return Exchange(request, reader(answers.Recorded))


def report(placement: str, experiment: str | None = None) -> Exchange[answers.Report]:
    """How each variant of a placement is doing. Name an `experiment` to read one that has ended."""
    request = wire.ReportRequest(
        placement=check_id("placement", placement),
        experiment=None if experiment is None else check_id("experiment", experiment),
    )
    variant, day = reader(answers.VariantReport), reader(answers.DayReport)
    read = reader(
        answers.Report,
        variants=lambda messages: list(map(variant, messages)),
        days=lambda messages: tuple(map(day, messages)),
        notes=tuple,
        together=tuple,
    )
    return Exchange(request, read)


def status() -> Exchange[answers.Status]:
    """What is stored, and which description is active."""
    return Exchange(wire.StatusRequest(), reader(answers.Status))


def page_message(
    user: str | None,
    placements: Sequence[str],
    count: int | None,
    history: History | None,
    options: RecommendOptions,
) -> wire.PageRequest:
    names = check_ids("placements", placements, limits.ROWS)
    return wire.PageRequest(placements=names, **_plan(count, options, bool(names)), **_asker(user, history))


def read_page(message: wire.PageResponse) -> answers.Page:
    return answers.Page(
        list(map(_recommendation, message.rows)), list(map(_recommendation, message.left_out))
    )


def _asker(user: str | None, history: History | None) -> dict[str, Any]:
    return {
        "user": None if user is None else check_id("user", user),
        "history": None if history is None else _history(history),
    }


def _plan(count: int | None, options: RecommendOptions, saved: bool = False) -> dict[str, Any]:
    """No count is sent unless one was given, since it would go over a placement's."""
    fields: dict[str, Any] = {} if count is None else {"count": check_count(count)}
    if not options:
        return fields
    checked = check_options(options, RecommendOptions)
    if saved or "placement" in checked:
        fields["given"] = list(checked)
    else:
        settle(None, fields | checked)
    return fields | {
        "filters": to_message(wire.Filters, checked),
        "options": to_message(wire.RecommendOptions, checked),
    }


def _history(history: History) -> wire.History:
    items, values, times, counts = check_history(history)
    if isinstance(history, Mapping):
        return wire.History(values=dict(zip(items, values, strict=True)))
    entries = (
        {"item": item, "value": None if math.isnan(value) else value, "timestamp": format_time(time)}
        for item, value, time, count in zip(items, values, times, counts, strict=True)
        for _ in range(count)
    )
    return wire.History(entries=[to_message(wire.HistoryEntry, entry) for entry in entries])


def reader(kind: Callable[..., Answer], **special: Callable[[Any], object]) -> Callable[[Message], Answer]:
    """Fills an answer from the fields of the same names. Those in `special` hold other messages."""

    def read(response: Message) -> Answer:
        values = all_values(response)
        return kind(**values | {name: convert(values[name]) for name, convert in special.items()})

    return read


def _pairs(messages: Sequence[Message]) -> dict[str, float]:
    """From messages that each have an id and then a number."""
    if not messages:
        return {}
    key, value = (field.name for field in messages[0].DESCRIPTOR.fields)
    return {getattr(message, key): getattr(message, value) for message in messages}


def _items(messages: Iterable[wire.ScoredItem]) -> list[answers.ScoredItem]:
    return [_item(message) for message in messages]


def _item(message: wire.ScoredItem) -> answers.ScoredItem:
    # By hand, because every recommended item passes here.
    explained = message.HasField("remainder")
    return answers.ScoredItem(
        message.item,
        message.score,
        message.title,
        message.drawn,
        message.probability if message.HasField("probability") else None,
        tuple(map(reader(answers.Reason), message.reasons)) if explained else (),
        message.remainder if explained else None,
        message.pinned,
        {name: _field(value) for name, value in sorted(message.fields.items())} if message.fields else {},
    )


def _field(value: Any) -> object:
    kind = value.WhichOneof("kind")
    return list(value.list_value) if kind == "list_value" else getattr(value, kind)


def _recommendation(message: wire.RecommendResponse | wire.SimilarResponse) -> answers.Recommendation:
    description = message.description if message.HasField("description") else None
    common = _items(message.items), message.strategy, description, message.id
    if isinstance(message, wire.SimilarResponse):
        return answers.Recommendation(None, *common)
    if not (message.placement or message.why):
        return answers.Recommendation(message.user or None, *common)
    names = message.placement or None, message.experiment or None, message.variant or None
    why = {item: reader(answers.Why)(each) for item, each in sorted(message.why.items())}
    return answers.Recommendation(
        message.user or None, *common, *names, message.title, message.tag or None, why
    )


def named_after(build: Callable[..., Any], method: Method) -> Method:
    """Makes a client's method look like its call here, so that `help` shows its arguments and its answer."""
    signature = inspect.signature(build)
    own = inspect.Parameter("self", inspect.Parameter.POSITIONAL_OR_KEYWORD)
    functools.update_wrapper(method, build, ("__name__", "__doc__"))
    method.__signature__ = signature.replace(  # type: ignore[attr-defined]
        parameters=[own, *signature.parameters.values()],
        return_annotation=signature.return_annotation.__args__[0],
    )
    return method
