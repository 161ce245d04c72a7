"""The refitter holds a draft back if, and only if, serving it would be far worse."""

import re

import numpy as np
import pytest

from lensq import FitSettings, RankingSettings, Sampler, refit
from lensq.fitting import gate
from lensq.fitting.description import publish
from lensq.fitting.refitting import fit_draft

SMALL, USERS = FitSettings(linear_rank=2, ranking=RankingSettings(rank=12)), 400


def rng():
    return np.random.default_rng(0)


def walks(steps, way=1, start=0):
    """For each step, every user's event. A user keeps to 30 of 300 items, and mostly moves on by a few."""
    random = np.random.default_rng(start)
    places, found = random.integers(30, size=USERS), []
    for step in range(start, start + steps):
        onward = places + way * random.integers(1, 4, USERS)
        places = np.where(random.random(USERS) < 0.7, onward, random.integers(30, size=USERS)) % 30
        found.append(
            [event(user, user % 10 * 30 + at, step * USERS + user) for user, at in enumerate(places)]
        )
    return found


def event(user, item, time):
    return {"op": "add", "user": user, "item": int(item), "timestamp": 1 + time}


def bots(count):
    """Each one walks through the catalogue in long strides."""
    firsts = rng().integers(300, size=count)
    return [
        event(f"bot{bot}", (first + 31 * step) % 300, 10**6 + 10 * bot + step)
        for bot, first in enumerate(firsts)
        for step in range(10)
    ]


def served(store, events):
    answers = Sampler(store).recommend_many([str(each["user"]) for each in events])
    places = (
        [at for at, item in enumerate(answer.items) if item.item == str(each["item"])]
        for each, answer in zip(events, answers, strict=True)
    )
    return np.mean([sum(1 / np.log2(at + 2) for at in found) for found in places])


def after(store, old, new):
    store.record(each for step in old for each in step)
    refit(store, SMALL, rng())
    store.record(each for step in new for each in step)
    return fit_draft(store, SMALL, rng(), warm=True)


@pytest.mark.parametrize(
    ("flood", "news", "held"),
    [(200, "new", False), (1000, "new", True), (1000, "none", True), (1000, "repeats", True)],
)
def test_the_verdict_is_what_the_draft_would_earn(sqlite_store, flood, news, held):
    *past, future = walks(11)
    repeats = [each | {"timestamp": each["timestamp"] + USERS} for each in past[-1]]
    old, new = {"new": (past[:8], past[8:]), "none": (past, []), "repeats": (past, [repeats])}[news]
    draft = after(sqlite_store, old, [*new, bots(flood)])
    before = served(sqlite_store, future)
    publish(sqlite_store, draft)
    kept = served(sqlite_store, future) / before
    assert kept < 0.4 if held else kept > 0.6
    assert (draft.objection is not None) == held


def test_a_change_of_taste_is_no_flood(sqlite_store):
    """On the old events the draft is far worse, but on the new ones it is far better."""
    *new, future = walks(17, way=7, start=4)
    draft = after(sqlite_store, walks(4), new)
    assert draft.objection is None
    before = served(sqlite_store, future)
    publish(sqlite_store, draft)
    assert served(sqlite_store, future) > 1.2 * before


@pytest.mark.parametrize("news", [0, 2])
def test_a_stand_in_has_the_drafts_weights_and_has_not_seen_its_cases(sqlite_store, monkeypatch, news):
    fit, fits = gate.fit_as_a_refit_would, []

    def watched(settings, data, *rest):
        fits.append((len(data.timeline.sequence), fit(settings, data, *rest)))
        return fits[-1][1]

    monkeypatch.setattr(gate, "fit_as_a_refit_would", watched)
    past = walks(8 + news)
    draft = after(sqlite_store, past[:8], [*past[8:], bots(1000)])
    cases = int(re.search(r"on (\d+) cases", draft.objection)[1])
    events, stand_in = fits[0]
    assert events <= draft.events - cases
    assert stand_in.weights["next"] == draft.ranking.weights["next"]


def test_a_few_lucky_hits_are_no_proof():
    def scores(hits):
        return np.arange(100) < hits

    assert not gate.is_far_worse(1.0 * scores(1), 1.0 * scores(8))
    assert gate.is_far_worse(1.0 * scores(10), 1.0 * scores(80))
    assert not gate.is_far_worse(1.0 * scores(50), 1.0 * scores(80))


def test_only_a_real_erasure_releases_a_held_draft(sqlite_store):
    assert after(sqlite_store, walks(8), [bots(1000)]).objection
    for user, held in (("mistyped", True), (7, False)):
        sqlite_store.record([{"op": "delete_user", "user": user}])
        assert bool(fit_draft(sqlite_store, SMALL, rng(), warm=True).objection) == held
