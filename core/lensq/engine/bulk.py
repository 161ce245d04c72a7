"""Recommendations for any number of users, as answers or as Arrow tables."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import TYPE_CHECKING, Any, Unpack

import msgspec
import pyarrow as pa

from lensq import limits
from lensq.answers import Recommendation, RecommendOptions, ScoredItem
from lensq.errors import LimitError

if TYPE_CHECKING:
    from lensq.client import Client
    from lensq.engine.sampler import Sampler

_USERS_AT_ONCE = 1000
_COLUMNS = {
    "user": pa.string(),
    "rank": pa.int32(),
    "item": pa.string(),
    "score": pa.float64(),
    "title": pa.string(),
}
# The columns that a `shown` event needs, and the answer's name for each.
_IDS = {"answer": "id", "placement": "placement", "experiment": "experiment", "variant": "variant"}


def recommend_all(
    sampler: "Sampler | Client",
    count: int | None = None,
    *,
    answer_ids: bool = False,
    **options: Unpack[RecommendOptions],
) -> Any:
    """The items of every user with a rating, as a pyarrow.Table of user, rank from 1, item, score and title.

    The options are those of `recommend`. `probabilities` adds a column, and `fields` one of JSON.
    `answer_ids` adds answer, placement, experiment and variant, and gives an empty answer a row with no item.
    """
    answers = answers_for(sampler, sampler.users(), count, **options)
    return pa.concat_tables(as_tables(answers, answer_ids, **options))


def answers_for(
    sampler: "Sampler | Client", users: Iterable[str], count: int | None, **options: Unpack[RecommendOptions]
) -> Iterator[Recommendation]:
    """Any number of users' answers, asked for in calls that stay within the limits."""
    waiting = iter(users)
    entries = max(1, (count or 10) * (1 + options.get("explain", 0) + len(options.get("fields", ()))))
    size = max(1, min(_USERS_AT_ONCE, limits.LIST_LENGTH // entries))
    while some := list(islice(waiting, size)):
        try:
            yield from sampler.recommend_many(some, count, **options)
        except LimitError:
            # A placement may have saved a count or fields that make each answer larger than it seemed.
            if len(some) == 1 or options.get("placement") is None:
                raise
            waiting, size = chain(some, waiting), len(some) // 2


def as_tables(
    answers: Iterable[Recommendation], answer_ids: bool = False, **options: Unpack[RecommendOptions]
) -> Iterator[Any]:
    """A row for each recommended item. There is always one table, so that the columns are known."""
    schema = pa.schema(
        _COLUMNS
        | ({"probability": pa.float64()} if options.get("probabilities") else {})
        | ({"fields": pa.string()} if options.get("fields") else {})
        | dict.fromkeys(_IDS if answer_ids else (), pa.string())
    )
    yield schema.empty_table()
    waiting = iter(answers)
    while some := list(islice(waiting, 10 * _USERS_AT_ONCE)):
        # The users of a variant that shows nothing must be reported too.
        rows = [
            (answer, rank, each)
            for answer in some
            for rank, each in (
                enumerate(answer.items, 1) if answer.items or not answer_ids else [(None, None)]
            )
        ]
        yield pa.table([_column(name, rows) for name in schema.names], schema=schema)


def _column(name: str, rows: Sequence[tuple[Recommendation, int | None, ScoredItem | None]]) -> list[Any]:
    if name == "rank":
        return [rank for _, rank, _ in rows]
    if name == "user" or name in _IDS:
        return [getattr(answer, _IDS.get(name, name)) or None for answer, _, _ in rows]
    values = [getattr(each, name, None) for _, _, each in rows]
    return [msgspec.json.encode(value or {}) for value in values] if name == "fields" else values
