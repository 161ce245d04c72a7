"""The invented shop's pages, as placements and rules. Each page takes one call."""

from datetime import UTC, datetime, timedelta

from lensq.placements.saving import save_placement, save_rules
from lensq.store import Store

# The placements of each page. A product's page and the basket's are asked for with `about`.
PAGES = {
    "home": ["again", "for-you", "aisles"],
    "product": ["alternatives", "goes-with"],
    "basket": ["add-ons", "for-you"],
}

_SHARED = 'public = true\nfields = ["price", "image", "url"]\n'
_PLACEMENTS = {
    "again": """\
title = "Buy it again"
goal = "again"
count = 4
min_count = 1
""",
    "for-you": """\
title = "For you"
count = 4
fatigue = 0.9

[[rules]]
name = "A mix of brands"
max_per_tag = {{ "brand:" = 2 }}

[[rules]]
name = "Lantern week"
from = {today}
until = {next_week}
pin = {{ item = "lantern-nova", place = 4 }}

[[rules]]
name = "Garden sale"
from = {next_week}
until = {week_after}
boost = {{ tags = ["category:garden"], factor = 3 }}
""",
    "aisles": """\
title = "More from your aisles"
rows_by = "category:"
rows = 2
count = 4
min_count = 2
""",
    "alternatives": """\
title = "Alternatives"
goal = "similar"
count = 4
min_count = 1

[[rules]]
name = "The same kind of thing"
only.same = "kind:"
""",
    "goes-with": """\
title = "Goes well with this"
goal = "together"
count = 4

[[rules]]
name = "Not another of the same"
never.same = "kind:"
""",
    "add-ons": """\
title = "Don't forget"
goal = "together"
count = 4

[[rules]]
name = "Small things only"
only.ranges.price.max = 40

[[rules]]
name = "Not another of the same"
never.same = "kind:"
""",
}
RULES = """\
[[rules]]
name = "Sold out"
never.ranges.stock.max = 0

[[rules]]
name = "No knives to Britain"
when.context = ["country:GB"]
never.tags = ["kind:knife"]

[[rules]]
name = "Own brand"
boost = { tags = ["brand:fjell"], factor = 1.2 }
"""


def placement_texts() -> dict[str, str]:
    """One promotion runs this week, and another the next."""
    today = datetime.now(UTC).replace(hour=0, minute=0, second=0, microsecond=0)
    names = "today", "next_week", "week_after"
    times = {name: (today + timedelta(weeks=weeks)).isoformat() for weeks, name in enumerate(names)}
    return {name: _SHARED + text.format(**times) for name, text in _PLACEMENTS.items()}


def save_pages(store: Store) -> None:
    """The store should have the shop's catalogue already."""
    save_rules(store, RULES)
    for name, text in placement_texts().items():
        save_placement(store, name, text)
