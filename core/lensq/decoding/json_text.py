"""Parses one JSON record, within the limit on nesting."""

import re
from contextlib import suppress
from itertools import accumulate
from typing import Any

import msgspec

from lensq import limits
from lensq.errors import InvalidInputError, LimitError

TOO_DEEP = f"record nests deeper than the limit of {limits.RECORD_NESTING} levels"

_NOT_A_BRACKET = re.compile(rb'"(?:[^"\\]|\\.)*+"?|[^"\[\]{}]+', re.DOTALL)
_BYTE_ORDER_MARK = b"\xef\xbb\xbf"


def parse_json(payload: bytes) -> Any:
    if payload.count(b"{") + payload.count(b"[") > limits.RECORD_NESTING:
        steps = (1 if bracket in b"[{" else -1 for bracket in _NOT_A_BRACKET.sub(b"", payload))
        if max(accumulate(steps), default=0) > limits.RECORD_NESTING:
            raise LimitError(TOO_DEEP)
    try:
        return msgspec.json.decode(payload.removeprefix(_BYTE_ORDER_MARK))
    except (msgspec.DecodeError, ValueError) as error:
        raise InvalidInputError(f"record is not valid JSON: {error}") from None


def parse_objects(payloads: list[bytes]) -> list[Any]:
    """`parse_json` for each. Flat objects have one bracket each, so their nesting is checked all at once."""
    joined = b"".join(payloads)
    if joined.count(b"{") + joined.count(b"[") == len(payloads):
        with suppress(msgspec.DecodeError, ValueError, RecursionError):
            parsed = list(map(msgspec.json.decode, payloads))
            if set(map(type, parsed)) == {dict}:
                return parsed
    return list(map(parse_json, payloads))
