"""The reranker, from a refit through to answers, on a generated shop where it has something to learn."""

import shutil
from contextlib import contextmanager

import numpy as np
import pytest

import lensq
from benchmarks.synthetic import Chunk
from lensq import Sampler, Store, refit
from lensq.engine.model import warm_reranker
from lensq.fitting.sample import read_data
from lensq.ranking import Split
from lensq.ranking.content import NO_CONTENT, NO_LINKS
from lensq.ranking.judge import Judge
from lensq.ranking.reranker import CANDIDATES, inputs, learning, network
from tests.support.answering import fit, numbers, open_shop
from tests.support.customers import ITEMS, NICHES, REGULARS, SETTINGS, SPAN, START, purchases, stock

USERS = [f"u{user}" for user in (*range(5), *range(REGULARS, REGULARS + 5))]
END = (START + SPAN) // 10**6


def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """The store's file, the description, and each window that its training saw."""
    path, windows, learn = tmp_path_factory.mktemp("reranked") / "lensq.db", [], learning.learn

    def watched(given, *rest):
        return learn((windows.append(each) or each for each in given), *rest)

    with Store(path) as store, pytest.MonkeyPatch.context() as patch:
        patch.setattr("lensq.ranking.fit.learn", watched)
        stock(store)
        description = refit(store, SETTINGS, rng())
    return path, description, windows


@pytest.fixture
def store(trained, tmp_path):
    with Store(shutil.copy(trained[0], tmp_path)) as copy:
        yield copy


@pytest.fixture
def sampler(store):
    return Sampler(store)


def scores(answer):
    return {each.item: each.score for each in answer.items}


def everything(sampler, user, **options):
    return scores(sampler.recommend(user, ITEMS, **options))


@contextmanager
def no_training():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(learning, "train", lambda *_: pytest.fail("it trained a network"))
        yield


def test_it_serves_both_kinds_of_customer_better_than_one_sum(store, sampler):
    """A passer-by who names three best sellers wants the others, and a regular wants their own niche."""
    season = list(scores(sampler.recommend("stranger", 30)))

    def misses(rerank):
        passing = [sampler.recommend(history=season[at::10], rerank=rerank) for at in range(10)]
        regular = [numbers(sampler.recommend(f"u{user}", rerank=rerank)) for user in range(40)]
        return (
            sum(each.item not in season for answer in passing for each in answer.items),
            sum(item % NICHES != user % NICHES for user, items in enumerate(regular) for item in items),
        )

    reranked, plain = misses(True), misses(False)
    assert reranked[0] <= plain[0] and reranked[1] <= plain[1] and sum(reranked) < sum(plain) / 2
    assert store.status().reranker.startswith("on for unseen items (NDCG@10 ")


def test_no_fit_has_seen_an_event_that_its_cases_guess(trained):
    assert len(trained[2]) > 2
    for ranking, timeline, cases in trained[2]:
        known, split = timeline.ratings(), cases["next"]
        guessed = split.test.tocoo()
        assert guessed.nnz > 500
        assert not known.matrix[split.users[guessed.row], guessed.col].any()
        assert not split.train[guessed.row, guessed.col].any()
        np.testing.assert_array_equal(ranking.popularity, np.bincount(known.items, minlength=ITEMS))


@pytest.mark.parametrize("task", ["next", "repeat"])
def test_training_and_serving_give_the_same_order(store, sampler, trained, task):
    with store.snapshot() as snapshot:
        rows = read_data(snapshot, None, rng()).data.sample.take(np.arange(REGULARS - 20, REGULARS + 20))
    judged = Judge(trained[1].ranking, task, Split(rows, rows.matrix), NO_LINKS).top()
    served = [
        numbers(sampler.recommend(f"u{user}", include_seen=task == "repeat"))
        for user in range(REGULARS - 20, REGULARS + 20)
    ]
    # The judge sums in single precision, which now and then swaps two candidates.
    assert np.mean(judged == served) > 0.97


@pytest.mark.parametrize(
    "options", [{}, {"include_seen": True}, {"allow": [f"i{j}" for j in range(0, 90, 9)]}]
)
def test_the_best_candidates_only_exchange_their_scores(sampler, options):
    moved = 0
    for user in USERS:
        plain, reranked = (
            everything(sampler, user, rerank=False, **options),
            everything(sampler, user, **options),
        )
        assert list(reranked.values()) == pytest.approx(list(plain.values()))
        assert list(reranked)[CANDIDATES:] == list(plain)[CANDIDATES:]
        assert reranked == everything(sampler, user, rerank=True, **options)
        moved += list(reranked) != list(plain)
    assert moved > len(USERS) / 2


def test_pages_repeat_nothing_and_skip_nothing(sampler):
    for user in USERS:
        shown = []
        for _ in range(8):
            shown += scores(sampler.recommend(user, 11, exclude=shown))
        assert shown == list(everything(sampler, user))[:88]


@pytest.mark.parametrize("factor", [0.1, 1.2, 40])
def test_a_boost_multiplies_the_new_score(store, sampler, factor):
    store.record({"op": "item", "item": f"i{item}", "tags": ["sale"]} for item in range(0, ITEMS, 3))
    for user in USERS:
        expected = {
            item: score * (factor if score > 0 and int(item[1:]) % 3 == 0 else 1)
            for item, score in everything(sampler, user).items()
        }
        best = sorted(expected, key=lambda item: -expected[item])[:10]
        found = scores(sampler.recommend(user, boost={"sale": factor}))
        assert list(found) == best and found == pytest.approx({item: expected[item] for item in best})


def test_rules_pins_and_fatigue_keep_their_effect_and_a_variant_can_turn_it_off(store, sampler):
    first, second, third, *_, last = everything(sampler, "u1")
    rules = f'[[rules]]\nname = "Gone"\nnever.items = ["{first}"]\n'
    rules += f'[[rules]]\nname = "Pinned"\npin = {{ item = "{last}", place = 2 }}\n'
    lensq.save_placement(store, "ruled", rules)
    found = list(scores(sampler.recommend("u1", placement="ruled")))
    assert first not in found and found[1] == last

    lensq.save_placement(store, "tiring", "fatigue = 0.01")
    sampler.record([sampler.recommend("u1", 2, placement="tiring").shown()])
    found = list(scores(sampler.recommend("u1", placement="tiring")))
    assert found[0] == third and not {first, second} & set(found)

    variants = '[experiment]\nname = "e"\n[experiment.variants.on]\nshare = 0.5\n'
    variants += "[experiment.variants.off]\nshare = 0.5\nrerank = false\n"
    lensq.save_placement(store, "tested", variants)
    on, off = (scores(sampler.recommend("u1", placement="tested", variant=name)) for name in ("on", "off"))
    assert on == scores(sampler.recommend("u1")) != off == scores(sampler.recommend("u1", rerank=False))


def test_draws_follow_the_new_scores_and_their_probabilities_are_exact(sampler):
    user = USERS[-1]
    new, old = (everything(sampler, user, rerank=each) for each in (True, False))
    total = sum(max(score, 0) ** 2 for score in new.values())
    drawn = [
        sampler.recommend(user, 1, draws=1, probabilities=True, seed=seed).items[0] for seed in range(400)
    ]
    assert [each.probability for each in drawn] == pytest.approx(
        [new[each.item] ** 2 / total for each in drawn]
    )
    raised = {item for item in new if new[item] > 1.001 * old[item] > 0}
    chance, before = (sum(each[item] ** 2 for item in raised) / total for each in (new, old))
    # Four standard errors, which the plain scores would miss.
    tolerance = 4 * np.sqrt(chance * (1 - chance) / len(drawn))
    assert abs(np.mean([each.item in raised for each in drawn]) - chance) < tolerance < (chance - before) / 2


def test_reasons_add_up_and_name_the_users_items(sampler):
    terms = set()
    for user in USERS:
        for each in sampler.recommend(user, explain=50).items:
            assert sum(reason.contribution for reason in each.reasons) == pytest.approx(each.score, rel=1e-5)
            terms |= {reason.term for reason in each.reasons}
        plain = {
            each.item: each.reasons
            for each in sampler.recommend(user, CANDIDATES, explain=1, rerank=False).items
        }
        for each in sampler.recommend(user, explain=1).items:
            assert each.reasons[0].item == plain[each.item][0].item
    assert "rerank" in terms


def test_odd_rows_and_new_items_get_whole_answers(store, sampler):
    store.record([{"op": "item", "item": "new"}, {"user": "u1", "item": "new", "timestamp": END}])
    for asked in (
        {"user": "u1", "include_seen": True},
        {"history": {"i1": -1, "i2": 1e9, "i3": 0, "new": 1}},
        {"history": {"i1": -1}},
        {"history": [f"i{item}" for item in range(ITEMS - 20)]},
        {"user": "u1", "about": ["i7"]},
    ):
        found = scores(sampler.recommend(**asked))
        assert len(found) == 10 and np.isfinite(list(found.values())).all()
    assert not sampler.recommend("u1", allow=[]).items


def test_a_usual_refit_keeps_the_network_until_enough_events_have_come(store, trained):
    def arrive(first, last):
        """Some of the last season's purchases again, a season later and by new users."""
        old = purchases()
        at = np.flatnonzero(old.times > START + SPAN * 2 // 3)[first:last]
        store.apply(
            Chunk(old.users[at] + 10_000, old.items[at], old.values[at], old.times[at] + SPAN // 3).batch()
        )

    before = trained[1].ranking.reranker
    arrive(0, 200)
    with no_training():
        kept = refit(store, SETTINGS, rng(), warm=True)
    np.testing.assert_array_equal(
        kept.ranking.reranker.networks["next"].weights, before.networks["next"].weights
    )
    assert kept.summary.reranker == trained[1].summary.reranker
    assert kept.ranking.reranker.traits.clock > before.traits.clock
    arrive(200, 5000)
    assert refit(store, SETTINGS, rng(), warm=True).summary.verdicts["next"] != before.verdicts["next"]


def test_a_network_that_loses_is_not_used(trained, monkeypatch):
    good = trained[1].ranking.reranker.networks["next"]
    monkeypatch.setattr(learning, "train", lambda *_: good._replace(outputs=-good.outputs))
    found = learning.learn(trained[2], NO_CONTENT, 3000, rng())
    assert not found.networks and found.verdicts["next"].reranked < found.verdicts["next"].plain
    assert str(found).startswith("off, for lack of a clear gain")


def test_with_too_few_cases_there_is_none_and_status_says_so(sqlite_store):
    open_shop(sqlite_store)
    with no_training():
        assert not fit(sqlite_store).ranking.reranker.to_arrays()
    assert "too few cases" in sqlite_store.status().reranker


def test_warming_compiles_the_very_kernels_that_an_answer_runs(sampler):
    warm_reranker()
    sampler.recommend("u1")
    sampler.recommend(history=["i1", "i2"], include_seen=True, allow=["i3", "i4", "i5"])
    assert len(inputs._fill.signatures) == len(network._order.signatures) == 1


def test_a_large_catalogue_gets_fewer_cases(trained, monkeypatch):
    listed, lists = [], learning._lists
    monkeypatch.setattr(
        learning, "_lists", lambda *given: listed.append(len(given[2].users)) or lists(*given)
    )
    monkeypatch.setattr(learning, "_FACTORS_TO_SCAN", 600 * trained[1].ranking.factors.size)
    monkeypatch.setattr(learning, "_FEWEST_TO_LIST", 0)
    assert not learning.learn(trained[2], NO_CONTENT, 3000, rng()).verdicts
    assert 0 < sum(listed) <= 2 * 600
