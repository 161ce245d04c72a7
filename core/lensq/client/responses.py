"""Turns response messages into the answers that `Sampler` itself gives."""

from lensq import answers
from lensq.events.times import format_time
from lensq.v1 import sampler_pb2 as wire


def _item(message: wire.ScoredItem) -> answers.ScoredItem:
    explained = message.HasField("remainder")
    return answers.ScoredItem(
        message.item,
        message.score,
        message.title,
        message.drawn,
        message.probability if message.HasField("probability") else None,
        tuple(answers.Reason(r.item, r.contribution, r.title) for r in message.reasons) if explained else (),
        message.remainder if explained else None,
    )


def recommendation(message: wire.RecommendResponse | wire.SimilarResponse) -> answers.Recommendation:
    return answers.Recommendation(
        user=message.user or None if isinstance(message, wire.RecommendResponse) else None,
        items=[_item(item) for item in message.items],
        strategy=message.strategy,
        description=message.description if message.HasField("description") else None,
    )


def solution(message: wire.SolveResponse) -> answers.Solution:
    return answers.Solution(
        weights={entry.item: entry.weight for entry in message.weights},
        entries={entry.item: entry.weight for entry in message.entries},
        draws=list(message.draws),
        predictions={prediction.user: prediction.value for prediction in message.predictions},
        norm=message.norm,
        rank=message.rank,
        labelled=message.labelled,
        unknown=message.unknown,
        description=message.description,
    )


def spectrum(message: wire.SpectrumResponse) -> answers.Spectrum:
    return answers.Spectrum(list(message.singular_values), message.frobenius_norm, message.description)


def component(message: wire.ComponentResponse) -> answers.Component:
    items = [_item(item) for item in message.items]
    return answers.Component(message.index, message.singular_value, items, message.description)


def approximation(message: wire.ApproximateResponse) -> answers.Approximation:
    entries = {entry.item: entry.value for entry in message.entries}
    return answers.Approximation(message.user, entries, message.description)


def ratings(message: wire.RatingsResponse) -> list[answers.Rating]:
    return [
        answers.Rating(
            rating.item, rating.value, format_time(rating.timestamp.ToMicroseconds()), rating.title
        )
        for rating in message.ratings
    ]


def status(message: wire.StatusResponse) -> answers.Status:
    aged = message.HasField("description_age_seconds")
    return answers.Status(
        users=message.users,
        items=message.items,
        ratings=message.ratings,
        rejected=message.rejected,
        events=message.events,
        description=message.description if message.HasField("description") else None,
        description_age_seconds=message.description_age_seconds if aged else None,
        events_since_refit=message.events_since_refit,
        pinned=message.pinned,
    )
