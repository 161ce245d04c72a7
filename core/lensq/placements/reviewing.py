"""Finds what is allowed in a document, but probably not meant."""

from collections.abc import Callable, Collection, Container, Iterator
from functools import cache
from itertools import islice
from typing import NamedTuple

from lensq.answers import Finding
from lensq.events.times import format_time, now_micros
from lensq.placements.definition import Layer, Placement
from lensq.requests.rules import ItemSet, Rule
from lensq.store import Store
from lensq.toml_text import KeyPath, line_of

_MOST_WARNINGS = 20
_NAMES_SHOWN = 5
# The rule that does the work of each filter, and cannot be replaced.
_AS_RULE = {
    "tags": "only.tags",
    "all_tags": "only.all_tags",
    "exclude_tags": "never.tags",
    "ranges": "only.ranges",
    "allow": "only.items",
    "exclude": "never.items",
    "exclude_products": "never.items",
    "max_per_tag": "max_per_tag",
}

_Doubts = Iterator[tuple[KeyPath, str]]


class Vocabulary(NamedTuple):
    """The names that a catalogue has. `items` has the names of groups too."""

    items: Container[str]
    tags: Collection[str]
    numbers: Container[str]


def vocabulary_of(store: Store) -> Vocabulary:
    """It reads the whole catalogue. A sampler has the same in memory."""
    items = store.catalogue_since(0)
    return Vocabulary(
        {name for each in items for name in (each.item, each.group) if name},
        {tag for each in items for tag in each.tags},
        {name for each in items for name in each.numbers or ()},
    )


def warnings_of(source: str, placement: Placement, vocabulary: Callable[[], Vocabulary]) -> list[Finding]:
    """`vocabulary` is called only if the text names something of the catalogue."""
    doubts = islice(_doubts(placement, cache(vocabulary)), _MOST_WARNINGS)
    found = [Finding(message, line_of(source, path), path) for path, message in doubts]
    return sorted(found, key=lambda each: each.line)


def _doubts(placement: Placement, known: Callable[[], Vocabulary]) -> _Doubts:
    shared = placement.own.choices
    for path, layer in placement.layers():
        for name in _AS_RULE if path else ():
            if shared.get(name) and layer.choices.get(name, shared[name]) != shared[name]:
                message = (
                    f"variant {path[-1]!r} replaces the placement's {name}, so that filter does not hold for "
                    f"its users. To keep it for everyone, write it as a rule, with {_AS_RULE[name]}"
                )
                yield (*path, name), message
        if "rows_by" in layer.choices:
            yield from _lacking_prefix((*path, "rows_by"), layer.choices["rows_by"], known())
        for at, rule in enumerate(layer.rules):
            for keys, message in _doubts_of_rule(rule, layer, known()):
                yield (*path, "rules", at, *keys), f"rule {rule.name!r}: {message}"


def _doubts_of_rule(rule: Rule, layer: Layer, known: Vocabulary) -> _Doubts:
    yield from _lacking_in_set((rule.action,), rule.items, known)
    if rule.when and rule.when.about:
        yield from _lacking_in_set(("when", "about"), rule.when.about, known)
    if rule.slope:
        yield from _lacking(("boost", "number"), "number", [rule.slope.number], known.numbers)
    for prefix, _ in rule.caps:
        yield from _lacking_prefix(("max_per_tag",), prefix, known)
    if rule.pin:
        yield from _lacking(("pin", "item"), "item", [rule.pin.item], known.items)
        if rule.pin.place > (count := layer.choices.get("count", rule.pin.place)):
            yield ("pin", "place"), f"place {rule.pin.place} is past the row's count of {count}"
    if rule.end <= now_micros():
        yield ("until",), f"it ended at {format_time(int(rule.end))}"


def _lacking_in_set(path: KeyPath, items: ItemSet, known: Vocabulary) -> _Doubts:
    yield from _lacking((*path, "items"), "item", items.items, known.items)
    for key in ("tags", "all_tags", "exclude_tags"):
        yield from _lacking((*path, key), "tag", getattr(items, key), known.tags)
    yield from _lacking((*path, "ranges"), "number", [name for name, *_ in items.ranges], known.numbers)
    if items.same:
        yield from _lacking_prefix((*path, "same"), items.same, known)


def _lacking(path: KeyPath, kind: str, names: Collection[str], known: Container[str]) -> _Doubts:
    if lacking := sorted(name for name in names if name not in known):
        more = f", nor {len(lacking) - _NAMES_SHOWN} more" * (len(lacking) > _NAMES_SHOWN)
        yield path, f"the catalogue has no {kind} {' or '.join(map(repr, lacking[:_NAMES_SHOWN]))}{more}"


def _lacking_prefix(path: KeyPath, prefix: str, known: Vocabulary) -> _Doubts:
    if not any(tag.startswith(prefix) for tag in known.tags):
        yield path, f"the catalogue has no tag that begins with {prefix!r}"
