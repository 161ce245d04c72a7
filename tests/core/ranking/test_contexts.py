"""What a context does to a stranger's list, through a real store and sampler."""

import numpy as np
import pytest

from lensq import Sampler
from tests.support.answering import fit, numbers

SKIS = set(range(30, 35))


def visits(users=400, each=6):
    """A tenth of the users are in Norway, where five middling items sell best. `noise:` means nothing."""
    rng, appeal = np.random.default_rng(0), 1 / np.arange(10, 70)
    for user in range(users):
        north = user % 10 == 0
        chances = appeal * np.where(north & np.isin(np.arange(60), list(SKIS)), 20, 1)
        context = [f"country:{'NO' if north else 'ES'}", f"noise:{rng.integers(8)}"]
        for item in rng.choice(60, each, replace=False, p=chances / chances.sum()):
            time = 1_600_000_000 + int(rng.integers(10**7))
            yield {"user": f"u{user}", "item": f"i{item}", "timestamp": time, "context": context}


@pytest.fixture
def sampler(sqlite_store):
    sqlite_store.record(visits())
    fit(sqlite_store)
    return Sampler(sqlite_store)


def test_a_stranger_gets_what_sells_in_their_country(sampler):
    assert numbers(sampler.recommend("stranger", 1))[0] not in SKIS
    assert set(numbers(sampler.recommend("stranger", 3, context=["country:NO"]))) <= SKIS
    assert (
        set(numbers(sampler.recommend("u1", 3, goal="trending", context=["noise:1", "country:NO"]))) <= SKIS
    )


def test_a_random_or_unknown_tag_changes_nothing_and_no_tag_changes_a_personal_answer(sampler):
    plain = sampler.recommend("stranger", 60).items
    for tag in (*(f"noise:{number}" for number in range(8)), "country:XX", "mobile"):
        assert sampler.recommend("stranger", 60, context=[tag]).items == plain
    assert sampler.recommend("u1", context=["country:NO"]).items == sampler.recommend("u1").items


def test_a_context_gives_no_one_user_away_and_lets_no_crowd_in(sqlite_store):
    late = {"timestamp": 1_610_000_000, "context": ["country:NO"]}
    secret = {"user": "u0", "item": "i60", "timestamp": 1_610_000_000, "context": ["country:NO", "email:a@b"]}
    sqlite_store.record([*visits(), secret, *({"user": f"bot{n}", "item": "i61"} | late for n in range(30))])
    contexts, sampler = fit(sqlite_store).ranking.contexts, Sampler(sqlite_store)
    assert set(contexts.tags) == {"country:NO", "country:ES"}
    north, anywhere = (sampler.recommend("stranger", 62, context=tags) for tags in (["country:NO"], []))
    (there,), (here,) = (
        [each.score for each in answer.items if each.item == "i60"] for answer in (north, anywhere)
    )
    assert there == pytest.approx(here) and 61 not in numbers(north)[:20]
