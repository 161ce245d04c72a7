"""Whether a draft is so much worse than the active description that the refitter should hold it back.

A description cannot be judged on events that it was fitted to. So a stand-in answers for it, which has its
settings, weights, networks and meaning of values, and differs only in not having seen those events.
"""

from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np

from lensq.fitting.description import Description
from lensq.fitting.live import unseen_by
from lensq.fitting.sample import fit_as_a_refit_would
from lensq.linalg.arrays import Floats, Indices, Mask
from lensq.ranking import Data, RankingFactors
from lensq.ranking.cases import Cases, cases_before, cases_without, random_events
from lensq.ranking.judge import FEWEST_CASES, Judge
from lensq.ranking.tasks import Task
from lensq.ranking.timeline import Timeline

# A draft is refused below this share of the active one's NDCG, if the gap is this many standard errors.
_LEAST_SHARE, _CERTAINTY = 0.5, 3.0
_HELD_SHARE, _CASES = 0.2, 2000
# With this many cases, the new events alone decide.
_ENOUGH_NEWS = 150
# The check costs another fit or more, so the same settings are checked only after this share of new events.
_SURGE = 0.2
_REPEAT_SHARE = 1 / 3
_ASKED = {"next": 'the goal "next"', "taste": 'the goal "taste"', "repeat": "answers with seen items"}

# Fits a description's stand-in, without these entries of the timeline.
_StandIn: TypeAlias = Callable[[Description, Indices], RankingFactors]
# What answers for the draft and for the active description, and cases that neither has seen.
_Contest: TypeAlias = tuple[RankingFactors, RankingFactors, Cases]


def objection(
    draft: Description,
    active: Description,
    data: Data,
    rng: np.random.Generator,
    start: RankingFactors | None = None,
) -> str | None:
    """Why the draft should not replace the active description, or None. An erasure is never held back.

    `data` is what the draft was fitted to, and `start` what that fit started from.
    """
    if draft.summary.erasures != active.summary.erasures:
        return None
    if draft.settings == active.settings and draft.events - active.events < _SURGE * active.events:
        return None

    def stand_in(description: Description, held: Indices) -> RankingFactors:
        ranking = description.ranking
        rest = data.without(held)._replace(meaning=ranking.likes)
        return fit_as_a_refit_would(description.settings, rest, rng, ranking.weights, start, ranking.reranker)

    for task, new, old in _scores(_contests(draft, active, data, stand_in, rng), data):
        if is_far_worse(new, old):
            return (
                f"A new description was held back: on {len(new):,} cases for {_ASKED[task]} it scores "
                f"NDCG@10 {new.mean():.3f} against {old.mean():.3f} for description {active.version}. "
                f"{_cause(draft, active)}."
            )
    return None


def is_far_worse(new: Floats, old: Floats) -> bool:
    """By each case's NDCG. A few lucky hits are no proof."""
    gap = old - new
    certain = gap.sum() >= _CERTAINTY * np.sqrt(np.square(gap).sum())
    return bool(certain and new.mean() < _LEAST_SHARE * old.mean())


def _cause(draft: Description, active: Description) -> str:
    if draft.settings != active.settings:
        return "The settings have changed: check what `lensq tune` or `lensq refit --save` saved"
    if draft.ranking.likes != active.ranking.likes:
        return f"The values were read as {active.ranking.likes}, and now look like {draft.ranking.likes}"
    new_events = draft.events - active.events
    return f"The settings are the same: check the latest {new_events:,} events for bots or wrong values"


def _scores(contests: Iterator[_Contest], data: Data) -> Iterator[tuple[Task, Floats, Floats]]:
    for *rankings, cases in contests:
        linked = [(ranking, ranking.link_content(data.content)) for ranking in rankings]
        for task, split in cases.items():
            new, old = (Judge(ranking, task, split, content).ndcg() for ranking, content in linked)
            yield task, new, old


def _contests(
    draft: Description, active: Description, data: Data, stand_in: _StandIn, rng: np.random.Generator
) -> Iterator[_Contest]:
    """New events are the better test, since tastes and catalogues move on. Old ones serve if they are few."""
    timeline, likes = data.timeline, active.ranking.likes
    newer = unseen_by(active, timeline)
    held = _news_of_known_users(timeline, newer, rng)
    if cases := _sufficient(cases_before(timeline, held, likes, _CASES, rng)):
        # A stand-in reads only the sample, so it is no match for a description that has read every row.
        comparable = data.parts is None and active.is_numbered_as(draft.slots)
        theirs = active.ranking if comparable else stand_in(active, np.flatnonzero(newer))
        yield stand_in(draft, held), theirs, cases
    same = draft.settings == active.settings
    if same and "next" in cases and cases["next"].rows.shape[0] >= _ENOUGH_NEWS:
        return
    chosen, cases = _old_cases(timeline.select(~newer), active, rng)
    # Settings are tuned for "taste", so a change of them answers for that too.
    if cases := {task: split for task, split in cases.items() if task != "taste" or not same}:
        held = np.flatnonzero(~newer)[chosen]
        yield stand_in(draft, held), stand_in(active, np.append(held, np.flatnonzero(newer))), cases


def _news_of_known_users(timeline: Timeline, newer: Mask, rng: np.random.Generator) -> Indices:
    """The new events of half of the users who have old ones too. A flood of new accounts gets no vote."""
    users = timeline.states.users
    known = np.intersect1d(users[newer], users[~newer])
    return np.flatnonzero(newer & np.isin(users, rng.permutation(known)[: min(len(known) // 2, _CASES)]))


def _old_cases(older: Timeline, active: Description, rng: np.random.Generator) -> tuple[Indices, Cases]:
    """Random ratings, and some users' last moments. With no such order, the random ones judge "next" too."""
    states, likes = older.states, active.ranking.likes
    any_time = random_events(older, _HELD_SHARE, _CASES, rng)
    newest = np.full(states.shape[0], np.iinfo(np.int64).min)
    np.maximum.at(newest, states.users, states.times)
    is_last = states.times == newest[states.users]
    ordered = rng.permutation(np.unique(states.users[~is_last]))
    last = np.flatnonzero(is_last & np.isin(states.users, ordered[: min(len(ordered) // 2, _CASES)]))
    taste = cases_without(older, any_time, likes)
    following = _sufficient(cases_before(older, last, likes, _CASES, rng))
    return np.append(any_time, last), _sufficient({"next": taste, "taste": taste}) | following


def _sufficient(cases: Cases) -> Cases:
    """Answers with seen items are judged only where users often come back to an item."""
    return {
        task: split
        for task, split in cases.items()
        if split.rows.shape[0] >= FEWEST_CASES
        and (task != "repeat" or split.unseen().test.nnz <= (1 - _REPEAT_SHARE) * split.test.nnz)
    }
