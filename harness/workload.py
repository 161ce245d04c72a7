"""Seeded `add` events for a real topic, and the sums that they must come to.

An `add` shows both a loss and a replay. Values are small multiples of 1/4, so sums are exact in any order.
So are those of typed events, and of guests who are merged into members at any time.
Nothing here imports lensq: librdkafka produces, and a dict adds.
"""

import json
import random
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple

from confluent_kafka import KafkaException

from harness.kafka import Kafka

WEIGHTS = {"view": 0.25, "buy": 4.0, "refund": -2.0}
SEEN_TYPE = "buy"


class Rating(NamedTuple):
    user: str
    item: str
    value: float
    seen: bool = True


# A record's ratings, or the guest that it merges, or None if it is bad.
Meaning = list[Rating] | str | None


class Expected(NamedTuple):
    ratings: dict[tuple[str, str], float]
    rejected: int


class Workload:
    """Records go to random partitions, so any two agents write the same users.

    With `shop`, some events have a type of `WEIGHTS` or one that is not listed, and some come from guests.
    """

    def __init__(self, kafka: Kafka, topic: str, partitions: int, seed: int, *, shop: bool = False) -> None:
        self._kafka, self._topic, self._partitions, self._shop = kafka, topic, partitions, shop
        self._random = random.Random(seed)
        self._records = 0
        # What is at each offset of each partition.
        self.log: dict[int, dict[int, Meaning]] = defaultdict(dict)
        # Every item that was ever sent for a member, or for a guest of theirs.
        self.items_of: dict[str, set[str]] = defaultdict(set)

    def produce(self, count: int, config: Mapping[str, object] | None = None, padding: int = 0) -> None:
        """Send `count` records: mostly one event, some an array of events, and a few that are not JSON."""
        producer = self._kafka.producer(config) if config else self._producer
        for _ in range(count):
            value, meaning = self._record()

            def note(error: Any, record: Any, meaning: Meaning = meaning) -> None:
                if error:
                    raise KafkaException(error)
                self.log[record.partition()][record.offset()] = meaning

            partition = self._random.randrange(self._partitions)
            producer.produce(self._topic, value + " " * padding, partition=partition, on_delivery=note)
        producer.flush()

    @cached_property
    def _producer(self) -> Any:
        return self._kafka.producer()

    def ends(self) -> dict[int, int]:
        return {
            partition: next(reversed(self.log[partition]), -1) + 1 for partition in range(self._partitions)
        }

    def expected(self, offsets: Mapping[int, int] | None = None, besides: Iterable[Rating] = ()) -> Expected:
        """The result of the records below `offsets`, or of all, and of ratings that came another way."""
        read = self._read(self.ends() if offsets is None else offsets)
        sums: Counter[tuple[str, str]] = Counter()
        for key, rating in _counted(read, besides):
            sums[key] += rating.value
        return Expected(dict(sums), read.count(None))

    def seen(self, offsets: Mapping[int, int], besides: Iterable[Rating]) -> set[tuple[str, str]]:
        return {key for key, rating in _counted(self._read(offsets), besides) if rating.seen}

    def _read(self, offsets: Mapping[int, int]) -> list[Meaning]:
        return [
            meaning
            for partition, records in self.log.items()
            for offset, meaning in records.items()
            if offset < offsets.get(partition, 0)
        ]

    def rating(self) -> Rating:
        # New users and items keep arriving, and the first few users rate enough to split their pages.
        user = f"u{int((20 + self._records / 200) * self._random.random() ** 4)}"
        item = f"i{int(400 * self._random.random() ** 3)}"
        if self._shop and self._random.random() < 0.02:
            item = f"new{self._records}"
        self.items_of[user].add(item)
        return Rating(user, item, self._random.randint(1, 20) / 4)

    def _record(self) -> tuple[str, Meaning]:
        self._records += 1
        if self._shop and self._random.random() < 0.02:
            guest = self._guest(f"u{self._random.randrange(8)}")
            return json.dumps({"op": "merge_user", "user": guest, "into": _owner(guest)}), guest
        events = [self._event() for _ in range(self._random.choices((0, 1, 3), (1, 190, 9))[0])]
        if not events:
            return "{not json", None
        sent = [event for event, _ in events]
        return json.dumps(sent if len(sent) > 1 else sent[0]), [rating for _, rating in events if rating]

    def _event(self) -> tuple[dict[str, object], Rating | None]:
        user, item, value, _ = self.rating()
        if self._shop and self._random.random() < 0.1:
            user = self._guest(user)
        if not self._shop or self._random.random() < 0.5:
            return {"op": "add", "user": user, "item": item, "value": value}, Rating(user, item, value)
        kind = self._random.choices([*WEIGHTS, "unlisted"], (12, 4, 1, 1))[0]
        rating = Rating(user, item, WEIGHTS[kind], kind == SEEN_TYPE) if kind in WEIGHTS else None
        return {"type": kind, "user": user, "item": item}, rating

    def _guest(self, member: str) -> str:
        """A guest's name says whose it is. One in three belongs to another guest, which makes a chain."""
        return member + f"/g{self._records // 1000}" * self._random.choice((1, 1, 2))


def _counted(read: list[Meaning], besides: Iterable[Rating]) -> Iterator[tuple[tuple[str, str], Rating]]:
    """Each rating, with the user and item that it counts for."""
    merged = {meaning for meaning in read if isinstance(meaning, str)}
    for rating in chain(besides, *(meaning for meaning in read if isinstance(meaning, list))):
        user = rating.user
        while user in merged:
            user = _owner(user)
        yield (user, rating.item), rating


def _owner(guest: str) -> str:
    return guest.rpartition("/")[0]
