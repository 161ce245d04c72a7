"""Random catalogues and rules, and a page made the plain way: score everything, and apply each rule."""

from collections import Counter
from datetime import UTC, datetime, timedelta

import numpy as np

ITEMS = [f"i{number}" for number in range(86)]
GROUPS = [f"shirt {number}" for number in range(8)]
TAGS = [*(f"brand:{n}" for n in range(5)), *(f"category:{n}" for n in range(4)), "sale", "eco", "rare"]
CONTEXTS = ["country:DE", "country:FR", "app"]
NOW = datetime.now(UTC)


def some(rng, things, most):
    return rng.sample(things, rng.randint(1, most))


def sometimes(rng, chance, **makers):
    return {key: make() for key, make in makers.items() if rng.random() < chance}


def random_item(rng, name):
    tags = [tag for tag in TAGS if rng.random() < (0.02 if tag == "rare" else 0.3)]
    numbers = {key: rng.choice([None, 0, 1, 5, 20, 50]) for key in ("price", "stock")}
    group = rng.choice(GROUPS) if rng.random() < 0.3 else ""
    hidden = rng.random() < 0.05
    return {"op": "item", "item": name, "tags": tags, "numbers": numbers, "group": group, "hidden": hidden}


def random_ranges(rng):
    return {rng.choice(["price", "stock"]): rng.choice([{"min": 1}, {"max": 20}, {"min": 1, "max": 20}])}


def random_set(rng, *without):
    makers = {
        "items": lambda: some(rng, [*ITEMS, *GROUPS, "nothing"], 60),
        "tags": lambda: some(rng, [*TAGS, "nothing"], 7),
        "all_tags": lambda: some(rng, TAGS, 1),
        "exclude_tags": lambda: some(rng, TAGS, 2),
        "ranges": lambda: random_ranges(rng),
        "same": lambda: rng.choice(["brand:", "category:"]),
    }
    return {key: makers[key]() for key in some(rng, [key for key in makers if key not in without], 2)}


def random_rules(rng, owner, most):
    def when():
        contexts = dict.fromkeys(
            ("context", "all_context", "exclude_context"), lambda: some(rng, CONTEXTS, 2)
        )
        return sometimes(rng, 0.3, **contexts) or {"about": random_set(rng, "same")}

    def boost():
        slope = {"number": "price", "between": rng.choice([[0, 50], [20, 1]])} if rng.random() < 0.3 else {}
        return random_set(rng) | slope | {"factor": rng.choice([0, 0.2, 1.5, 40])}

    actions = [
        ("only", lambda: random_set(rng)),
        ("never", lambda: random_set(rng) | {"all_tags": some(rng, TAGS, 1)}),
        *[("boost", boost)] * 2,
        *[("pin", lambda: {"item": rng.choice(ITEMS[:20] + GROUPS), "place": rng.randint(1, 6)})] * 4,
        ("max_per_tag", lambda: {rng.choice(["brand:", "category:", "sale"]): rng.randint(1, 3)}),
    ]
    hours = {"from": lambda: NOW + timedelta(rng.choice([-2, -2, 1])), "until": lambda: NOW + timedelta(2)}
    rules = []
    for at, (action, make) in enumerate(rng.choices(actions, k=rng.randint(0, most))):
        rule = {"name": f"{owner} {at}", action: make()} | sometimes(rng, 0.2, when=when, **hours)
        rules.append(
            rule | ({"until": NOW - timedelta(1)} if rng.random() < 0.1 and "from" not in rule else {})
        )
    return rules


def random_filters(rng):
    return sometimes(
        rng,
        0.15,
        tags=lambda: some(rng, TAGS, 8),
        exclude_tags=lambda: some(rng, TAGS, 1),
        ranges=lambda: random_ranges(rng),
        allow=lambda: some(rng, ITEMS, 86),
        exclude=lambda: some(rng, ITEMS, 20),
        exclude_products=lambda: some(rng, ITEMS + GROUPS, 10),
        boost=lambda: {rng.choice(TAGS): rng.choice([0.5, 3])},
        max_per_tag=lambda: {"brand:": rng.randint(1, 3)},
        include_seen=lambda: True,
    )


class PlainRow:
    """One row. `scores` has every item's, before any boost, and `new` lists the items that count as new."""

    def __init__(self, catalogue, scores, new, seen, rules, options, taken):
        self.catalogue, self.options = catalogue, options
        self.about = [each for name in options.get("about", ()) for each in self.named(name)]
        self.rules = [rule for rule in rules if self.applies(rule)]
        self.caps = [*options.get("max_per_tag", {}).items()]
        self.caps += [cap for rule in self.rules for cap in rule.get("max_per_tag", {}).items()]
        gone = {*taken, *map(self.product, self.about)}
        gone |= {
            self.product(each) for name in options.get("exclude_products", ()) for each in self.named(name)
        }
        self.pinnable = [item for item in ITEMS if self.passes(item) and self.product(item) not in gone]
        had = () if options.get("include_seen") else set(map(self.product, seen))
        self.eligible = [item for item in self.pinnable if self.product(item) not in had]
        best = max(scores[item] for item in ITEMS if item not in seen and not catalogue[item]["hidden"])
        self.scores = {}
        for item in ITEMS:
            score, gain = scores[item], self.gain(item)
            score = 0.01 * best if score == 0 and gain > 1 and item in new else score
            self.scores[item] = score * gain if score > 0 else score

    def product(self, item):
        return self.catalogue[item]["group"] or item

    def named(self, name):
        return [item for item in ITEMS if name in (item, self.catalogue[item]["group"])]

    def within(self, item, items):
        facts, prefix = self.catalogue[item], items.get("same")
        tags, numbers = set(facts["tags"]), facts["numbers"]
        near = {tag for each in self.about for tag in self.catalogue[each]["tags"]}
        return (
            {item, facts["group"]} & set(items.get("items", [item]))
            and ("tags" not in items or tags & set(items["tags"]))
            and tags >= set(items.get("all_tags", ()))
            and not tags & set(items.get("exclude_tags", ()))
            and (prefix is None or any(tag.startswith(prefix) for tag in tags & near))
            and all(
                numbers[name] is not None and ends.get("min", -1) <= numbers[name] <= ends.get("max", 99)
                for name, ends in items.get("ranges", {}).items()
            )
        )

    def applies(self, rule):
        when, context = rule.get("when", {}), set(self.options.get("context", ()))
        needs_about = any("same" in rule.get(action, ()) for action in ("only", "never", "boost"))
        return (
            rule.get("from", NOW) <= NOW <= rule.get("until", NOW)
            and ("context" not in when or context & set(when["context"]))
            and context >= set(when.get("all_context", ()))
            and not context & set(when.get("exclude_context", ()))
            and ("about" not in when or any(self.within(item, when["about"]) for item in self.about))
            and (self.about or not needs_about)
        )

    def forbidding(self, item):
        return [
            rule["name"]
            for rule in self.rules
            if ("only" in rule and not self.within(item, rule["only"]))
            or ("never" in rule and self.within(item, rule["never"]))
        ]

    def passes(self, item):
        options = self.options
        filters = {key: options[key] for key in ("tags", "exclude_tags", "ranges") if key in options}
        listed = item in options.get("allow", [item]) and item not in options.get("exclude", ())
        shown = not self.catalogue[item]["hidden"]
        return shown and listed and self.within(item, filters) and not self.forbidding(item)

    def gain(self, item):
        facts = self.catalogue[item]
        gain = np.prod([self.options.get("boost", {}).get(tag, 1) for tag in facts["tags"]])
        for boost in (rule["boost"] for rule in self.rules if "boost" in rule):
            if self.within(item, boost) and "number" not in boost:
                gain *= boost["factor"]
            elif self.within(item, boost) and facts["numbers"]["price"] is not None:
                points = sorted(zip(boost["between"], (1, boost["factor"]), strict=True))
                gain *= np.interp(facts["numbers"]["price"], *zip(*points, strict=True))
        return gain

    def left(self, chosen, among=None):
        """The items that may still join the `chosen`, the best first."""
        uses = Counter(tag for item in chosen for tag in self.catalogue[item]["tags"])
        full = {
            tag for tag in uses for prefix, most in self.caps if tag.startswith(prefix) and uses[tag] >= most
        }
        products = set(map(self.product, chosen))
        left = [
            item
            for item in (self.eligible if among is None else among)
            if self.product(item) not in products and not full & set(self.catalogue[item]["tags"])
        ]
        return sorted(left, key=lambda item: -round(self.scores[item], 9))

    def pins(self, count):
        """The item in each pinned place, from 0."""
        pinned = {}
        for pin in (rule["pin"] for rule in self.rules if "pin" in rule):
            place = next(at for at in range(pin["place"] - 1, 99) if at not in pinned)
            choices = self.left(
                pinned.values(), [item for item in self.named(pin["item"]) if item in self.pinnable]
            )
            if choices and place < count:
                pinned[place] = choices[0]
        return pinned

    def chances(self, chosen):
        weights = {item: max(self.scores[item], 0) ** 2 for item in self.left(chosen)}
        return {item: weight / sum(weights.values()) for item, weight in weights.items() if weight}
