"""Seeded `add` events for a real topic, and the sums that they must come to.

An `add` shows both a loss and a replay. Values are small multiples of 1/4, so sums are exact in any order.
Nothing here imports lensq: librdkafka produces, and a dict adds.
"""

import json
import random
from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

from confluent_kafka import KafkaException

from harness.kafka import Kafka

Rating = tuple[str, str, float]


class Expected(NamedTuple):
    ratings: dict[tuple[str, str], float]
    rejected: int


class Workload:
    """Records go to random partitions, so any two agents write the same users."""

    def __init__(self, kafka: Kafka, topic: str, partitions: int, seed: int) -> None:
        self._kafka, self._topic, self._partitions = kafka, topic, partitions
        self._random = random.Random(seed)
        self._records = 0
        # The ratings at each offset of each partition. A bad record has none.
        self.log: dict[int, dict[int, list[Rating]]] = defaultdict(dict)

    def produce(self, count: int, config: Mapping[str, object] | None = None, padding: int = 0) -> None:
        """Send `count` records: mostly one event, some an array of events, and a few that are not JSON."""
        producer = self._kafka.producer(config)
        for _ in range(count):
            self._records += 1
            ratings = [self._rating() for _ in range(self._random.choices((0, 1, 3), (1, 190, 9))[0])]
            events = [
                {"op": "add", "user": user, "item": item, "value": value} for user, item, value in ratings
            ]
            value = json.dumps(events if len(events) > 1 else events[0]) if events else "{not json"

            def note(error: Any, record: Any, ratings: list[Rating] = ratings) -> None:
                if error:
                    raise KafkaException(error)
                self.log[record.partition()][record.offset()] = ratings

            producer.produce(
                self._topic,
                value + " " * padding,
                partition=self._random.randrange(self._partitions),
                on_delivery=note,
            )
        producer.flush()

    def ends(self) -> dict[int, int]:
        return {partition: max(self.log[partition], default=-1) + 1 for partition in range(self._partitions)}

    def expected(self, offsets: Mapping[int, int] | None = None) -> Expected:
        """The result of the records below `offsets`, or of all."""
        offsets = self.ends() if offsets is None else offsets
        sums: Counter[tuple[str, str]] = Counter()
        rejected = 0
        for partition, records in self.log.items():
            for offset, ratings in records.items():
                if offset < offsets.get(partition, 0):
                    rejected += not ratings
                    for user, item, value in ratings:
                        sums[user, item] += value
        return Expected(dict(sums), rejected)

    def _rating(self) -> Rating:
        # New users keep arriving, and the first few rate enough items to split their pages.
        user = int((20 + self._records / 200) * self._random.random() ** 4)
        item = int(400 * self._random.random() ** 3)
        return f"u{user}", f"i{item}", self._random.randint(1, 20) / 4
