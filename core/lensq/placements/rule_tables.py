"""Reads and checks the `[[rules]]` of a placement, a variant or the shop."""

import math
import reprlib
from collections.abc import Collection
from datetime import datetime
from typing import Any

from lensq import limits
from lensq.errors import InvalidInputError, LimitError
from lensq.events.rules import check_id
from lensq.events.times import parse_time
from lensq.requests.checks import check_ids, check_options, check_range, check_real, check_whole
from lensq.requests.options import MOST_FACTOR, Filters
from lensq.requests.rules import Action, Condition, ItemSet, Pin, Rule, Slope
from lensq.toml_text import KeyPath, blaming

# Each table's keys, with their meanings. `make reference` writes them into the manual.
ACTIONS: dict[Action, str] = {
    "only": "Keep only the items of a set.",
    "never": "Leave out the items of a set.",
    "boost": "Multiply the positive scores of a set. Several boosts multiply.",
    "pin": "Put an `item` or a group in a `place`, counted from 1.",
    "max_per_tag": "For each prefix, the most items of a row that may share a tag with that prefix.",
}
RULE_KEYS = {
    "name": "What `why` and the console call the rule. By default it is `rule 1`, `rule 2` and so on.",
    **{str(action): meaning for action, meaning in ACTIONS.items()},
    "when": "Conditions on the request, which must all hold.",
    "from": "When the rule begins, with its offset from UTC and no quotes: `2027-01-05T00:00:00+01:00`.",
    "until": "When it ends, in the same form.",
}
SET_KEYS = {
    "items": "It has one of these ids, or is in one of these groups.",
    "tags": "It has at least one of these tags.",
    "all_tags": "It has all of these tags.",
    "exclude_tags": "It has none of these tags.",
    "ranges": "It has each number, within its range: `ranges.price = { min = 10, max = 50 }`. Either end "
    "may be left out.",
    "same": "It shares a tag of this prefix with an item of `about`. Without `about`, the rule does not "
    "apply.",
}
BOOST_KEYS = {
    "factor": f"What the scores are multiplied by, from 0 to {MOST_FACTOR:,}.",
    "number": "Let the factor follow this number, such as a margin. An item without the number keeps its "
    "score. The set may then be left out.",
    "between": "Two values of `number`. The factor goes in a straight line from 1 at the first to `factor` "
    "at the second, and stays level beyond them.",
}
CONDITION_KEYS = {
    "context": "The request's `context` has at least one of these tags.",
    "all_context": "It has all of these tags.",
    "exclude_context": "It has none of these tags.",
    "about": "An item of the request's `about` is in this set, which cannot have `same`.",
}
_LISTS = "items", "tags", "all_tags", "exclude_tags"
_CONTEXT_KEYS = "context", "all_context", "exclude_context"


class _Table:
    """A table of the text at `path`, which may have only these `keys`. An error names its line."""

    def __init__(self, source: str, path: KeyPath, table: Any, keys: Collection[str]) -> None:
        self.source, self.path, self.values = source, path, table
        self.name = path[-1] if isinstance(path[-1], str) else "a rule"
        with self.blaming():
            if not isinstance(table, dict):
                raise InvalidInputError(
                    f"{self.name} must be a table of {_in_words(keys, 'or')}, not {reprlib.repr(table)}"
                )
        for key in table:
            with self.blaming(key):
                if key not in keys:
                    raise InvalidInputError(
                        f"{self.name} takes {_in_words(keys, 'and')}, but not {key}"
                        + ". Put options above [[rules]]" * isinstance(path[-1], int)
                    )

    def blaming(self, *keys: str) -> Any:
        return blaming(self.source, *self.path, *keys)

    def table(self, key: str, keys: Collection[str]) -> "_Table":
        return _Table(self.source, (*self.path, key), self.values[key], keys)

    def require(self, holds: object, message: str, *keys: str) -> None:
        with self.blaming(*keys):
            if not holds:
                raise InvalidInputError(message)

    def get(self, key: str, check: Any, *bounds: object, default: Any = None) -> Any:
        with self.blaming(key):
            return check(key, self.values[key], *bounds) if key in self.values else default


def parse_rules(source: str, path: KeyPath, tables: Any) -> tuple[Rule, ...]:
    """`tables` is what `source` has at `path`."""
    with blaming(source, *path):
        if not isinstance(tables, list):
            raise InvalidInputError(
                "rules must be a list: begin each rule with [[rules]], in double brackets"
            )
    with blaming(source, *path, limits.RULES):
        if len(tables) > limits.RULES:
            raise LimitError(f"rules has more than the limit of {limits.RULES} entries")
    return tuple(_rule(_Table(source, (*path, at), each, RULE_KEYS), at) for at, each in enumerate(tables))


def _rule(table: _Table, at: int) -> Rule:
    actions: list[Any] = [key for key in table.values if key in ACTIONS]
    table.require(actions, f"a rule needs an action: {_in_words(ACTIONS, 'or')}")
    action, *others = actions
    table.require(not others, f"a rule has one action, and this has {action} already", *others[:1])
    start, end = table.get("from", _time, default=-math.inf), table.get("until", _time, default=math.inf)
    table.require(start < end, "until must be later than from", "until")
    when = _condition(table.table("when", CONDITION_KEYS)) if "when" in table.values else None
    rule = Rule(
        table.get("name", check_id, default=f"rule {at + 1}"), action, when=when, start=start, end=end
    )
    if action == "boost":
        return _boost(rule, table.table(action, SET_KEYS | BOOST_KEYS))
    if action == "pin":
        pin = table.table(action, ("item", "place"))
        pin.require(len(pin.values) == 2, 'pin needs both of its keys, such as { item = "tent", place = 1 }')
        return rule._replace(
            pin=Pin(pin.get("item", check_id), pin.get("place", check_whole, 1, limits.COUNT))
        )
    if action == "max_per_tag":
        caps = table.get(action, lambda name, value: check_options({name: value}, Filters)[name])
        table.require(caps, 'max_per_tag says nothing. Give it a prefix, such as { "brand:" = 2 }', action)
        return rule._replace(caps=tuple(caps.items()))
    return rule._replace(items=_item_set(table.table(action, SET_KEYS)))


def _boost(rule: Rule, table: _Table) -> Rule:
    table.require("factor" in table.values, "boost needs a factor, such as factor = 1.5")
    number, between = table.get("number", check_id), table.get("between", _ends)
    table.require(
        (number is None) == (between is None),
        'number and between go together, such as number = "margin" and between = [0, 50]',
    )
    return rule._replace(
        items=_item_set(table, may_be_all=number is not None),
        factor=table.get("factor", check_real, 0, MOST_FACTOR),
        slope=number and Slope(number, *between),
    )


def _condition(table: _Table) -> Condition:
    table.require(table.values, 'when says nothing. Give it a condition, such as context = ["country:DE"]')
    one, every, none = (table.get(key, _names, default=frozenset()) for key in _CONTEXT_KEYS)
    about = _item_set(table.table("about", (*_LISTS, "ranges"))) if "about" in table.values else None
    return Condition(one, every, none, about)


def _item_set(table: _Table, *, may_be_all: bool = False) -> ItemSet:
    lists: dict[str, Any] = {key: table.get(key, _names) for key in _LISTS if key in table.values}
    found = ItemSet(
        **lists, ranges=table.get("ranges", _ranges, default=()), same=table.get("same", check_id)
    )
    message = f"{table.name} says nothing about which items it means. Give it {_in_words(SET_KEYS, 'or')}"
    table.require(may_be_all or found != ItemSet(), message)
    return found


def _names(key: str, value: object) -> frozenset[str]:
    if isinstance(value, dict):
        raise InvalidInputError(f"{key} must be a list, not {reprlib.repr(value)}")
    if not (names := frozenset(check_ids(key, value))):
        raise InvalidInputError(f"{key} is empty, and so says nothing. Fill it, or leave it out")
    return names


def _ranges(key: str, value: object) -> tuple[tuple[str, float, float], ...]:
    if not isinstance(value, dict) or not 0 < len(value) <= limits.NUMBERS_PER_ITEM:
        raise InvalidInputError(f"{key} must give min or max for some numbers, such as {key}.stock.min = 1")
    found = []
    for name, ends in sorted(value.items()):
        least, most = check_range(ends)
        if least is None and most is None:
            raise InvalidInputError(f"{key}.{name} says nothing. Give it min or max")
        ends = -math.inf if least is None else least, math.inf if most is None else most
        found.append((check_id("a number's name", name), *ends))
    return tuple(found)


def _ends(key: str, value: Any) -> tuple[float, float]:
    pair = isinstance(value, list) and len(value) == 2
    if not (pair and all(type(end) in (int, float) and abs(end) < 1e300 for end in value)):
        raise InvalidInputError(f"{key} must be two numbers, such as [0, 50], not {reprlib.repr(value)}")
    if float(value[0]) == float(value[1]):
        raise InvalidInputError(f"the two numbers of {key} must differ")
    return float(value[0]), float(value[1])


def _time(key: str, value: object) -> int:
    # A shop's midnight is seldom that of UTC, and the server cannot know whose midnight is meant.
    if not isinstance(value, datetime) or value.tzinfo is None or not 1 < value.year < 9999:
        raise InvalidInputError(
            f"{key} must be a date and time with its offset from UTC and no quotes, such as "
            "2027-01-05T00:00:00+01:00"
        )
    return parse_time(value)


def _in_words(names: Collection[str], last: str) -> str:
    *others, final = names
    return f"{', '.join(others)} {last} {final}" if others else final
