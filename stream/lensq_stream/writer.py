"""Commits what was read from one topic. The offsets in the database are the only ones that count."""

import logging
import time
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

from lensq.decoding.decoder import Decoded, Decoder
from lensq.errors import LensqError, UnavailableError
from lensq.events.types import TypeMap
from lensq.store import OverdueError, Store
from lensq_stream.gaps import reconcile, topic_id_key
from lensq_stream.holds import FaultError, Hold, RefusalWatch
from lensq_stream.poll import Poll, Span, Unreadable
from lensq_stream.progress import LagReport, OmissionLog, count_commit
from lensq_stream.record_batches import letter
from lensq_stream.settings import AgentSettings, Skip
from lensq_stream.topic import Topic

log = logging.getLogger(__name__)

_IDLE_CHECK_SECONDS = 0.5
# When so many records in a row are refused, the fault is not theirs.
_REFUSALS = 20
_READS = 10
_HELD_RECORDS = 5000
# Showings are written under the lock that all writers share, so a backlog of them goes in smaller batches.
_SHOWINGS = 20_000


class TopicChangedError(Exception):
    """The broker or the database now has another topic of the same name. What was read must be dropped."""


class UnreadableError(LensqError):
    """The topic holds bytes that are no records. The operator must choose to go on without them."""


class _UndecodableError(Exception):
    """The decoder raised, which only a record that it was not written for can make it do."""


class _LateRowError(Exception):
    """A table's row lost to what the store had, because it was dated by its column."""


class TopicWriter:
    """Bound to one topic id. `offsets` is where the next poll must start: the database's, as last seen.

    While `hold` is true, a fault of the set-up keeps the topic from going on.
    """

    def __init__(self, store: Store, topic: Topic, decoder: Decoder, settings: AgentSettings) -> None:
        self._store = store
        self._topic = topic
        self._decoder = decoder
        self._settings = settings
        self._skips = [skip for skip in settings.skip if skip.topic == topic.name]
        self._limit = settings.batch_records
        self._refusals = 0
        goes_on = any(each.topic == topic.name and each.on_fault != "hold" for each in settings.sources)
        self._watch = None if goes_on else RefusalWatch(store.types)
        self.hold = Hold(topic.name)
        self._failed_reads: Counter[tuple[int, int]] = Counter()
        self._checked_at = 0.0
        self._lag = LagReport(store, topic.name, [source.topic for source in settings.sources])
        self._omissions = OmissionLog(topic.name)
        self._topic_id = reconcile(store, topic, settings.on_gap)
        self.offsets = store.offsets(topic.name)

    def write(self, poll: Poll) -> None:
        """Apply the poll from where the database stopped, if that is within it. Safe to retry."""
        idle = not poll.out_of_range and all(span.end == span.start for span in poll.spans.values())
        if not idle or time.monotonic() - self._checked_at > _IDLE_CHECK_SECONDS:
            # Ids are never reused, so one that holds both before and after a poll held all through it.
            if self._topic.id() != self._topic_id:
                raise TopicChangedError(self._topic.name)
            if idle:
                self.offsets = self._store.offsets(self._topic.name)
            self._checked_at = time.monotonic()
        self._write_up_to_fault(poll)
        for each in poll.unreadable:
            self._give_up(each, poll.spans[each.partition].end)
        if poll.out_of_range:
            self._recheck()
        self._omissions.flush()
        self._lag.update(self._as_stored(poll.spans))

    def _write_up_to_fault(self, poll: Poll) -> None:
        started, fault = time.monotonic(), None
        stops: dict[int, int] = {}
        while True:
            try:
                if not (self._skip() or self._write_part(poll, stops)):
                    break
            except FaultError as error:
                # What comes before it is still stored. Another fault there can only be an earlier one.
                fault, stops = error, dict.fromkeys(poll.spans, 0) | dict(error.stops)
        if fault:
            self.hold.begin(fault, time.monotonic() - started)
        else:
            self.hold.review({p: self.offsets.get(p, 0) for p in poll.spans})

    def _as_stored(self, spans: Mapping[int, Span]) -> dict[int, Span]:
        """The spans with their lag counted from the database's offsets, where those are within them."""
        return {
            partition: Span(span.start, stored, span.lag + span.end - stored)
            for partition, span in spans.items()
            if span.lag is not None and span.start <= (stored := self.offsets.get(partition, 0)) <= span.end
        }

    def _give_up(self, unreadable: Unreadable, start: int) -> None:
        """Raise once all before `start` is stored, and fetching again has not helped."""
        place = (unreadable.partition, start)
        self._failed_reads[place] += self.offsets.get(unreadable.partition, 0) == start
        if self._failed_reads[place] >= _READS:
            skip = Skip(self._topic.name, unreadable.partition, range(start, unreadable.offsets.stop))
            raise UnreadableError(
                f"topic {skip.topic} partition {skip.partition} cannot be read at offset {start}: "
                f"{unreadable.reason}; pass --skip {skip} to go on without those records"
            )

    def _skip(self) -> bool:
        """Step over offsets that --skip names, if the database has reached them."""
        for skip in self._skips:
            if (start := self.offsets.get(skip.partition, -1)) in skip.offsets:
                reason = f"passed over by --skip {skip}"
                note = letter(skip.topic, (skip.partition, start, 0, None, None), reason)
                if self._commit(Poll({skip.partition: Span(start, skip.offsets.stop)}, damaged=[note])):
                    log.warning("offsets from %d on are %s", start, reason)
                return True
        return False

    def _write_part(self, poll: Poll, held: Mapping[int, int]) -> bool:
        """Commit the next records, and halve their number whenever that fails. False when none are left."""
        ahead = [skip for skip in self._skips if skip.offsets.start > self.offsets.get(skip.partition, 0)]
        stops = {s.partition: s.offsets.start for s in sorted(ahead, key=lambda s: -s.offsets.start)}
        stops |= {partition: min(stop, stops.get(partition, stop)) for partition, stop in held.items()}
        # A topic that is held is tried again and again, so each try should cost little.
        part = poll.part(self.offsets, stops, min(self._limit, _HELD_RECORDS) if self.hold else self._limit)
        if not part.spans:
            return False
        try:
            committed = self._commit(part)
        except UnavailableError as error:
            # A database that still answers may only have had too much to do in its time.
            self.offsets = self._store.offsets(self._topic.name)
            self._limit = max(len(part.records) // 2, 1)
            if not isinstance(error, OverdueError) or len(part.records) <= 1:
                raise
            return True
        except Exception as error:
            if not _blames_a_record(error) or not part.records:
                raise
            self._limit = max(len(part.records) // 2, 1)
            return len(part.records) > 1 or self._refuse(part, error)
        self._refusals = 0
        self._limit = min(self._limit + self._limit // 8 + 1, self._settings.batch_records)
        return committed

    def _refuse(self, part: Poll, error: Exception) -> bool:
        if self._watch and self._decoder.copies_table:
            raise FaultError.at_start(part, f"the database refuses a change of the table: {error}")
        if self._refusals >= _REFUSALS:
            raise error
        self._refusals += 1
        refused = letter(self._topic.name, part.records[0], str(error) or "out of memory")
        if committed := self._commit(Poll(part.spans, damaged=[*part.damaged, refused])):
            where = refused.origin
            log.error("offset %d of partition %d is a dead letter: %s", where.offset, where.partition, error)
        return committed

    def _commit(self, poll: Poll) -> bool:
        try:
            return self._apply(poll, backdate=self._decoder.copies_table)
        except _LateRowError:
            log.info(
                "rows of topic %s are older than the store's, and take their records' times", self._topic.name
            )
            return self._apply(poll, backdate=False)

    def _apply(self, poll: Poll, *, backdate: bool) -> bool:
        started = time.monotonic()
        name = self._topic.name
        spans = {partition: (span.start, span.end) for partition, span in poll.spans.items()}
        reading = self._decode(poll, backdate)
        watch = self._watch and self._watch.after(poll, reading)
        batch = replace(reading.batch, rejected=[*reading.batch.rejected, *poll.damaged])

        # 1. Lock the batch's users, and write the entries, the tree and the dead letters.
        with self._store.write([batch], polite=len(poll.records) > 1) as tx:
            applied = tx.apply(batch)
            if applied.late and backdate:
                raise _LateRowError
            # 2. Compare, under a lock that lasts until the commit. A poll that starts early would count
            #    events twice: another agent has had the partition, or a commit succeeded unheard. One that
            #    starts late would skip events: the database went back in time. Either undoes step 1.
            if tx.setting(topic_id_key(name)) != self._topic_id:
                raise TopicChangedError(name)
            self.offsets = stored = tx.offsets(name)
            # 3. Advance the offsets. They commit with step 1, or neither does.
            advanced = tx.advance_offsets(name, spans)
        if not advanced:
            return False
        self.offsets = stored | {partition: end for partition, (_, end) in spans.items()}
        self._watch = watch
        if len(batch.showings) > _SHOWINGS:
            self._limit = max(len(poll.records) * _SHOWINGS // len(batch.showings), 1)
        count_commit(batch, time.monotonic() - started)
        self._omissions.note(batch, tx.types() if batch.type_names else TypeMap({}), applied.doubts)
        return True

    def _decode(self, poll: Poll, backdate: bool) -> Decoded:
        try:
            return self._decoder.read(self._topic.name, poll.records, backdate=backdate)
        except UnavailableError as error:
            raise FaultError.at_start(poll, str(error), passing=True) from None
        except LensqError:
            raise
        except Exception as error:
            raise _UndecodableError(f"record cannot be decoded: {error!r}") from error

    def _recheck(self) -> None:
        if reconcile(self._store, self._topic, self._settings.on_gap) != self._topic_id:
            raise TopicChangedError(self._topic.name)
        self.offsets = self._store.offsets(self._topic.name)


def _blames_a_record(error: Exception) -> bool:
    # The database drivers share no classes, but they do share the DB-API's names for refused data.
    kinds = {kind.__name__ for kind in type(error.__cause__).__mro__}
    return isinstance(error, _UndecodableError | MemoryError) or bool(kinds & {"DataError", "IntegrityError"})
