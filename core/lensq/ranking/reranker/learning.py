"""Gathers cases, trains a network for each task, and keeps those that beat the plain score.

A fit must not have seen the event that a case guesses, and it goes stale as the events move on. So cases come
in windows of time, from the newest back, and each window has a fit of its own to all that came before it.
"""

from collections.abc import Iterable, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from lensq.linalg.arrays import Array, Indices, Mask
from lensq.linalg.threads import thread_pool
from lensq.ranking.cases import Cases
from lensq.ranking.content import Content
from lensq.ranking.metrics import find_hits, ndcg, user_groups
from lensq.ranking.reranker import Reranker, Verdict
from lensq.ranking.reranker.inputs import RANK, Inputs
from lensq.ranking.reranker.network import Network, train
from lensq.ranking.reranker.ordering import candidates_of, order_of
from lensq.ranking.reranker.traits import Traits, traits_of
from lensq.ranking.score import RankingFactors, Score
from lensq.ranking.splits import Split
from lensq.ranking.tasks import Task
from lensq.ranking.timeline import Timeline
from lensq.ranking.top import NO_ITEM

# With fewer events than this, no network is tried.
FEWEST_EVENTS = 20_000
_TASKS: tuple[Task, ...] = "next", "repeat"
# Only a case with a hit among its candidates teaches anything. These count such cases.
_FEWEST_CASES, _ENOUGH_CASES = 1000, 8000
_MOST_WINDOWS, _MOST_TO_LIST = 6, 30_000
# Listing a case's candidates scans the factors. So where those are large, fewer cases are listed.
_FACTORS_TO_SCAN, _FEWEST_TO_LIST = 3 * 10**11, 4500
# This share of the users only judges. A network must gain this many standard errors with them.
_JUDGES, _FEWEST_JUDGES, _CERTAINTY = 0.2, 30, 1.0
_COUNT = 10


class Window(NamedTuple):
    """A fit, the events that it was fitted to, and cases that came just after those."""

    ranking: RankingFactors
    timeline: Timeline
    cases: Cases


class _Lists(NamedTuple):
    """The cases with a hit among their candidates. `relevant` counts all that the user went on to like."""

    inputs: Array
    listed: Mask
    hits: Mask
    relevant: Indices
    users: Indices

    @classmethod
    def joined(cls, parts: Sequence["_Lists"]) -> "_Lists":
        return cls._make(map(np.concatenate, zip(*parts, strict=True)))


def learn(windows: Iterable[Window], content: Content, users: int, rng: np.random.Generator) -> Reranker:
    """The terms' weights were chosen on the first window, so none of its cases judges."""
    judges, tasks = rng.random(users) < _JUDGES, list(_TASKS)
    lessons: dict[Task, list[_Lists]] = {task: [] for task in tasks}
    exams: dict[Task, list[_Lists]] = {task: [] for task in tasks}
    asked, listed = dict.fromkeys(tasks, 0), dict.fromkeys(tasks, 0)
    for number, (ranking, timeline, cases) in enumerate(islice(windows, _MOST_WINDOWS), 1):
        traits, links = traits_of(timeline, ranking.likes), ranking.link_content(content)
        most = max(_FACTORS_TO_SCAN // max(ranking.factors.size, 1), _FEWEST_TO_LIST)
        for task in filter(cases.__contains__, tasks):
            score, split = ranking.score(task, links), cases[task]
            # Cases come in a random order, so the first are a fair sample.
            split = split.take(np.arange(min(len(split.users), -(-most // 3))))
            judging, personal = judges[split.users], split.rows.lengths > 0
            lessons[task] += _lists(score, traits, split.take(np.flatnonzero(personal & ~judging)))
            listed[task] += int(personal.sum())
            if number > 1:
                exams[task] += _lists(score, traits, split.take(np.flatnonzero(personal & judging)))
                asked[task] += int((personal & judging).sum())
        tasks = [task for task in tasks if _wants_more(_size(lessons[task]), listed[task], number, most)]
        if not tasks:
            break

    networks, verdicts = {}, {}
    for task in _TASKS:
        if _size(lessons[task]) >= _FEWEST_CASES and _size(exams[task]):
            network = train(*_Lists.joined(lessons.pop(task))[:3], RANK, rng)
            verdicts[task] = _verdict(network, _Lists.joined(exams[task]), asked[task])
            if verdicts[task].used:
                networks[task] = network
    return Reranker(networks, verdicts)


def _wants_more(found: int, listed: int, windows: int, most: int) -> bool:
    """No more if there is enough, or if all the windows together would still fall well short."""
    if windows == 1:
        # The newest window may be a burst of noise, so its few hits say little of the others.
        return listed * _MOST_WINDOWS >= _FEWEST_CASES
    spent = max(windows / _MOST_WINDOWS, listed / min(most, _MOST_TO_LIST))
    return spent < 1 and 0.75 * _FEWEST_CASES * spent <= found < _ENOUGH_CASES


def _size(parts: Sequence[_Lists]) -> int:
    return sum(len(part.users) for part in parts)


def _lists(score: Score, traits: Traits, split: Split) -> list[_Lists]:
    inputs = Inputs(score, traits)

    def make(cases: Indices) -> _Lists:
        rows, test = split.rows.take(cases), split.test[cases]
        items, scores = candidates_of(score, rows, score.dense(rows))
        hits = find_hits(items, test)
        kept = np.flatnonzero(hits.any(axis=1))
        rows, items = rows.take(kept), items[kept]
        found = inputs.of(score.profile(rows), rows.times, items, scores[kept]).astype(np.float16)
        return _Lists(
            found, items != NO_ITEM, hits[kept], np.diff(test.indptr)[kept], split.users[cases[kept]]
        )

    with thread_pool() as pool:
        return list(pool.map(make, user_groups(np.arange(split.rows.shape[0]), split.rows.width)))


def _verdict(network: Network, exam: _Lists, cases: int) -> Verdict:
    order = order_of(network, exam.inputs.astype(np.float32), exam.listed)[:, :_COUNT]
    plain = ndcg(exam.hits[:, :_COUNT], exam.relevant)
    reranked = ndcg(np.take_along_axis(exam.hits, order, axis=1), exam.relevant)
    # One user's cases are alike, so the error is reckoned by users. A single busy one then proves nothing.
    gains = np.bincount(np.unique(exam.users, return_inverse=True)[1], reranked - plain)
    used = len(gains) >= _FEWEST_JUDGES and gains.sum() > _CERTAINTY * np.linalg.norm(gains)
    return Verdict(
        cases, round(float(plain.sum()) / cases, 4), round(float(reranked.sum()) / cases, 4), bool(used)
    )
