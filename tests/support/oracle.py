"""What events mean, written with dicts and one event at a time: the plain twin of the store."""

import math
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
    """`weights` and `seen_types` are the type map."""

    def __init__(self, weights=None, seen_types=None):
        self.weights, self.seen_types = weights, weights if seen_types is None else seen_types
        self.ratings, self.newest, self.floors = {}, {}, {}
        self.summed, self.seen = set(), set()
        self.deleted, self.links = {}, {}
        self.refused = self.late = self.skipped = 0

    def member(self, user):
        return self.links.get(user, (user,))[0]

    def apply(self, event):
        op, user, time = event.get("op", "set"), event["user"], parse_time(event["timestamp"])
        if op == "delete_user":
            self._delete_user(self.member(user), time)
        elif op == "merge_user":
            self.late += not self._merge(user, event["into"], time)
        else:
            value, seen = event.get("value", 1.0), True
            if self.weights and op != "delete" and (kind := event.get("type")):
                if kind not in self.weights:
                    self.skipped += 1
                    return
                op, value, seen = "add", value * self.weights[kind], kind in self.seen_types
            self.late += not self._rate(op, user, event["item"], value, time, seen)

    def _deleted_after(self, time, *users):
        return any(time < self.deleted.get(who, NEVER) for user in users for who in (user, self.member(user)))

    def _rate(self, op, user, item, value, time, seen):
        """False if it is late."""
        key = self.member(user), item
        newest = self.newest.get(key, NEVER)
        if self._deleted_after(time, user) or time < (self.floors.get(key, NEVER) if op == "add" else newest):
            return False
        if op == "add":
            if abs(self.ratings.get(key, 0.0) + value) > limits.VALUE_MAGNITUDE:
                self.refused += 1
                return True
            value = add(self.ratings.get(key, 0.0), value)
            self.summed.add(key)
        else:
            self._forget(key)
            self.floors[key] = time
        self.newest[key] = max(time, newest)
        if op != "delete":
            self.ratings[key] = value
            self.seen |= {key} if seen else set()
        return True

    def _forget(self, key):
        for held in (self.ratings, self.newest, self.floors):
            held.pop(key, None)
        self.summed.discard(key)
        self.seen.discard(key)

    def _delete_user(self, user, time):
        guests = [guest for guest, (member, since) in self.links.items() if member == user and since <= time]
        for who in (user, *guests):
            self.deleted[who] = max(time, self.deleted.get(who, NEVER))
            self.links.pop(who, None)
        for key in [key for key in self.newest if key[0] == user]:
            if self.newest[key] <= time:
                self._forget(key)
            elif self.floors.get(key, NEVER) <= time:
                self.floors.pop(key, None)

    def _merge(self, guest, into, time):
        """False if it is late."""
        member = self.member(into)
        if time < self.deleted.get(guest, NEVER) or self._deleted_after(time, into):
            return False
        if guest in self.links and time < self.links[guest][1]:
            return member == self.member(guest)
        if guest in (into, member):
            return True
        self.links = {who: (member if to == guest else to, at) for who, (to, at) in self.links.items()}
        self.links[guest] = member, time
        for key in [key for key in self.newest if key[0] == guest]:
            item, value, seen = key[1], self.ratings.get(key), key in self.seen
            if key in self.floors and (key in self.summed or value is None):
                self._rate("delete", member, item, 0, self.floors[key], False)
            if value is not None:
                self._rate(
                    "add" if key in self.summed else "set", member, item, value, self.newest[key], seen
                )
            self._forget(key)
        return True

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
