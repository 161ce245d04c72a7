"""One write to the store. All that is done through a transaction commits together, or not at all."""

from collections.abc import Mapping, Sequence

import numpy as np
from sqlalchemy import func, select

from lensq import limits
from lensq.arrays import Indices
from lensq.errors import InvalidInputError, LimitError
from lensq.events.batch import Batch, DeadLetter, ItemEvent, Origin
from lensq.events.encode import encode_event
from lensq.store import catalogue, dead_letters, schema
from lensq.store.database import Session
from lensq.store.ids import IdCache
from lensq.store.state import State

SELECT_OFFSETS = f"SELECT partition, next_offset FROM {schema.offsets.name} WHERE topic = ?"
SELECT_SETTING = f"SELECT value FROM {schema.settings.name} WHERE key = ?"
TYPES_KEY = "types"
_TOO_LARGE = f"value would take the sum beyond the limit of ±{limits.VALUE_MAGNITUDE:g}"


class Transaction:
    def __init__(self, session: Session, state: State, users: IdCache, items: IdCache) -> None:
        self.session = session
        self.state = state
        self._users = users
        self._items = items

    def apply(self, batch: Batch, *, strict: bool = False) -> None:
        """Apply a batch. An event that the tree refuses is dead-lettered, or raises if `strict`."""
        letters = list(batch.rejected)
        if batch.catalogue:
            self._describe_items(batch.catalogue)
        if len(batch):
            for position in self._update_tree(batch):
                origin = _origin(batch, position)
                if strict:
                    raise LimitError(f"events[{origin.offset}].{_TOO_LARGE}")
                time = int(batch.times[position])
                letters.append(DeadLetter(origin, time, _TOO_LARGE, encode_event(batch, position)))
        if letters:
            dead_letters.add(self.session, letters, self.state.last_dead_letter + 1)
            self.state = self.state.plus(rejected=len(letters), last_dead_letter=len(letters))

    def _update_tree(self, batch: Batch) -> list[int]:
        # Imported here, so that a process that only reads never loads the compiler.
        from lensq.store import tree
        from lensq.store.rows import Events

        rows, new_users = self._users.assign(self.session, batch.user_ids, self.state.user_slots)
        self.state = self.state.plus(user_slots=new_users)
        # A batch of nothing but delete_user names no item.
        columns = self._assign_items(batch.item_ids)[batch.items] if len(batch.item_ids) else batch.items
        events = Events(rows[batch.users], columns, batch.ops, batch.values, batch.times)
        self.state, refused = tree.apply(self.session, self.state, events)
        return list(np.flatnonzero(refused).tolist())

    def _assign_items(self, ids: Sequence[str]) -> Indices:
        state = self.state
        indices, new = self._items.assign(self.session, ids, state.item_slots, revision=state.catalogue + 1)
        self.state = state.plus(item_slots=new, catalogue=new > 0)
        return indices

    def _describe_items(self, events: Sequence[ItemEvent]) -> None:
        self._assign_items(list(dict.fromkeys(event.item for event in events)))
        self.state = self.state.plus(catalogue=1)
        catalogue.update(self.session, events, self.state.catalogue)

    def offsets(self, topic: str) -> dict[int, int]:
        """The next offset to apply in each partition."""
        return dict(self.session.fetch(SELECT_OFFSETS, topic))

    def set_offsets(self, topic: str, offsets: Mapping[int, int]) -> None:
        for partition, offset in offsets.items():
            self.session.fetch(
                f"INSERT INTO {schema.offsets.name} (topic, partition, next_offset) VALUES (?, ?, ?) "
                "ON CONFLICT (topic, partition) DO UPDATE SET next_offset = excluded.next_offset",
                topic,
                partition,
                offset,
            )

    def setting(self, key: str) -> str | None:
        return next((value for (value,) in self.session.fetch(SELECT_SETTING, key)), None)

    def set_setting(self, key: str, value: str) -> None:
        self.session.upsert(schema.settings, key=[key], value=[value])

    def claim(self, request_id: str, digest: bytes = b"") -> bool:
        """Take the request id. False if it was taken before, and an error if that was for other content."""
        table = schema.requests
        for (earlier,) in self.session.fetch_by(table, "digest", "id", [request_id]):
            if earlier != digest:
                raise InvalidInputError("request_id was already used for different events")
            return False
        number = (self.session.connection.scalar(select(func.max(table.c.number))) or 0) + 1
        self.session.insert(table, number=[number], id=[request_id], digest=[digest])
        self.session.connection.execute(table.delete().where(table.c.number <= number - limits.REQUEST_IDS))
        return True


def _origin(batch: Batch, position: int) -> Origin:
    partition = 0 if batch.partitions is None else int(batch.partitions[position])
    return Origin(
        batch.source, partition, position if batch.offsets is None else int(batch.offsets[position])
    )
