"""What events mean, written with dicts and one event at a time: the plain twin of the store."""

import math
from collections import defaultdict
from decimal import Decimal

from lensq import limits
from lensq.events.times import parse_time

NEVER = -math.inf


def add(a, b):
    """Exact for decimals that fit in 15 digits together, and otherwise a float sum with no residue."""
    if not a or not b:
        return a + b
    x, y = Decimal(repr(float(a))).normalize(), Decimal(repr(float(b))).normalize()
    last_digit = min(x.as_tuple().exponent, y.as_tuple().exponent)
    if last_digit >= max(x.adjusted() - 14, y.adjusted() - 14, -22):
        return float(x + y)
    return a + b if abs(a + b) > 1e-12 * max(abs(a), abs(b)) else 0.0


class Oracle:
    """Sets, adds and deletes in order of arrival. `weights` and `seen_types` are the type map."""

    def __init__(self, weights=None, seen_types=None):
        self.weights, self.seen_types = weights, weights if seen_types is None else seen_types
        self.ratings, self.newest, self.floors = {}, {}, {}
        # A blank rating has had nothing but adds of zero since its floor.
        self.seen, self.blank = set(), set()
        self.history = defaultdict(list)
        self.refused = self.late = self.skipped = 0

    def apply(self, event):
        op, value, seen = event.get("op", "set"), event.get("value", 1.0), True
        if self.weights and op != "delete" and (kind := event.get("type")):
            if kind not in self.weights:
                self.skipped += 1
                return
            op, value, seen = "add", value * self.weights[kind], kind in self.seen_types
        key, time = (event["user"], event["item"]), parse_time(event["timestamp"])
        if time < self.floors.get(key, NEVER):
            self.late += 1
        elif op == "add" or time >= self.newest.get(key, NEVER) or (op == "set" and key in self.blank):
            self._apply(key, time, op, value, seen)
        else:
            # Adds have overtaken it, so the rating is worked out again in order of time.
            events = sorted([*self.history.pop(key), (time, op, value, seen)], key=lambda event: event[0])
            for held in (self.ratings, self.newest, self.floors):
                held.pop(key, None)
            self.seen.discard(key)
            self.blank.discard(key)
            for each in events:
                self._apply(key, *each)

    def _apply(self, key, time, op, value, seen):
        refused = self.refused
        if op == "add":
            self._add(key, value, time, seen)
        else:
            self.newest[key] = self.floors[key] = time
            self.blank.discard(key)
            self.ratings[key] = value
            self.seen.add(key)
            if op == "delete":
                del self.ratings[key]
                self.seen.remove(key)
        self.history[key] += [(time, op, value, seen)] * (self.refused == refused)

    def _add(self, key, value, time, seen):
        if abs(self.ratings.get(key, 0.0) + value) > limits.VALUE_MAGNITUDE:
            self.refused += 1
            return
        if value and key in self.blank:
            self.blank.remove(key)
            self.newest[key] = time
        elif not value and key not in self.ratings:
            self.blank.add(key)
        if value or key in self.blank:
            self.newest[key] = max(time, self.newest.get(key, NEVER))
        self.ratings[key] = add(self.ratings.get(key, 0.0), value)
        self.seen |= {key} if seen else set()

    def contents(self):
        return {key: (value, self.newest[key]) for key, value in self.ratings.items()}


def _stored(store, *columns):
    with store.snapshot() as snapshot:
        items = snapshot.item_ids()
        return {
            (user, items[item]): tuple(rest)
            for chunk in snapshot.scan()
            for user, item, *rest in zip(
                snapshot.user_ids(chunk.users),
                chunk.items,
                *(getattr(chunk, column) for column in columns),
                strict=True,
            )
        }


def contents(store):
    """{(user, item): (value, time)} as the store holds it."""
    return _stored(store, "values", "times")


def values(store):
    return {key: value for key, (value, _) in contents(store).items()}


def seen(store):
    """The (user, item) pairs that count as seen."""
    return {key for key, (mark,) in _stored(store, "seen").items() if mark}
