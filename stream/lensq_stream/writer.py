"""Commits what was read from Kafka. The offsets in the database are the only ones that count."""

import time

from lensq.events.decode import Decoder
from lensq.store import Store
from lensq_stream.gaps import reconcile, topic_id_key
from lensq_stream.poll import Poll
from lensq_stream.progress import LagReport, count_commit
from lensq_stream.settings import OnGap
from lensq_stream.topic import Topic


class TopicChangedError(Exception):
    """The broker or the database now has another topic of the same name. What was read must be dropped."""


class Writer:
    """Bound to one topic id. `offsets` is where the next poll must start: the database's, as last seen."""

    def __init__(self, store: Store, topic: Topic, decoder: Decoder, on_gap: OnGap) -> None:
        self._store = store
        self._topic = topic
        self._decoder = decoder
        self._on_gap = on_gap
        self.lag = LagReport(store, topic.name)
        self._topic_id = reconcile(store, topic, on_gap)
        self.offsets = store.offsets(topic.name)

    def write(self, poll: Poll) -> None:
        """Apply the poll if it starts exactly where the database stopped, or else drop it. Safe to retry."""
        # Ids are never reused, so one that holds both before and after a poll held all through it.
        if self._topic.id() != self._topic_id:
            raise TopicChangedError
        if any(span.end > span.start for span in poll.spans.values()):
            self._commit(poll)
        else:
            self.offsets = self._store.offsets(self._topic.name)
        if poll.out_of_range:
            self._recheck()
        self.lag.update({p: span for p, span in poll.spans.items() if span.end == self.offsets.get(p, 0)})

    def _commit(self, poll: Poll) -> None:
        started = time.monotonic()
        name = self._topic.name
        read = {partition: span for partition, span in poll.spans.items() if span.end > span.start}
        ends = {partition: span.end for partition, span in read.items()}
        batch = self._decoder.decode(name, poll.records)

        # 1. Take the write lock. Until the commit, no other agent can move the offsets.
        with self._store.write() as tx:
            # 2. Compare. A poll that starts early would count events twice: another agent has had the
            #    partition, or a commit succeeded unheard. One that starts late would skip events: the
            #    database was restored.
            if tx.setting(topic_id_key(name)) != self._topic_id:
                raise TopicChangedError
            stored = tx.offsets(name)
            if any(span.start != stored.get(partition, 0) for partition, span in read.items()):
                self.offsets = stored
                return
            # 3. Write the entries, the tree and the dead letters.
            tx.apply(batch)
            # 4. Advance the offsets. They commit with step 3, or neither does.
            tx.set_offsets(name, ends)
        self.offsets = stored | ends
        count_commit(batch, time.monotonic() - started)

    def _recheck(self) -> None:
        if reconcile(self._store, self._topic, self._on_gap) != self._topic_id:
            raise TopicChangedError
        self.offsets = self._store.offsets(self._topic.name)
