"""What makes each part of an event valid. Kafka, gRPC and files all apply these rules."""

import math
import numbers
import re
import reprlib
from array import array
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from decimal import Decimal
from functools import partial
from types import NoneType
from typing import Any

from lensq import limits
from lensq.errors import InvalidInputError, LimitError
from lensq.events.event import (
    DETAILS,
    FIELDS_OF,
    NAMED,
    NO_EXPIRY,
    EventField,
    Form,
    ItemEvent,
    Op,
    from_numpy,
)
from lensq.events.times import EARLIEST, parse_time

OPS = {op.name.lower(): int(op) for op in Op}
OP_NAMES = tuple(FIELDS_OF)
# What programs send when they have no id. Merging into one would make many people one person.
_PLACEHOLDERS = {
    *("", "undefined", "null", "(null)", "none", "nil", "<nil>", "nan", "n/a", "<na>", "[object object]"),
    *("00000000-0000-0000-0000-000000000000", "0", "-1", "anonymous", "unknown", "(not set)"),
}
# The usual spellings, so that many ids can be searched at once.
PLACEHOLDERS = frozenset(
    spelled for each in _PLACEHOLDERS for spelled in (each, each.upper(), each.title())
) | {"NaN", "[object Object]"}
_NO_KEYS = PLACEHOLDERS - {"0", "-1"}
_AMOUNT = re.compile(r"[-+]?[0-9]+(\.[0-9]*)?")
_COMPACT_DATE = re.compile("((?:19|2[0-9]|99)[0-9]{2})(0[1-9]|1[0-2])([0-3][0-9])")
_CURRENCY = re.compile("[A-Za-z]{3}")


class MissingIdError(InvalidInputError):
    """An event lacks the id that `field` names."""

    field = ""


def check_op(name: object) -> str:
    if name not in OP_NAMES:
        raise InvalidInputError(f"op must be {', '.join(OP_NAMES[:-1])} or shown, not {reprlib.repr(name)}")
    return str(name)


def check_id(name: str, value: object) -> str:
    """The id as an exact string. A whole number stands for its decimal digits."""
    if value is None:
        error = MissingIdError(f"{name} is missing")
        error.field = name
        raise error
    if not isinstance(value, str):
        if isinstance(value, bool) or not isinstance(value, numbers.Integral):
            raise InvalidInputError(f"{name} must be a string or a whole number, not {reprlib.repr(value)}")
        if abs(int(value)) >= 10**limits.ID_BYTES:
            raise LimitError(f"{name} is longer than the limit of {limits.ID_BYTES} bytes")
        value = str(value)
    if not value:
        raise InvalidInputError(f"{name} is empty")
    return _check_text(name, value, limits.ID_BYTES)


def check_name(name: str, value: object) -> str:
    """An id, or empty for none."""
    return "" if value == "" else check_id(name, value)


def check_ids(name: str, values: list[Any]) -> list[str]:
    """`check_id` for each. Texts pass together if all are short, and all their characters may be in an id."""
    if set(map(type, values)) == {str} and all(values) and max(map(len, values)) <= limits.ID_BYTES // 4:
        _check_text(name, "".join(values), limits.ID_BYTES * len(values))
        return values
    return [check_id(name, value) for value in values]


def is_placeholder(name: str) -> bool:
    return name.strip().lower() in _PLACEHOLDERS


def check_person(name: str, value: object) -> str:
    """An id on either side of a merge."""
    user = check_id(name, value)
    if is_placeholder(user):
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


def check_finite(name: str, value: object) -> float:
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        with suppress(OverflowError):
            if math.isfinite(value):
                return float(value)
    raise InvalidInputError(f"{name} must be a finite number, not {reprlib.repr(value)}")


def _check_string(most: int, name: str, value: object) -> str:
    if not isinstance(value, str):
        raise InvalidInputError(f"{name} must be a string, not {reprlib.repr(value)}")
    return _check_text(name, value, most)


def _check_switch(name: str, value: object) -> bool:
    if not isinstance(value, bool):
        raise InvalidInputError(f"{name} must be true or false, not {reprlib.repr(value)}")
    return value


def _check_list(most: int, name: str, ids: object) -> tuple[str, ...]:
    if not isinstance(ids, list | tuple):
        raise InvalidInputError(f"{name} must be a list of ids, not {reprlib.repr(ids)}")
    if len(ids) > most:
        raise LimitError(f"{name} has more than the limit of {most} entries")
    # Showings are many. If short texts pass as one id when joined, then each would pass alone.
    with suppress(TypeError, InvalidInputError):
        if check_id(name, "".join(ids)) and all(ids):
            return tuple(dict.fromkeys(ids))
    return tuple(dict.fromkeys(check_id(f"{name}[{at}]", each) for at, each in enumerate(ids)))


def _check_named(check: Callable[[str, Any], Any], most: int, name: str, named: object) -> dict[str, Any]:
    if not isinstance(named, Mapping):
        raise InvalidInputError(f"{name} must map names to {name}, not {reprlib.repr(named)}")
    if len(named) > most:
        raise LimitError(f"{name} has more than the limit of {most} entries")
    return {
        check_id(f"{name} has a name that", key): None
        if value is None
        else check(f"{name}[{reprlib.repr(key)}]", value)
        for key, value in named.items()
    }


def check_key(name: str, value: object) -> str:
    """If every order were called "undefined", all but the first would be taken for repeats."""
    if (key := check_id(name, value)) in _NO_KEYS:
        raise InvalidInputError(f"{name} is {key!r}, which stands for a missing id")
    return key


def _check_money(name: str, value: object) -> float:
    """Shops often send an amount as text, to keep it exact."""
    if (isinstance(value, str) and _AMOUNT.fullmatch(value)) or (
        isinstance(value, Decimal) and value.is_finite()
    ):
        value = float(value)
    if abs(amount := check_finite(name, value)) > limits.REVENUE_MAGNITUDE:
        raise LimitError(f"{name} is beyond the limit of ±{limits.REVENUE_MAGNITUDE:g}")
    return amount


def _check_currency(name: str, value: object) -> str:
    if not (isinstance(value, str) and _CURRENCY.fullmatch(value)):
        raise InvalidInputError(f"{name} must be a code of three letters, not {reprlib.repr(value)}")
    return value.upper()


def _check_expiry(name: str, value: object) -> int:
    # Databases write a missing date as zeros.
    if type(value) in (str, int) and value in ("", 0, "0", "0000-00-00", "0000-00-00 00:00:00"):
        return NO_EXPIRY
    # As an epoch, a date such as 20991231 would be in 1970.
    text = str(value) if type(value) is int and abs(value) < 10**8 else value
    day = _COMPACT_DATE.fullmatch(text) if isinstance(text, str) else None
    with suppress(InvalidInputError):
        if EARLIEST <= (micros := parse_time("-".join(day.groups()) if day else value)) < NO_EXPIRY + 10**6:
            return min(int(micros), NO_EXPIRY)
    raise InvalidInputError(f"{name} must be ISO 8601 or an epoch, not {reprlib.repr(value)}")


def _check_vector(most: int, name: str, value: object) -> bytes:
    value = from_numpy(value)
    if isinstance(value, list | tuple):
        if len(value) > most:
            raise LimitError(f"{name} is longer than the limit of {most} numbers")
        with suppress(TypeError, OverflowError):
            if math.isfinite(sum(packed := array("f", value))):
                return packed.tobytes()
            raise InvalidInputError(f"{name} must hold finite numbers, but has NaN or infinity")
    raise InvalidInputError(f"{name} must be a list of numbers, not {reprlib.repr(value)}")


def _check_of(field: EventField) -> Callable[[str, Any], Any]:
    """The check takes a name and a value. It returns the value to keep, or None if there is none."""
    checks: dict[Form, Callable[[str, Any], Any]] = {
        Form.ID: check_id,
        Form.PERSON: check_person,
        Form.KEY: check_key,
        Form.NAME: check_name,
        Form.TYPE: lambda _, value: None if value == "" else type_name(value),
        Form.TEXT: partial(_check_string, field.most),
        Form.IDS: partial(_check_list, field.most),
        Form.VALUE: lambda _, value: check_value(value),
        Form.SWITCH: _check_switch,
        Form.MARK: lambda _, value: value is True or None,
        Form.EXPIRY: _check_expiry,
        Form.NUMBERS: partial(_check_named, check_finite, field.most),
        Form.TEXTS: partial(
            _check_named, lambda *text: _check_string(limits.TEXT_BYTES, *text) or None, field.most
        ),
        Form.VECTOR: partial(_check_vector, field.most),
        Form.MONEY: _check_money,
        Form.CURRENCY: _check_currency,
    }
    return checks[field.form]


_CHECKS = {
    op: {name: (field, _check_of(field)) for name, field in fields.items()}
    for op, fields in FIELDS_OF.items()
}


def _read_leniently(op: str, name: str, value: object, ignored: Counter[str]) -> Any:
    if value is None or (isinstance(value, str | list | tuple) and not value):
        return None
    field, check = _CHECKS[op][name]
    # An object is common where a list is wanted, and must not cost an exception.
    if type(value) is not dict or field.form in NAMED:
        try:
            return check(name, value)
        except InvalidInputError:
            pass
    ignored[name] += 1
    return field.fallback


def check_details(event: Mapping[str, Any], ignored: Counter[str]) -> dict[str, Any]:
    """The DETAILS that a rating states. Those of the wrong form are counted in `ignored`."""
    stated: dict[str, Any] = {}
    for name, field in DETAILS.items():
        wanted = name in event and (not field.beside or field.beside in stated)
        if wanted and (value := _read_leniently("set", name, event[name], ignored)) is not None:
            stated[name] = value
    return stated


def check_detail_column(name: str, values: list[Any], ignored: Counter[str]) -> list[Any]:
    """One of the DETAILS of many ratings, with None where there is none. Plain values pass together."""
    field, kinds, present = DETAILS[name], set(map(type, values)), values
    if NoneType in kinds:
        kinds, present = kinds - {NoneType}, [value for value in values if value is not None]
    # Every event of Segment's has a `context` object.
    if kinds <= {dict}:
        ignored.update({name: len(present)} if present else {})
        return [None if value is None else field.fallback for value in values]
    with suppress(InvalidInputError, OverflowError):
        if field.form is Form.MONEY and kinds <= {int, float}:
            for each in (min(present), max(present), sum(present) * 0):
                _check_money(name, each)
            return values
        if field.form is Form.KEY and kinds == {str} and _NO_KEYS.isdisjoint(present):
            check_ids(name, present)
            return values
        if field.form is Form.CURRENCY and kinds == {str}:
            codes = {code: _check_currency(name, code) for code in set(present)}
            return list(map(codes.get, values))
    return [_read_leniently("set", name, value, ignored) for value in values]


def check_fields(op: str, event: Mapping[str, Any], ignored: Counter[str] | None = None) -> dict[str, Any]:
    """The fields of its op that the event states. A null states nothing, except as a `value`.

    A lenient field of the wrong form is counted in `ignored`. Without that it raises, as any other does.
    """
    stated: dict[str, Any] = {}
    for name, (field, check) in _CHECKS[op].items():
        value = event.get(name)
        if value is None and not (field.required or (name in event and field.form is Form.VALUE)):
            continue
        if field.beside and field.beside not in stated:
            continue
        if field.lenient and ignored is not None:
            value = _read_leniently(op, name, value, ignored)
        else:
            value = check(name, value)
        if value is not None:
            stated[name] = value
    if op == "shown":
        named = [bool(stated.get(name)) for name in ("placement", "experiment", "variant")]
        if any(named[1:]) and not all(named):
            raise InvalidInputError("experiment and variant go together, and need a placement")
    return stated


def check_item_event(
    event: Mapping[str, Any],
    time: int | None = None,
    place: tuple[int, int] = (0, 0),
    ignored: Counter[str] | None = None,
    op: str = "item",
) -> ItemEvent:
    return ItemEvent(**check_fields(op, event, ignored), deleted=op == "delete_item", time=time, place=place)
