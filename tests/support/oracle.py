"""What events mean, written with dicts and one event at a time: the plain twin of the store."""

import math

from lensq import limits
from lensq.events.times import parse_time


class Oracle:
    def __init__(self):
        self.ratings = {}
        self.newest = {}
        self.floors = {}
        self.deleted = {}
        self.refused = 0

    def apply(self, event):
        op, user, time = event.get("op", "set"), event["user"], parse_time(event["timestamp"])
        if op == "delete_user":
            self.deleted[user] = max(time, self.deleted.get(user, -math.inf))
            for key in [key for key, newest in self.newest.items() if key[0] == user and newest <= time]:
                self.ratings.pop(key, None)
                del self.newest[key]
            return
        if time < self.deleted.get(user, -math.inf):
            return
        key, value = (user, event["item"]), event.get("value", 1.0)
        newest = self.newest.get(key, -math.inf)
        if op == "add":
            if time < self.floors.get(key, -math.inf):
                return
            total = self.ratings.get(key, 0.0) + value
            if abs(total) > limits.VALUE_MAGNITUDE:
                self.refused += 1
                return
            self.ratings[key], self.newest[key] = total, max(time, newest)
        elif time >= newest:
            self.newest[key] = self.floors[key] = time
            if op == "set":
                self.ratings[key] = value
            else:
                self.ratings.pop(key, None)

    def contents(self):
        return {key: (value, self.newest[key]) for key, value in self.ratings.items()}


def contents(store):
    """{(user, item): (value, time)} as the store holds it."""
    with store.snapshot() as snapshot:
        items = snapshot.item_ids()
        return {
            (user, items[item]): (value, time)
            for chunk in snapshot.scan()
            for user, item, value, time in zip(
                snapshot.user_ids(chunk.users), chunk.items, chunk.values, chunk.times, strict=True
            )
        }


def values(store):
    return {key: value for key, (value, _) in contents(store).items()}
