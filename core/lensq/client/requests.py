"""Turns a caller's arguments into request messages, through the checks that `Sampler` makes."""

import reprlib
from collections.abc import Iterable, Mapping
from typing import overload

from lensq.errors import InvalidInputError
from lensq.events.protobuf import event_from_mapping
from lensq.requests import Plan, Restrictions
from lensq.v1 import sampler_pb2 as wire
from lensq.v1.event_pb2 import Event

MISSING = {"ignore": wire.MISSING_IGNORE, "zero": wire.MISSING_ZERO}
_MODES = {"top": wire.MODE_TOP, "draw": wire.MODE_DRAW, "algorithm3": wire.MODE_ALGORITHM3}
_LARGEST = 2**31 - 1


@overload
def int32(value: int) -> int: ...
@overload
def int32(value: None) -> None: ...
def int32(value: int | None) -> int | None:
    """A rank or an index beyond 32 bits gets the same answer as the largest one that fits."""
    return None if value is None else min(value, _LARGEST)


def filters(given: Restrictions) -> wire.Filters:
    allow = None if given.allow is None else wire.AllowList(items=given.allow)
    return wire.Filters(exclude=given.exclude, allow=allow, tags=given.tags, exclude_tags=given.exclude_tags)


def options(plan: Plan) -> wire.RecommendOptions:
    return wire.RecommendOptions(
        mode=_MODES[plan.mode],
        draws=plan.draws if plan.mode == "top" else 0,
        seed=plan.seed,
        probabilities=plan.probabilities,
        explain=plan.explain,
        include_seen=plan.include_seen,
    )


def events(given: Iterable[Mapping[str, object]]) -> list[Event]:
    messages = []
    for at, event in enumerate(given):
        if not isinstance(event, Mapping):
            raise InvalidInputError(f"events[{at}] must be a mapping, not {reprlib.repr(event)}")
        try:
            messages.append(event_from_mapping(event))
        except InvalidInputError as error:
            raise type(error)(f"events[{at}].{error}") from None
    return messages
