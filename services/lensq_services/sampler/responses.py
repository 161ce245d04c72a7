"""Turns `Sampler`'s answers into response messages."""

from collections.abc import Iterable

import msgspec
from google.protobuf.internal.containers import RepeatedCompositeFieldContainer

from lensq import answers
from lensq.events.times import parse_time
from lensq.v1 import sampler_pb2 as wire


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
            message.reasons.add(item=reason.item, contribution=reason.contribution, title=reason.title)


def recommendation(answer: answers.Recommendation) -> wire.RecommendResponse:
    message = wire.RecommendResponse(
        user=answer.user, strategy=answer.strategy, description=answer.description
    )
    _add_items(message.items, answer.items)
    return message


def similar(answer: answers.Recommendation) -> wire.SimilarResponse:
    message = wire.SimilarResponse(strategy=answer.strategy, description=answer.description)
    _add_items(message.items, answer.items)
    return message


def solution(answer: answers.Solution) -> wire.SolveResponse:
    return wire.SolveResponse(
        weights=(wire.Weight(item=item, weight=weight) for item, weight in answer.weights.items()),
        entries=(wire.Weight(item=item, weight=weight) for item, weight in answer.entries.items()),
        draws=answer.draws,
        predictions=(wire.Prediction(user=user, value=value) for user, value in answer.predictions.items()),
        norm=answer.norm,
        rank=answer.rank,
        labelled=answer.labelled,
        unknown=answer.unknown,
        description=answer.description,
    )


def spectrum(answer: answers.Spectrum) -> wire.SpectrumResponse:
    return wire.SpectrumResponse(**msgspec.structs.asdict(answer))


def component(answer: answers.Component) -> wire.ComponentResponse:
    message = wire.ComponentResponse(
        index=answer.index, singular_value=answer.singular_value, description=answer.description
    )
    _add_items(message.items, answer.items)
    return message


def approximation(answer: answers.Approximation) -> wire.ApproximateResponse:
    entries = (wire.Entry(item=item, value=value) for item, value in answer.entries.items())
    return wire.ApproximateResponse(user=answer.user, entries=entries, description=answer.description)


def ratings(answer: Iterable[answers.Rating]) -> wire.RatingsResponse:
    message = wire.RatingsResponse()
    for rating in answer:
        added = message.ratings.add(item=rating.item, value=rating.value, title=rating.title)
        added.timestamp.FromMicroseconds(parse_time(rating.timestamp))
    return message


def status(answer: answers.Status) -> wire.StatusResponse:
    return wire.StatusResponse(**msgspec.structs.asdict(answer))
