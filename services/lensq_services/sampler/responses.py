"""Turns `Sampler`'s answers into response messages."""

from collections.abc import Iterable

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
        for reason in item.reasons:
            message.reasons.add(**msgspec.structs.asdict(reason))


def recommendation(answer: answers.Recommendation) -> wire.RecommendResponse:
    message = wire.RecommendResponse(
        user=answer.user, strategy=answer.strategy, description=answer.description, id=answer.id
    )
    if answer.placement:
        message.placement = answer.placement
        message.experiment, message.variant = answer.experiment or "", answer.variant or ""
    _add_items(message.items, answer.items)
    return message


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
