"""An import and `Record` calls, which add to the same users as the agents do. Each is retried to the end."""

from itertools import count

from harness.stack import Stack
from lensq.files import ReadOptions, import_file
from lensq.store import Store


class Writers:
    """`store` is the import's own way to the database."""

    def __init__(self, stack: Stack, store: Store) -> None:
        self._stack, self._store = stack, store
        self._numbers = count()

    def record(self) -> None:
        stack, request_id = self._stack, f"call-{next(self._numbers)}"
        ratings = [stack.trial.workload.rating() for _ in range(3)]
        events = [
            {"op": "add", "user": user, "item": item, "value": value} for user, item, value, _ in ratings
        ]
        stack.wait_until(lambda: stack.client.record(events, request_id=request_id), "Record to work")
        stack.trial.besides.extend(ratings)

    def import_(self) -> None:
        stack, path = self._stack, self._stack.trial.folder / "ratings.csv"
        ratings = [stack.trial.workload.rating() for _ in range(40)]
        path.write_text("user,item,value\n" + "".join(f"{u},{i},{value}\n" for u, i, value, _ in ratings))
        stack.wait_until(lambda: import_file(self._store, path, ReadOptions(op="add")), "the import")
        stack.trial.besides.extend(ratings)
