"""What makes each part of an event valid. Kafka, gRPC and files all apply these rules."""

import numbers
import reprlib

from lensq import limits
from lensq.errors import InvalidInputError, LimitError
from lensq.events.event import ItemEvent, Op
from lensq.events.times import EARLIEST

OPS = {op.name.lower(): int(op) for op in Op}


def check_op(name: object) -> str:
    if not isinstance(name, str) or (name not in OPS and name != "item"):
        raise InvalidInputError(f"op must be {', '.join(OPS)} or item, not {reprlib.repr(name)}")
    return name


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


def check_time(micros: int, now: int) -> int:
    # The newest event wins, so one from the far future would block every honest one after it.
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
