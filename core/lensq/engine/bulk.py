"""Recommendations for any number of users, as answers or as Arrow tables."""

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import TYPE_CHECKING, Any, Unpack

import pyarrow as pa

from lensq import limits
from lensq.answers import Recommendation, RecommendOptions

if TYPE_CHECKING:
    from lensq.client import Client
    from lensq.engine.sampler import Sampler

_USERS_AT_ONCE = 1000
_SCHEMA = pa.schema(
    {
        "user": pa.string(),
        "rank": pa.int32(),
        "item": pa.string(),
        "score": pa.float64(),
        "title": pa.string(),
    }
)


def recommend_all(
    sampler: "Sampler | Client", count: int | None = None, **options: Unpack[RecommendOptions]
) -> Any:
    """The items of every user with a rating, as a pyarrow.Table of user, rank from 1, item, score and title.

    The options are those of `recommend`. With `probabilities`, there is a column `probability` too.
    """
    answers = answers_for(sampler, sampler.users(), count, **options)
    return pa.concat_tables(as_tables(answers, probabilities=bool(options.get("probabilities"))))


def answers_for(
    sampler: "Sampler | Client", users: Iterable[str], count: int | None, **options: Unpack[RecommendOptions]
) -> Iterator[Recommendation]:
    """Any number of users' answers, asked for in calls that stay within the limits."""
    waiting = iter(users)
    entries = max(1, (count or 10) * (1 + options.get("explain", 0) + len(options.get("fields", ()))))
    while some := list(islice(waiting, max(1, min(_USERS_AT_ONCE, limits.LIST_LENGTH // entries)))):
        yield from sampler.recommend_many(some, count, **options)


def as_tables(answers: Iterable[Recommendation], *, probabilities: bool = False) -> Iterator[Any]:
    """A row for each recommended item. There is always one table, so that the columns are known."""
    schema = _SCHEMA.append(pa.field("probability", pa.float64())) if probabilities else _SCHEMA
    yield schema.empty_table()
    waiting = iter(answers)
    while some := list(islice(waiting, 10 * _USERS_AT_ONCE)):
        rows = [
            (answer.user, rank, each.item, each.score, each.title, each.probability)
            for answer in some
            for rank, each in enumerate(answer.items, 1)
        ]
        yield pa.table([[row[at] for row in rows] for at in range(len(schema))], schema=schema)
