"""Searching the catalogue, and an item's page."""

from collections.abc import Iterable
from contextlib import suppress

from lensq.answers import Item
from lensq.engine import Sampler
from lensq.errors import InvalidInputError, NotFoundError
from lensq.events.rules import check_id
from lensq_services.console.visits import View, Visit

_FOUND, _SUGGESTED, _BESIDE = 48, 8, 8


def items_by_id(sampler: Sampler, ids: Iterable[str]) -> dict[str, Item]:
    """Those that the catalogue has. A draft may hold texts that are not even ids."""
    valid = set()
    for each in ids:
        with suppress(InvalidInputError):
            valid.add(check_id("item", each))
    return {found.item: found for found in sampler.items(sorted(valid)).items} if valid else {}


def search(visit: Visit) -> View:
    words = visit.query.get("q", "")
    found = visit.shop.sampler.items(count=_FOUND, search=words, page_token=visit.query.get("after", ""))
    return View("catalogue.html", {"words": words, "found": found})


def item(visit: Visit) -> View:
    name, sampler = visit.needed("id"), visit.shop.sampler
    if not (found := sampler.items([name]).items):
        raise NotFoundError(f"the catalogue has no item {name!r}")
    similar = sampler.recommend(count=_BESIDE, about=[name], goal="similar")
    together = sampler.recommend(count=_BESIDE, about=[name], goal="together")
    values = {
        "item": found[0],
        "rows": {"Alternatives": similar, "Goes with it": together},
        "items": items_by_id(sampler, (each.item for each in (*similar.items, *together.items))),
        "rules": visit.shop.admin.list_rules(name),
    }
    return View("item.html", values)


def suggestions(visit: Visit) -> View:
    """The options of a search field in the editor."""
    words, sampler = visit.query.get("q", ""), visit.shop.sampler
    if visit.query.get("of") == "tags":
        return View("suggestions.html", {"tags": sampler.names(words, _SUGGESTED).tags, "found": []})
    return View(
        "suggestions.html", {"tags": {}, "found": sampler.items(count=_SUGGESTED, search=words).items}
    )
