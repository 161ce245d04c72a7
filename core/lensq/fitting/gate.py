"""Whether a draft is so much worse than the active description that the refitter should not publish it."""

from dataclasses import replace

import numpy as np

from lensq.fitting.description import Description
from lensq.fitting.live import COUNT
from lensq.fitting.sample import fit_as_a_refit_would
from lensq.linalg.arrays import Floats
from lensq.ranking import Data, RankingFactors, Split, random_split
from lensq.ranking.metrics import sample_users
from lensq.ranking.scorers import each_ndcg

# A draft is refused below this share of the active one's NDCG, if the gap is this many standard errors.
_LEAST_SHARE, _CERTAINTY = 0.5, 3.0
_HELD_SHARE = 0.2
_USERS, _USERS_FOR_NEW_SETTINGS = 100, 2000


def objection(draft: Description, active: Description, data: Data, rng: np.random.Generator) -> str | None:
    """Why the draft should not replace the active description, or None.

    Neither is judged on ratings that only the other has seen, and no setting gains by remembering more.
    """
    changed = draft.settings != active.settings
    rows = data.sample.all_seen()
    if not changed:
        if active.summary.newest is not None:
            rows = rows.select(rows.times <= active.summary.newest)
        rows = rows.take(sample_users(np.flatnonzero(rows.lengths > 1), _USERS, rng))
    split = random_split(rows, _HELD_SHARE, rng).relevant(active.ranking.likes)
    users = sample_users(np.flatnonzero(np.diff(split.test.indptr)), _USERS_FOR_NEW_SETTINGS, rng)
    if len(users) == 0:
        return None
    if changed:
        rest = Data(split.rows, data.tags, data.typed)
        ours, theirs = (fit_as_a_refit_would(each.settings, rest, rng) for each in (draft, active))
        cause = "its settings differ, so check what `tune` or `refit --save` saved"
    else:
        theirs = active.ranking
        ours = replace(draft.ranking, weights=theirs.weights or draft.ranking.weights)
        cause = "its settings are the same, so check the latest events"
    new, old = (_judge(ranking, split.take(users), data) for ranking in (ours, theirs))
    gap = old - new
    if new.mean() >= _LEAST_SHARE * old.mean() or gap.sum() < _CERTAINTY * np.sqrt(np.square(gap).sum()):
        return None
    return (
        f"the new description was not published: it validates at NDCG@{COUNT} {new.mean():.3f} against "
        f"{old.mean():.3f} for description {active.version}, and {cause}. `lensq refit` publishes regardless"
    )


def _judge(ranking: RankingFactors, split: Split, data: Data) -> Floats:
    return each_ndcg(ranking, split, "taste", data.tags, COUNT)
