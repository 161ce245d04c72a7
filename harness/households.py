"""Households that share a device. Their views, chained logins and erasures go to three topics, out of step.

Nothing here imports lensq.
"""

import json
import random
import threading
from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import Any

from harness.kafka import Kafka

Event = dict[str, Any]
_OPS = "add", "merge_user", "delete_user"


class Households:
    """Every user's name begins with `prefix`."""

    def __init__(self, kafka: Kafka, seed: int, prefix: str) -> None:
        self.topics = {op: kafka.create_topic(1) for op in _OPS}
        self.prefix = prefix
        self._producer, self._random, self._lock = kafka.producer(), random.Random(seed), threading.Lock()
        self._waiting: list[Event] = []
        self._sent: list[Event] = []
        self._time = 1_600_000_000

    def produce(self) -> None:
        """Make up one more household, and send about half of all that has not been sent yet."""
        with self._lock:
            self._waiting += self._story(f"{self.prefix}{self._time}")
            self._random.shuffle(self._waiting)
            for _ in range(len(self._waiting) // 2):
                self._sent.append(event := self._waiting.pop())
                self._producer.produce(self.topics[event["op"]], json.dumps(event))
            self._producer.flush()

    def ends(self) -> dict[str, dict[int, int]]:
        return {
            self.topics[op]: {0: count} for op, count in Counter(each["op"] for each in self._sent).items()
        }

    def expected(self) -> dict[tuple[str, str], int]:
        return Counter((event["user"], event["item"]) for event in in_order_of_time(self._sent)[0])

    def _story(self, home: str) -> list[Event]:
        device, members = f"{home}/device", [f"{home}/ann", f"{home}/bob"]
        visits, story = [f"{home}/visit0"], []
        for op in self._random.choices(_OPS, (10, 6, 1), k=14):
            self._time += 1
            user, into = self._random.choice([device, *visits, *members]), self._random.choice(members)
            if op == "merge_user":
                # The device logs in, or the latest visit merges into the next one or into the device.
                following = f"{home}/visit{len(visits)}"
                user, into = self._random.choice(
                    [(device, into), (visits[-1], following), (visits[-1], device)]
                )
                visits += [following] * (into == following)
            rest = {"item": f"i{self._random.randrange(5)}", "into": into}
            story.append({"op": op, "user": user, "timestamp": self._time} | rest)
        return story


def in_order_of_time(events: Iterable[Event]) -> tuple[list[Event], dict[str, tuple[str, int]]]:
    """The events that survive, under the users who end up with them, and each guest's member and time."""
    held, links, erased = defaultdict(list), {}, {}

    def member(user: str) -> str:
        return links.get(user, (user,))[0]

    for place, event in enumerate(sorted(events, key=lambda event: event["timestamp"])):
        user, op = event["user"], event.get("op")
        if op == "delete_user":
            person = member(user)
            held[person] = []
            for each in [person, *(guest for guest in links if member(guest) == person)]:
                links.pop(each, None)
                erased[each] = place
        elif op != "merge_user":
            held[member(user)].append((place, event))
        elif user not in (event["into"], into := member(event["into"])):
            held[into] += [pair for pair in held.pop(user, []) if pair[0] > erased.get(into, -1)]
            links = {guest: (into if to == user else to, at) for guest, (to, at) in links.items()}
            links[user] = into, event["timestamp"]
    kept = sorted((place, user, event) for user, pairs in held.items() for place, event in pairs)
    return [event | {"user": user} for _, user, event in kept], links
