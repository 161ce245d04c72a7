"""Pages under random rules, on a catalogue that keeps changing, beside a plain reference."""

import random
from collections import Counter

import numpy as np
import pytest
import tomlkit

import lensq
from tests.support import plain_pages
from tests.support.answering import fit, open_shop, plain_scores
from tests.support.plain_pages import (
    CONTEXTS,
    GROUPS,
    ITEMS,
    PlainRow,
    random_filters,
    random_rules,
    some,
    sometimes,
)
from tests.support.statistics import chi_square_p

ROWS = "first", "second", "third"


class Shop:
    def __init__(self, store):
        self.store, self.matrix = store, np.pad(open_shop(store), ((0, 0), (0, 6)))
        self.description, self.catalogue = fit(store, neighbour_weight=1.0), {}
        self.change(random.Random(0), ITEMS)
        self.sampler = lensq.Sampler(store)
        self.admin = lensq.Admin(store, self.sampler)
        self.new = {f"i{item}" for item in self.sampler._reloader.current().model.new_items.items} | {
            *ITEMS[80:]
        }

    def change(self, rng, items):
        self.catalogue |= (events := {item: plain_pages.random_item(rng, item) for item in items})
        self.store.record(events.values())

    def plain_row(self, user, rules, options, taken=()):
        scores = plain_scores(self.description, self.matrix[user], self.store, "taste")
        seen = [ITEMS[item] for item in np.flatnonzero(self.matrix[user])]
        return PlainRow(
            self.catalogue, dict(zip(ITEMS, scores, strict=True)), self.new, seen, rules, options, taken
        )


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    with lensq.Store(tmp_path_factory.mktemp("pages") / "lensq.db") as store:
        yield Shop(store)


def check_row(answer, plain, count, draws):
    """Slot by slot. Returns the items in the order in which they were chosen."""
    pins, found = plain.pins(count), [each.item for each in answer.items]
    chosen, others = list(pins.values()), [each for each in answer.items if not each.pinned]
    expected = [each.item for each in others]
    for place in sorted(pins):
        expected.insert(place, pins[place])
    assert found == expected
    assert [each.score for each in answer.items] == pytest.approx([plain.scores[item] for item in found])
    for each in others:
        chances = plain.chances(chosen)
        assert each.drawn == (len(chosen) >= count - draws and bool(chances))
        if each.drawn:
            assert each.probability == pytest.approx(chances[each.item])
        else:
            assert each.item == plain.left(chosen)[0]
        chosen.append(each.item)
    assert len(chosen) == count or not plain.left(chosen)
    return chosen


def check_why(answer, plain, chosen):
    order, chosen = [each.item for each in answer.items], list(chosen)
    while left := plain.left(chosen):
        order.append(left[0])
        chosen.append(left[0])
    for name, why in answer.why.items():
        members = plain.named(name)
        assert why.place == min((order.index(item) + 1 for item in members if item in order), default=None)
        if members == [name] and not plain.catalogue[name]["hidden"] and (rules := plain.forbidding(name)):
            assert why.rule == rules[0] and rules[0] in why.reason


def test_every_slot_of_a_page_is_what_the_rules_leave(shop):
    seen = Counter()
    for seed in range(50):
        rng = random.Random(seed)
        shop.admin.save_document(None, tomlkit.dumps({"rules": (everywhere := random_rules(rng, "shop", 4))}))
        saved = {}
        for name in ROWS:
            count = rng.randint(1, 12)
            variant = random_filters(rng) | {"rules": random_rules(rng, "variant", 2)}
            own = random_filters(rng) | {"rules": random_rules(rng, name, 4), "count": count, "goal": "taste"}
            own |= sometimes(rng, 0.4, draws=lambda rng=rng, count=count: rng.randint(1, count))
            variants = {"a": {"share": 0.5}, "b": variant | {"share": 0.5}}
            shop.admin.save_document(
                name, tomlkit.dumps(own | {"experiment": {"name": str(seed), "variants": variants}})
            )
            saved[name] = own | variant | {"rules": everywhere + own["rules"] + variant["rules"]}
        given = random_filters(rng) | sometimes(rng, 0.6, context=lambda rng=rng: some(rng, CONTEXTS, 2))
        # The same rules meet a changed catalogue, so that their cached arrays must follow it.
        for changes in (0, 1, 12):
            shop.change(rng, rng.sample(ITEMS, changes))
            groups = sorted({each["group"] for each in shop.catalogue.values()} - {""})
            given |= sometimes(rng, 0.3, about=lambda rng=rng, names=ITEMS + groups: some(rng, names, 2))
            if not set(given.get("about", ())) <= {*ITEMS, *groups}:
                del given["about"]
            user, why, taken = rng.randrange(60), some(rng, ITEMS + GROUPS, 30) if seed % 2 else [], []
            page = shop.sampler.page(
                f"u{user}",
                ROWS,
                variant="b",
                seed=seed,
                probabilities=any("draws" in each for each in saved.values()),
                why=why,
                **given,
            )
            for name, answer in zip(ROWS, page.rows, strict=True):
                options = saved[name] | given
                plain = shop.plain_row(user, options["rules"], options, taken)
                if answer.strategy != "popular":
                    chosen = check_row(answer, plain, options["count"], options.get("draws", 0))
                    check_why(answer, plain, chosen)
                taken += [plain.product(each.item) for each in answer.items]
                seen.update(
                    key for each in answer.items for key in ("score", "pinned", "drawn") if getattr(each, key)
                )
                seen.update("rule" for each in answer.why.values() if each.rule)
    assert min(seen["score"] / 10, seen["pinned"], seen["drawn"], seen["rule"]) > 100, seen


def test_draws_in_two_rows_under_pins_and_rules_happen_as_often_as_they_should(shop):
    shop.change(random.Random(1), ITEMS)
    best = shop.plain_row(2, [], {"exclude_tags": ["eco"]}).left([])[0]
    rules = [
        {"name": "a", "pin": {"item": best, "place": 2}},
        {"name": "b", "max_per_tag": {"brand:": 1}},
        {"name": "c", "never": {"tags": ["eco"], "ranges": {"stock": {"max": 1}}}},
        {"name": "d", "boost": {"number": "price", "between": [0, 50], "factor": 2}},
    ]
    shop.admin.delete_document(None)
    for name, count, own in (("one", 2, rules), ("two", 1, rules[2:])):
        text = tomlkit.dumps({"mode": "draw", "goal": "taste", "count": count, "rules": own})
        shop.admin.save_document(name, text)
    counts = np.zeros((2, len(ITEMS)))
    for seed in range(2000):
        rows = shop.sampler.page("u2", ["one", "two"], seed=seed).rows
        counts[[0, 1], [ITEMS.index(row.items[0].item) for row in rows]] += 1
        assert rows[0].items[1].item == best

    def p_values(rules, later):
        plain, expected = shop.plain_row(2, rules, {}), np.zeros_like(counts)
        following = shop.plain_row(2, later, {})
        following.caps = []
        for item, chance in plain.chances([best]).items():
            expected[0, ITEMS.index(item)] = chance
            for other, its_chance in following.chances([best, item]).items():
                expected[1, ITEMS.index(other)] += chance * its_chance
        return list(map(chi_square_p, counts, expected))

    assert min(p_values(rules, rules[2:])) > 1e-3
    assert max(p_values(rules[:3], rules[2:3])) < 1e-6
