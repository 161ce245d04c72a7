"""Turns `Sampler`'s answers into response messages."""

from collections.abc import Callable, Iterable

import msgspec
from google.protobuf.internal.containers import RepeatedCompositeFieldContainer

from lensq import answers
from lensq.v1 import sampler_pb2 as wire
from lensq.v1.fields import Filled, to_message


def _add_items(
    field: "RepeatedCompositeFieldContainer[wire.ScoredItem]", items: Iterable[answers.ScoredItem]
) -> None:
    # Every Recommend passes here. Setting only what differs from the default is much faster than keywords.
    for item in items:
        message = field.add()
        message.item = item.item
        message.score = item.score
        if item.title:
            message.title = item.title
        if item.drawn:
            message.drawn = True
        if item.probability is not None:
            message.probability = item.probability
        if item.remainder is not None:
            message.remainder = item.remainder
        if item.pinned:
            message.pinned = True
        for name, value in item.fields.items():
            if isinstance(value, str):
                message.fields[name].string_value = value
            elif isinstance(value, list):
                message.fields[name].list_value.SetInParent()
                message.fields[name].list_value.extend(value)
            else:
                message.fields[name].number_value = value
        for reason in item.reasons:
            message.reasons.add(**msgspec.structs.asdict(reason))


def recommendation(
    answer: answers.Recommendation, make: Callable[..., wire.RecommendResponse] = wire.RecommendResponse
) -> wire.RecommendResponse:
    message = make(user=answer.user, strategy=answer.strategy, description=answer.description, id=answer.id)
    if answer.placement:
        message.placement, message.title, message.tag = answer.placement, answer.title, answer.tag or ""
        message.experiment, message.variant = answer.experiment or "", answer.variant or ""
    for item, why in answer.why.items():
        message.why[item].CopyFrom(plain(wire.Why, why))
    _add_items(message.items, answer.items)
    return message


def page(answer: answers.Page) -> wire.PageResponse:
    message = wire.PageResponse()
    for row in answer.rows:
        recommendation(row, message.rows.add)
    for row in answer.left_out:
        recommendation(row, message.left_out.add)
    return message


def document(answer: answers.Document) -> wire.Document:
    return plain(wire.Document, answer, rules=[plain(wire.RuleStatus, rule) for rule in answer.rules])


def finding(answer: answers.Finding) -> wire.Finding:
    return plain(wire.Finding, answer, path=list(map(str, answer.path)))


def save_result(answer: answers.SaveResult) -> wire.SaveResult:
    return plain(wire.SaveResult, answer, warnings=list(map(finding, answer.warnings)))


def similar(answer: answers.Recommendation) -> wire.SimilarResponse:
    message = wire.SimilarResponse(strategy=answer.strategy, description=answer.description, id=answer.id)
    _add_items(message.items, answer.items)
    return message


def plain(kind: type[Filled], answer: msgspec.Struct, **special: object) -> Filled:
    """A message with the answer's fields of the same names, apart from the `special` ones."""
    return to_message(kind, msgspec.structs.asdict(answer) | special)


def solution(answer: answers.Solution) -> wire.SolveResponse:
    weights, entries = (
        [wire.Weight(item=item, weight=weight) for item, weight in each.items()]
        for each in (answer.weights, answer.entries)
    )
    predictions = _predictions(answer.predictions)
    return plain(wire.SolveResponse, answer, weights=weights, entries=entries, predictions=predictions)


def audience(answer: answers.Audience) -> wire.AudienceResponse:
    return plain(wire.AudienceResponse, answer, users=_predictions(answer.users))


def _predictions(values: dict[str, float]) -> list[wire.Prediction]:
    return [wire.Prediction(user=user, value=value) for user, value in values.items()]


def component(answer: answers.Component) -> wire.ComponentResponse:
    message = plain(wire.ComponentResponse, answer, items=None)
    _add_items(message.items, answer.items)
    return message


def approximation(answer: answers.Approximation) -> wire.ApproximateResponse:
    entries = [wire.Entry(item=item, value=value) for item, value in answer.entries.items()]
    return plain(wire.ApproximateResponse, answer, entries=entries)
