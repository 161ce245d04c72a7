"""Reads the catalogue for a person or a program: its items, their names, and a user's ratings."""

import heapq
import re
from collections.abc import Sequence

import numpy as np

from lensq import limits
from lensq.answers import Item, ItemPage, Names, Rating
from lensq.engine.catalogue import Catalogue
from lensq.errors import InvalidInputError
from lensq.events.event import NO_EXPIRY
from lensq.events.rules import check_id, check_name
from lensq.events.times import format_time
from lensq.requests.checks import check_count, check_ids
from lensq.store import CatalogueItem, Store, item_table


def read_items(store: Store, ids: Sequence[str] | None, count: int, search: str, page_token: str) -> ItemPage:
    """The database does the searching, so no answer waits for it."""
    count, search = check_count(count), check_name("search", search).strip()
    if ids is not None:
        if search or page_token:
            raise InvalidInputError("ids cannot go with search or page_token")
        ids = list(dict.fromkeys(check_ids("ids", ids, limits.COUNT)))
        with store.snapshot() as snapshot:
            found = {
                each.item: each
                for each in item_table.read_by(snapshot.session, snapshot.state.version, "id", ids)
            }
        return ItemPage([_item(found[each]) for each in ids if each in found and not found[each].deleted])
    first = page_start(page_token)
    with store.snapshot() as snapshot:
        session, version = snapshot.session, snapshot.state.version
        exact = [each for each in item_table.read_by(session, version, "id", [search]) if not each.deleted]
        slots = item_table.search(session, version, search, first, count + 2)
        slots = [slot for slot in slots if slot not in [each.index for each in exact]]
        # The item whose id is the very text comes first, wherever it stands among the others.
        leading = [] if page_token else exact
        room = count - len(leading)
        items = leading + item_table.read_by(session, version, "slot", slots[:room])
    return ItemPage(list(map(_item, items)), str(slots[room]) if len(slots) > room else "")


def page_start(page_token: str) -> int:
    """The index of the first item or user that a page may have."""
    if not (isinstance(page_token, str) and re.fullmatch("[0-9]{0,18}", page_token)):
        raise InvalidInputError("page_token must be empty, or the next_page_token of an earlier answer")
    return int(page_token or 0)


def read_names(catalogue: Catalogue, search: str, count: int) -> Names:
    count, wanted = check_count(count), check_name("search", search).strip().casefold()

    def commonest(uses: dict[str, int]) -> dict[str, int]:
        found = [(-items, name) for name, items in uses.items() if items and wanted in name.casefold()]
        return {name: -items for items, name in heapq.nsmallest(count, found)}

    return Names(*map(commonest, catalogue.uses()))


def read_ratings(store: Store, user: str, count: int) -> list[Rating]:
    """The ids come from the store, since a sampler does not hold the retired items."""
    user, count = check_id("user", user), check_count(count)
    state, row = store.read_row(user)
    newest = np.lexsort((row.items, row.times))[::-1][:count]
    with store.snapshot(era=state.era) as snapshot:
        found = item_table.read_by(
            snapshot.session, snapshot.state.version, "slot", row.items[newest].tolist()
        )
    items = {each.index: each for each in found}
    return [
        Rating(items[item].item, value, format_time(time), items[item].title, seen)
        for item, value, time, seen in zip(*(column[newest].tolist() for column in row), strict=True)
    ]


def _item(stored: CatalogueItem) -> Item:
    return Item(
        stored.item,
        stored.title,
        list(stored.tags),
        dict(sorted((stored.numbers or {}).items())),
        dict(sorted((stored.texts or {}).items())),
        stored.group,
        stored.hidden,
        stored.available,
        None if stored.expires == NO_EXPIRY else format_time(stored.expires),
        stored.listed,
    )
