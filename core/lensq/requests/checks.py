"""Checks on every argument of a request. Each message begins with the name of the field at fault.

They are not left to msgspec, which lensq-client lacks, and which takes neither NumPy's values nor a whole
number as an id.
"""

import math
import numbers
import reprlib
import sys
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, Literal, NamedTuple, TypeVar, cast, get_args

from lensq import limits
from lensq.errors import InvalidInputError, LimitError
from lensq.events.event import from_numpy
from lensq.events.rules import check_id, check_time, check_value
from lensq.events.times import now_micros, parse_time
from lensq.requests.options import Missing, Option, Range, SolveOptions, declared

Value = TypeVar("Value")

_HUGE = sys.float_info.max


class CheckedHistory(NamedTuple):
    """A history, checked, with each item once. A value that was not given is NaN, and means a plain like.

    Only the order of `times` is sure to mean something: they are all 0 if the history has no order.
    `counts` says how often the history named each item.
    """

    items: list[str]
    values: list[float]
    times: list[int]
    counts: list[int]


def check_options(given: Mapping[str, object], declaration: type) -> dict[str, Any]:
    """Only the options that were given, each checked by itself."""
    known = declared(declaration)
    for name in given:
        if name not in known:
            raise InvalidInputError(f"{name} is not an option here; the options are {', '.join(known)}")
    return {name: _check_option(name, each, known[name]) for name, each in given.items() if each is not None}


def check_solve(given: Mapping[str, Any]) -> SolveOptions:
    """Every option of `solve`, with its default if it was not given."""
    for name in given.keys() - SolveOptions.__annotations__.keys():
        raise TypeError(f"solve() got an unexpected keyword argument {name!r}")
    get = given.get
    return {
        "auto": check_flag("auto", get("auto", False)),
        "rank": check_rank(get("rank")),
        "missing": cast(Missing, check_choice("missing", get("missing", "ignore"), get_args(Missing))),
        "ridge": _check_ridge(get("ridge", 0.0)),
        "top": None if get("top") is None else check_whole("top", get("top"), 0),
        "items": check_ids("items", get("items", ())),
        "draws": check_whole("draws", get("draws", 0), 0, limits.COUNT),
        "seed": None if get("seed") is None else check_whole("seed", get("seed"), 0, 2**64 - 1),
        "predict": check_ids("predict", get("predict", ())),
    }


def _check_option(name: str, value: object, option: Option) -> object:
    if option.shape is Sequence:
        return check_ids(name, value, option.about.entries)
    if option.shape is Literal:
        return check_choice(name, value, option.kind)
    if option.kind is str:
        return check_id(name, value)
    if option.kind is bool:
        return check_flag(name, value)
    if option.kind is Range:
        return _check_mapping(name, value, limits.RULES, check_range)
    check = check_whole if option.kind is int else check_real
    bounds = option.about.least, option.about.most
    if option.shape is Mapping:
        return _check_mapping(name, value, limits.RULES, lambda each: check("value", each, *bounds))
    return check(name, value, *bounds)


def check_range(ends: object) -> Range:
    ends = from_numpy(ends)
    if isinstance(ends, Mapping) and ends.keys() <= {"min", "max"}:
        ends = ends.get("min"), ends.get("max")
    if isinstance(ends, str | bytes) or not isinstance(ends, Sequence) or len(ends) != 2:
        raise InvalidInputError(
            f"a range must be (least, most), with None for an open end, not {reprlib.repr(ends)}"
        )
    for end in ends:
        if end is not None and (isinstance(end, bool) or not isinstance(end, numbers.Real) or end != end):
            raise InvalidInputError(f"an end of a range must be a number or None, not {reprlib.repr(end)}")
    least, most = (None if end is None else float(max(min(end, _HUGE), -_HUGE)) for end in ends)
    if least is not None and most is not None and least > most:
        raise InvalidInputError(f"the range is empty, since {least:g} is more than {most:g}")
    return least, most


def check_history(history: object) -> CheckedHistory:
    if isinstance(history, Mapping):
        rated = check_values("history", history, limits.LIST_LENGTH)
        return CheckedHistory(list(rated), list(rated.values()), [0] * len(rated), [1] * len(rated))
    history = from_numpy(history)
    if isinstance(history, str | bytes) or not isinstance(history, Sequence):
        raise InvalidInputError(
            f"history must map ids to numbers, or list them from the oldest, not {reprlib.repr(history)}"
        )
    if len(history) > limits.LIST_LENGTH:
        raise LimitError(f"history has more than the limit of {limits.LIST_LENGTH} entries")
    newest: dict[str, tuple[float, int]] = {}
    counts: dict[str, int] = {}
    timed = set()
    for at, entry in enumerate(history):
        try:
            item, value, time = _check_entry(entry)
        except InvalidInputError as error:
            raise type(error)(f"history[{at}].{error}") from None
        timed.add(time is not None)
        if len(timed) > 1:
            raise InvalidInputError(f"history[{at}]: give a timestamp for every entry, or for none")
        time = at if time is None else time
        counts[item] = counts.get(item, 0) + 1
        if item not in newest or time >= newest[item][1]:
            newest[item] = value, time
    items = sorted(newest)
    values, times = [newest[item][0] for item in items], [newest[item][1] for item in items]
    return CheckedHistory(items, values, times, [counts[item] for item in items])


def _check_entry(entry: object) -> tuple[str, float, int | None]:
    if isinstance(entry, str) or not isinstance(entry, Mapping):
        return check_id("item", entry), math.nan, None
    for name in entry.keys() - {"item", "value", "timestamp"}:
        raise InvalidInputError(f"{name} is not one of item, value and timestamp")
    value, stamp = entry.get("value"), entry.get("timestamp")
    return (
        check_id("item", entry.get("item")),
        math.nan if value is None else check_value(value),
        None if stamp is None else check_time(parse_time(stamp), now_micros()),
    )


def check_ids(name: str, ids: object, most: int = limits.LIST_LENGTH) -> Sequence[str]:
    ids = from_numpy(ids)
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
    return _check_mapping(name, values, most, check_value)


def _check_mapping(
    name: str, values: object, most: int, check: Callable[[object], Value]
) -> dict[str, Value]:
    if not isinstance(values, Mapping):
        raise InvalidInputError(f"{name} must map ids to numbers, not {reprlib.repr(values)}")
    if len(values) > most:
        raise LimitError(f"{name} has more than the limit of {most} entries")
    checked = {}
    for key, value in values.items():
        try:
            checked[check_id("id", key)] = check(value)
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


def check_real(name: str, value: object, least: int, most: int) -> float:
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not least <= cast(float, value) <= most
    ):
        raise InvalidInputError(f"{name} must be a number from {least} to {most}, not {reprlib.repr(value)}")
    return float(value)


def check_count(count: object) -> int:
    return check_whole("count", count, 1, limits.COUNT)


def check_rank(rank: object) -> int | None:
    return None if rank is None else check_whole("rank", rank, 1)


def _check_ridge(ridge: object) -> float:
    if isinstance(ridge, bool) or not isinstance(ridge, numbers.Real) or ridge < 0 or not ridge < 1e300:
        raise InvalidInputError(f"ridge must be a finite number, 0 or more, not {reprlib.repr(ridge)}")
    return float(ridge)


def check_choice(name: str, value: object, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InvalidInputError(f"{name} must be one of {', '.join(choices)}, not {reprlib.repr(value)}")
    return value


def check_text(name: str, value: object) -> str:
    if not isinstance(value, str):
        raise InvalidInputError(f"{name} must be a string, not {reprlib.repr(value)}")
    return value


def check_flag(name: str, value: object) -> bool:
    if not isinstance(from_numpy(value), bool):
        raise InvalidInputError(f"{name} must be true or false, not {reprlib.repr(value)}")
    return bool(value)
