"""What makes each part of an event valid. Kafka, gRPC and files all apply these rules."""

import math
import numbers
import reprlib
from array import array
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from lensq import limits
from lensq.errors import InvalidInputError, LimitError
from lensq.events.event import NO_EXPIRY, ItemEvent, Op, Showing, from_numpy
from lensq.events.times import EARLIEST, parse_time

OPS = {op.name.lower(): int(op) for op in Op}
OP_NAMES = (*OPS, "item", "shown")
# What programs send when they have no id. Merging into one would make many people one person.
_PLACEHOLDERS = {
    *("", "undefined", "null", "(null)", "none", "nil", "<nil>", "nan", "n/a", "<na>", "[object object]"),
    "00000000-0000-0000-0000-000000000000",
}


def check_op(name: object) -> str:
    if name not in OP_NAMES:
        raise InvalidInputError(f"op must be {', '.join(OP_NAMES[:-1])} or shown, not {reprlib.repr(name)}")
    return str(name)


def check_id(name: str, value: object) -> str:
    """The id as an exact string. A whole number stands for its decimal digits."""
    if value is None:
        raise InvalidInputError(f"{name} is missing")
    if not isinstance(value, str):
        if isinstance(value, bool) or not isinstance(value, numbers.Integral):
            raise InvalidInputError(f"{name} must be a string or a whole number, not {reprlib.repr(value)}")
        if abs(int(value)) >= 10**limits.ID_BYTES:
            raise LimitError(f"{name} is longer than the limit of {limits.ID_BYTES} bytes")
        value = str(value)
    if not value:
        raise InvalidInputError(f"{name} is empty")
    return _check_text(name, value, limits.ID_BYTES)


def check_ids(name: str, values: list[Any]) -> list[str]:
    """`check_id` for each. Texts pass together if all are short, and all their characters may be in an id."""
    if set(map(type, values)) == {str} and all(values) and max(map(len, values)) <= limits.ID_BYTES // 4:
        _check_text(name, "".join(values), limits.ID_BYTES * len(values))
        return values
    return [check_id(name, value) for value in values]


def check_person(name: str, value: object) -> str:
    """An id on either side of a merge."""
    user = check_id(name, value)
    if user.strip().lower() in _PLACEHOLDERS:
        raise InvalidInputError(f"{name} is {user!r}, which stands for a missing id, so it cannot be merged")
    return user


def type_name(value: object) -> str:
    """Never an error: with no type map, whatever an event keeps under `type` is none of our business."""
    try:
        return check_id("type", value)
    except InvalidInputError:
        return reprlib.repr(value)


def _check_text(name: str, text: str, most: int) -> str:
    try:
        size = len(text) if text.isascii() else len(text.encode())
    except UnicodeEncodeError:
        raise InvalidInputError(f"{name} is not valid Unicode") from None
    if size > most:
        raise LimitError(f"{name} is longer than the limit of {most} bytes")
    # Postgres cannot hold NUL in text, and both databases must accept the same events.
    if "\0" in text:
        raise InvalidInputError(f"{name} contains a NUL character")
    return text


def check_value(value: object) -> float:
    if type(value) is not float and (isinstance(value, bool) or not isinstance(value, numbers.Real)):
        raise InvalidInputError(f"value must be a number, not {reprlib.repr(value)}")
    if value != value:
        raise InvalidInputError("value must be a number, not NaN")
    if abs(value) > limits.VALUE_MAGNITUDE:  # type: ignore[operator]
        raise LimitError(f"value is beyond the limit of ±{limits.VALUE_MAGNITUDE:g}")
    return float(value)


def check_values(values: list[Any]) -> list[float]:
    """`check_value` for each. Plain numbers pass together if the extremes do, and the sum shows any NaN."""
    if not set(map(type, values)) <= {int, float}:
        return list(map(check_value, values))
    for each in (min(values), max(values), sum(values) * 0):
        check_value(each)
    return list(map(float, values))


def check_time(micros: int, now: int) -> int:
    # A clock may be a little fast, but a time this far ahead is in the wrong unit or field.
    if micros > now + limits.FUTURE_SECONDS * 1_000_000:
        raise InvalidInputError(f"timestamp is more than {limits.FUTURE_SECONDS} seconds in the future")
    if micros < EARLIEST:
        raise InvalidInputError("timestamp is before the year 1")
    return micros


def check_item(item: object, title: object, tags: object, hidden: object) -> ItemEvent:
    if title is not None:
        if not isinstance(title, str):
            raise InvalidInputError(f"title must be a string, not {reprlib.repr(title)}")
        _check_text("title", title, limits.TITLE_BYTES)
    if tags is not None:
        if not isinstance(tags, list | tuple):
            raise InvalidInputError(f"tags must be a list, not {reprlib.repr(tags)}")
        if len(tags) > limits.TAGS_PER_ITEM:
            raise LimitError(f"tags has more than the limit of {limits.TAGS_PER_ITEM} entries")
        tags = tuple(dict.fromkeys(check_id(f"tags[{at}]", tag) for at, tag in enumerate(tags)))
    if hidden is not None and not isinstance(hidden, bool):
        raise InvalidInputError(f"hidden must be true or false, not {reprlib.repr(hidden)}")
    return ItemEvent(check_id("item", item), title, tags, hidden)


def check_item_event(
    event: Mapping[str, Any], time: int | None = None, place: tuple[int, int] = (0, 0)
) -> ItemEvent:
    """An `item` event with all its fields. An empty `group`, `expires` or `vector` removes that field."""
    get = event.get
    group, expires, vector, named = get("group"), get("expires"), get("vector"), get("numbers")
    return replace(
        check_item(get("item"), get("title"), get("tags"), get("hidden")),
        numbers=None if named is None else _check_numbers(named),
        group=group if group in (None, "") else check_id("group", group),
        expires=None if expires is None else _check_expiry(expires),
        vector=None if vector is None else _check_vector(vector),
        time=time,
        place=place,
    )


def _check_numbers(named: object) -> dict[str, float | None]:
    if not isinstance(named, Mapping):
        raise InvalidInputError(f"numbers must map names to numbers, not {reprlib.repr(named)}")
    if len(named) > limits.NUMBERS_PER_ITEM:
        raise LimitError(f"numbers has more than the limit of {limits.NUMBERS_PER_ITEM} entries")
    return {
        check_id("numbers has a name that", name): None
        if value is None
        else check_finite(f"numbers[{reprlib.repr(name)}]", value)
        for name, value in named.items()
    }


def check_finite(name: str, value: object) -> float:
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        with suppress(OverflowError):
            if math.isfinite(value):
                return float(value)
    raise InvalidInputError(f"{name} must be a finite number, not {reprlib.repr(value)}")


def _check_expiry(value: object) -> int:
    with suppress(InvalidInputError):
        if EARLIEST <= (micros := NO_EXPIRY if value == "" else parse_time(value)) < NO_EXPIRY + 10**6:
            return min(int(micros), NO_EXPIRY)
    raise InvalidInputError(f"expires must be ISO 8601 or an epoch, not {reprlib.repr(value)}")


def _check_vector(value: object) -> bytes:
    value = from_numpy(value)
    if isinstance(value, list | tuple):
        if len(value) > limits.VECTOR_LENGTH:
            raise LimitError(f"vector is longer than the limit of {limits.VECTOR_LENGTH} numbers")
        with suppress(TypeError, OverflowError):
            if math.isfinite(sum(packed := array("f", value))):
                return packed.tobytes()
            raise InvalidInputError("vector must hold finite numbers, but has NaN or infinity")
    raise InvalidInputError(f"vector must be a list of numbers, not {reprlib.repr(value)}")


def check_showing(event: Mapping[str, Any], time: int) -> Showing:
    get = event.get
    user, answer, items = check_id("user", get("user")), check_id("answer", get("answer")), get("items")
    if not isinstance(items, list | tuple | None):
        raise InvalidInputError(f"items must be a list of ids, not {reprlib.repr(items)}")
    if len(items or ()) > limits.COUNT:
        raise LimitError(f"items has more than the limit of {limits.COUNT} entries")
    placement, experiment, variant = (
        "" if get(name) in (None, "") else check_id(name, get(name))
        for name in ("placement", "experiment", "variant")
    )
    if (experiment or variant) and not (placement and experiment and variant):
        raise InvalidInputError("experiment and variant go together, and need a placement")
    return Showing(user, answer, _shown_items(items or ()), placement, experiment, variant, time)


def _shown_items(items: Sequence[Any]) -> tuple[str, ...]:
    # Showings are many. If short texts pass as one id when joined, then each would pass alone.
    with suppress(TypeError, InvalidInputError):
        if check_id("items", "".join(items)) and all(items):
            return tuple(dict.fromkeys(items))
    return tuple(dict.fromkeys(check_id("items has an id that", item) for item in items))
