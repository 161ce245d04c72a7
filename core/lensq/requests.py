"""Checks on every argument of a request. Each message begins with the name of the field at fault."""

import numbers
import reprlib
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple, get_args

import numpy as np

from lensq import limits
from lensq.answers import Filters, Mode, RecommendOptions
from lensq.errors import InvalidInputError, LimitError
from lensq.events.rules import check_id, check_value

_MODES = get_args(Mode)
_FILTERS = Filters.__annotations__.keys()
_OPTIONS = RecommendOptions.__annotations__.keys()


class Restrictions(NamedTuple):
    """`Filters`, checked."""

    exclude: Sequence[str] = ()
    allow: Sequence[str] | None = None
    tags: Sequence[str] = ()
    exclude_tags: Sequence[str] = ()


class Plan(NamedTuple):
    """A count and `RecommendOptions`, checked. The last `draws` of the `count` slots are drawn."""

    count: int  # type: ignore[assignment]
    restrictions: Restrictions = Restrictions()
    mode: str = "top"
    draws: int = 0
    seed: int | None = None
    probabilities: bool = False
    explain: int = 0
    include_seen: bool = False


def check_filters(filters: Mapping[str, object]) -> Restrictions:
    _check_names(filters, _FILTERS)
    return _restrictions(filters)


def check_plan(count: object, options: Mapping[str, object]) -> Plan:
    count = check_count(count)
    if not options:
        return Plan(count)
    _check_names(options, _OPTIONS)
    mode = check_choice("mode", options.get("mode", "top"), _MODES)
    draws = check_whole("draws", options.get("draws", 0), 0, limits.COUNT)
    probabilities = _check_flag("probabilities", options.get("probabilities", False))
    explain = check_whole("explain", options.get("explain", 0), 0, limits.COUNT)
    if draws > count:
        raise InvalidInputError(f"draws must be at most count, which is {count}, not {draws}")
    if draws and mode != "top":
        raise InvalidInputError(f'draws goes with mode "top"; in mode "{mode}" every slot is drawn')
    if mode == "algorithm3" and (probabilities or explain):
        name = "probabilities" if probabilities else "explain"
        raise InvalidInputError(f'{name} needs exact scores, but mode "algorithm3" has only estimates')
    plan = Plan(
        count,
        _restrictions(options),
        mode,
        draws if mode == "top" else count,
        check_seed(options.get("seed")),
        probabilities,
        explain,
        _check_flag("include_seen", options.get("include_seen", False)),
    )
    check_answer_size(plan, 1)
    return plan


def check_answer_size(plan: Plan, users: int) -> None:
    """Each of these factors has its own limit, but their product must fit in memory too."""
    if users * plan.count * (1 + plan.explain) > limits.ANSWER_ENTRIES:
        raise LimitError(
            f"count × users × (1 + explain) is more than the limit of {limits.ANSWER_ENTRIES} entries"
        )


def _restrictions(filters: Mapping[str, object]) -> Restrictions:
    given = (name for name in _FILTERS if filters.get(name) is not None)
    return Restrictions(**{name: check_ids(name, filters[name]) for name in given})


def _check_names(given: Mapping[str, object], known: Collection[str]) -> None:
    for name in given:
        if name not in known:
            raise InvalidInputError(f"{name} is not an option here; the options are {', '.join(known)}")


def check_ids(name: str, ids: object, most: int = limits.LIST_LENGTH) -> Sequence[str]:
    if isinstance(ids, np.ndarray):
        ids = ids.tolist()
    # A lone string is a collection too, of ids that nobody meant.
    if isinstance(ids, str | bytes) or not isinstance(ids, Collection):
        raise InvalidInputError(f"{name} must be a list of ids, not {reprlib.repr(ids)}")
    if len(ids) > most:
        raise LimitError(f"{name} has more than the limit of {most} entries")
    try:
        return [check_id(name, value) for value in ids]
    except InvalidInputError:
        # Naming each place costs as much as checking it, so only a bad list pays for that.
        return [check_id(f"{name}[{at}]", value) for at, value in enumerate(ids)]


def check_values(name: str, values: object, most: int) -> dict[str, float]:
    if not isinstance(values, Mapping):
        raise InvalidInputError(f"{name} must map ids to numbers, not {reprlib.repr(values)}")
    if len(values) > most:
        raise LimitError(f"{name} has more than the limit of {most} entries")
    checked = {}
    for key, value in values.items():
        try:
            checked[check_id("id", key)] = check_value(value)
        except InvalidInputError as error:
            raise type(error)(f"{name}[{reprlib.repr(key)}]: {error}") from None
    # A gRPC map arrives in no fixed order, and the order of a sum shows in its last digits.
    return dict(sorted(checked.items()))


def check_whole(name: str, value: object, least: int, most: int | None = None) -> int:
    if type(value) is not int:
        if isinstance(value, bool) or not isinstance(value, numbers.Integral):
            raise InvalidInputError(f"{name} must be a whole number, not {reprlib.repr(value)}")
        value = int(value)
    if value < least:
        raise InvalidInputError(f"{name} must be at least {least}")
    if most is not None and value > most:
        raise LimitError(f"{name} is more than the limit of {most}")
    return value


def check_count(count: object) -> int:
    return check_whole("count", count, 1, limits.COUNT)


def check_rank(rank: object) -> int | None:
    return None if rank is None else check_whole("rank", rank, 1)


def check_seed(seed: object) -> int | None:
    return None if seed is None else check_whole("seed", seed, 0, 2**64 - 1)


def check_ridge(ridge: object) -> float:
    if isinstance(ridge, bool) or not isinstance(ridge, numbers.Real) or ridge < 0 or not ridge < 1e300:
        raise InvalidInputError(f"ridge must be a finite number, 0 or more, not {reprlib.repr(ridge)}")
    return float(ridge)


def check_choice(name: str, value: object, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InvalidInputError(f"{name} must be one of {', '.join(choices)}, not {reprlib.repr(value)}")
    return value


def _check_flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InvalidInputError(f"{name} must be true or false, not {reprlib.repr(value)}")
    return bool(value)
