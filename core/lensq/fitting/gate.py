"""Whether a draft is so much worse than the active description that the refitter should hold it back."""

from typing import TypeAlias

import numpy as np

from lensq.fitting.description import Description
from lensq.fitting.live import unseen_by
from lensq.fitting.sample import fit_as_a_refit_would
from lensq.fitting.settings import FitSettings
from lensq.linalg.arrays import Floats, Indices
from lensq.ranking import Data, RankingFactors, Split
from lensq.ranking.cases import cases_before, cases_without, random_events
from lensq.ranking.judge import FEWEST_CASES, Judge
from lensq.ranking.tasks import Task
from lensq.ranking.timeline import Timeline
from lensq.ranking.weights import is_complete

# A draft is refused below this share of the active one's NDCG, if the gap is this many standard errors.
_LEAST_SHARE, _CERTAINTY = 0.5, 3.0
_HELD_SHARE, _CASES = 0.2, 2000
# The check costs a second fit, so the same settings are checked only after this share of new events.
_SURGE = 0.2

# Each case's NDCG, for the draft and for the active description.
_Scores: TypeAlias = tuple[Floats, Floats]


def objection(draft: Description, active: Description, data: Data, rng: np.random.Generator) -> str | None:
    """Why the draft should not replace the active description, or None. An erasure is never held back."""
    new_events, changed = draft.events - active.events, draft.settings != active.settings
    if draft.summary.erasures != active.summary.erasures:
        return None
    if not changed and new_events < _SURGE * active.events:
        return None
    scores = None if changed else _on_new_events(active, data, rng)
    if (scores := scores or _on_old_events(draft.settings, active, data, rng)) is None:
        return None
    new, old = scores
    gap = old - new
    if new.mean() >= _LEAST_SHARE * old.mean() or gap.sum() < _CERTAINTY * np.sqrt(np.square(gap).sum()):
        return None
    if changed:
        cause = "The settings have changed: check what `lensq tune` or `lensq refit --save` saved"
    elif draft.ranking.likes != active.ranking.likes:
        cause = f"The values were read as {active.ranking.likes}, and now look like {draft.ranking.likes}"
    else:
        cause = f"The settings are the same: check the latest {new_events:,} events for bots or wrong values"
    return (
        f"A new description was held back: on {len(new):,} cases it scores NDCG@10 {new.mean():.3f} against "
        f"{old.mean():.3f} for description {active.version}. {cause}."
    )


def _on_new_events(active: Description, data: Data, rng: np.random.Generator) -> _Scores | None:
    """The active description has not seen these. The draft has, so a fit without them stands in for it."""
    held, weights = _news_of_known_users(data.timeline, active, rng), active.ranking.weights
    cases = cases_before(data.timeline, held, active.ranking.likes, _CASES, rng)["next"]
    if cases.rows.shape[0] < FEWEST_CASES:
        return None
    kept = weights if is_complete(weights) else None
    ours = fit_as_a_refit_would(active.settings, data.without(held), rng, kept)
    return _ndcg(ours, "next", cases, data), _ndcg(active.ranking, "next", cases, data)


def _on_old_events(
    settings: FitSettings, active: Description, data: Data, rng: np.random.Generator
) -> _Scores | None:
    """Both have seen these, so each has a stand-in. That of the active one gets no newer event either."""
    newer = unseen_by(active, data.timeline)
    older = data.timeline.select(~newer)
    chosen = random_events(older, _HELD_SHARE, _CASES, rng)
    cases, held = cases_without(older, chosen, active.ranking.likes), np.flatnonzero(~newer)[chosen]
    if cases.rows.shape[0] < FEWEST_CASES:
        return None
    ours = fit_as_a_refit_would(settings, data.without(held), rng)
    theirs = fit_as_a_refit_would(active.settings, data.without(np.append(held, np.flatnonzero(newer))), rng)
    return _ndcg(ours, "taste", cases, data), _ndcg(theirs, "taste", cases, data)


def _ndcg(ranking: RankingFactors, task: Task, cases: Split, data: Data) -> Floats:
    return Judge(ranking, task, cases, ranking.link_content(data.content)).ndcg()


def _news_of_known_users(timeline: Timeline, active: Description, rng: np.random.Generator) -> Indices:
    """The new events of half of the users who have old ones too. A flood of new accounts gets no vote."""
    newer, users = unseen_by(active, timeline), timeline.states.users
    known = np.intersect1d(users[newer], users[~newer])
    return np.flatnonzero(newer & np.isin(users, rng.permutation(known)[: min(len(known) // 2, _CASES)]))
