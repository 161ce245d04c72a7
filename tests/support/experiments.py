"""Visits to a page under an experiment, and the counts that a report of them must have."""

import random
from collections import Counter

from lensq.placements.definition import parse
from lensq.placements.saving import save_placement

HOME = """exclude_tags = ["even"]

[experiment]
name = "launch"
outcome = ["buy"]

[experiment.variants.control]
share = 0.25
goal = "trending"

[experiment.variants.personal]
share = 0.75
"""
START = 1_700_000_000
_ITEMS = [f"i{number}" for number in range(8)]


def with_settings(*lines):
    return HOME.replace('outcome = ["buy"]', "\n".join(['outcome = ["buy"]', *lines]))


def launch(store):
    """An answer names only items that the store knows, so they come first."""
    store.record({"op": "item", "item": item} for item in ("x", *_ITEMS))
    save_placement(store, "home", HOME)


def showing(user, answer, items, second, variant=None):
    variant = variant or parse(HOME).experiment.variant_of(user).name
    names = {"placement": "home", "experiment": "launch", "variant": variant}
    return {
        "op": "shown",
        "user": user,
        "answer": answer,
        "items": items,
        "timestamp": START + second,
    } | names


def visits(people, seed):
    """Events in order of time, and each variant's users, conversions, answers and clicked answers.

    Half the people begin as guests, and some of those log in. Some are erased at the end.
    """
    rng, variant_of = random.Random(seed), parse(HOME).experiment.variant_of
    events, counts = [], Counter()
    for person in range(people):
        member = f"member-{person}"
        user, first, converted, last_shown, own = rng.choice([member, f"guest-{person}"]), None, False, {}, []
        clicked = set()
        for second in range(rng.randint(1, 12)):
            stamp, step = {"timestamp": START + second}, rng.random()
            if step < 0.45:
                answer = f"{person}-{second}", variant_of(user).name
                events.append(showing(user, answer[0], shown := rng.sample(_ITEMS, 3), second, answer[1]))
                last_shown |= dict.fromkeys(shown, answer)
                first = first or answer[1]
                own.append(answer)
            elif step < 0.85:
                item, kind = rng.choice(_ITEMS), rng.choice(["view", "view", "buy"])
                events.append({"op": "add", "user": user, "item": item, "type": kind} | stamp)
                converted |= bool(first) and kind == "buy"
                clicked |= {last_shown[item]} if item in last_shown else set()
            elif user != member:
                events.append({"op": "merge_user", "user": user, "into": member} | stamp)
                user = member
        if rng.random() < 0.1:
            events.append({"op": "delete_user", "user": user, "timestamp": START + 60})
            continue
        counts.update([(first, "users")] + [(first, "converted")] * converted)
        counts.update([(v, "answers") for _, v in own] + [(v, "clicked") for _, v in clicked])
    names = "users", "converted", "answers", "clicked"
    return events, {v: [counts[v, name] for name in names] for v in ("control", "personal")}


def counted(report):
    return {
        each.name: [each.users, each.converted, each.answers, round((each.click_rate or 0) * each.answers)]
        for each in report.variants
    }
