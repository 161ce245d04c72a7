"""Regression, audiences and projection on a description's linear factors, with live rows."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Unpack

import numpy as np

from lensq import limits
from lensq.answers import Audience, Solution, SolveOptions
from lensq.engine.catalogue import Catalogue
from lensq.engine.draws import generator
from lensq.engine.model import Model
from lensq.engine.regression import audiences, predictor
from lensq.engine.regression.predictor import Method, Predictor
from lensq.engine.steps import Snapshots, Steps, finish
from lensq.errors import InvalidInputError, NotFoundError, NotReadyError
from lensq.events.rules import check_id
from lensq.fitting import Description
from lensq.fitting.linear import LinearFactors
from lensq.fitting.sample import read_rows
from lensq.linalg.arrays import Floats, Indices
from lensq.ranking.score import Score
from lensq.requests.checks import check_count, check_flag, check_solve, check_values
from lensq.store import Snapshot


class Regressions:
    """`Sampler`'s methods of the same names, in steps. The first step checks the arguments."""

    def __init__(self, described: Callable[[], tuple[Catalogue, Model]]) -> None:
        self._described = described

    def solve(self, labels: Mapping[str, float], **options: Unpack[SolveOptions]) -> Steps[Solution]:
        labels = check_values("labels", labels, limits.LABELS)
        given = check_solve(options)
        method, top, items = _method(given), given["top"], given["items"]
        catalogue, description, snapshots = self._open()
        fitted = yield from predictor.fit(
            snapshots, truncate(description.linear, given["rank"]), labels, method
        )
        predictions = yield from fitted.predict_users(snapshots, given["predict"])
        weights = fitted.weights
        ids, shown = catalogue.ids, catalogue.shown(len(weights))
        largest = catalogue.largest(weights, len(shown) if top is None else min(top, len(shown)))
        drawn = shown[draw(weights[shown], given["draws"], generator(given["seed"]))]
        entries = take(weights, catalogue.indices(items))
        return Solution(
            weights=dict(zip([ids[at] for at in largest.tolist()], weights[largest].tolist(), strict=True)),
            entries=dict(zip(items, entries.tolist(), strict=True)),
            draws=[ids[at] for at in drawn.tolist()],
            predictions=predictions,
            norm=float(np.linalg.norm(weights)),
            labelled=fitted.labelled,
            unknown=len(labels) - fitted.labelled,
            description=description.version,
            r2=fitted.r2,
            auc=fitted.auc,
            intercept=fitted.intercept,
            **fitted.choice._asdict(),
        )

    def predictions(
        self, labels: Mapping[str, float], **options: Unpack[SolveOptions]
    ) -> Iterator[dict[str, float]]:
        """The prediction for every user with a rating, a page at a time. The fit is made at once."""
        labels = check_values("labels", labels, limits.LABELS)
        given = check_solve(options)
        method, rank = _method(given), given["rank"]
        _, description, snapshots = self._open()
        fitted = finish(predictor.fit(snapshots, truncate(description.linear, rank), labels, method))
        pages = audiences.scan(snapshots, partial(_predicted, fitted))
        return (audiences.named(snapshots, *page) for page in pages)

    def audience(
        self,
        labels: Mapping[str, float] | None = None,
        count: int = 10,
        *,
        item: str | None = None,
        auto: bool = True,
    ) -> Steps[Audience]:
        count, method = check_count(count), Method(check_flag("auto", auto))
        if (labels is None) == (item is None):
            raise InvalidInputError("labels or item is needed, and only one of them")
        if labels is None:
            return (yield from self._item_audience(check_id("item", item), count))
        labels = check_values("labels", labels, limits.LABELS)
        _, description, snapshots = self._open()
        members = yield from audiences.rows_of(snapshots, list(labels))
        if len(members) and len(set(labels.values())) == 1:
            labels = audiences.against_others(snapshots, labels, members)
        fitted = yield from predictor.fit(snapshots, description.linear, labels, method)
        users = yield from audiences.best_users(snapshots, partial(_predicted, fitted), count, members)
        return Audience(users, description.version, fitted.r2, fitted.auc)

    def _item_audience(self, item: str, count: int) -> Steps[Audience]:
        catalogue, model = self._described()
        (column,) = catalogue.indices([item])
        if column < 0:
            raise NotFoundError(f"item {item!r} is not in the store, or has expired or been deleted")
        if column >= len(model.description.ranking.factors) and not catalogue.tags_of(column):
            raise NotReadyError(f"item {item!r} is newer than the description: run `lensq refit`")
        scorer = partial(_wanting, model.score("next", catalogue.content), column)
        users = yield from audiences.best_users(
            catalogue.numbering.snapshot, scorer, count, np.empty(0, np.int64)
        )
        return Audience(users, model.description.version)

    def _open(self) -> tuple[Catalogue, Description, Snapshots]:
        catalogue, model = self._described()
        return catalogue, model.description, catalogue.numbering.snapshot


def _method(options: SolveOptions) -> Method:
    method = Method(options["auto"], options["missing"], options["ridge"])
    if method.auto and method != Method(auto=True):
        raise InvalidInputError("auto chooses the ridge and fits only labelled users: drop ridge and missing")
    return method


def _predicted(fitted: Predictor, snapshot: Snapshot, users: Indices) -> tuple[Indices, Floats]:
    rows = snapshot.sparse_rows(users)
    rated = np.diff(rows.indptr) > 0
    return users[rated], fitted.predict(rows)[rated]


def _wanting(score: Score, item: int, snapshot: Snapshot, users: Indices) -> tuple[Indices, Floats]:
    """The item's score for each user to whom it could be recommended."""
    rows = read_rows(snapshot, users)
    eligible = rows.lengths > 0
    eligible[rows.users[rows.seen & (rows.items == item)]] = False
    if not eligible.any():
        return users[:0], np.empty(0)
    return users[eligible], score.at(rows.take(np.flatnonzero(eligible)), np.array([item]))[:, 0]


def truncate(linear: LinearFactors, rank: int | None) -> LinearFactors:
    """The first `rank` directions, or as many as there are."""
    return LinearFactors(linear.singular_values[:rank], linear.vectors[:, :rank])


def draw(weights: Floats, count: int, rng: np.random.Generator) -> Indices:
    """Independent draws of a place j, in proportion to the square of its weight."""
    if count == 0:
        return np.empty(0, np.int64)
    if not weights.any():
        raise InvalidInputError("draws cannot be made, because every weight of the solution is 0")
    squares = np.square(weights / np.abs(weights).max())
    return rng.choice(len(weights), count, p=squares / squares.sum())


def approximate(linear: LinearFactors, items: Indices, values: Floats, columns: Indices) -> Floats:
    """Entries of A_u·V·Vᵀ."""
    entries: Floats = take(linear.vectors, columns) @ (values @ take(linear.vectors, items))
    return entries


def take(by_item: Floats, items: Indices) -> Floats:
    """`by_item[items]`, with zeros for items that the description has not met."""
    known = (items >= 0) & (items < len(by_item))
    taken = np.zeros((len(items), *by_item.shape[1:]))
    taken[known] = by_item[items[known]]
    return taken
