"""A person's history, and what they would be shown."""

from lensq.errors import InvalidInputError, NotFoundError
from lensq_services.console.views.catalogue import items_by_id
from lensq_services.console.visits import View, Visit

_HISTORY, _RECOMMENDATIONS, _REASONS, _EXAMPLES = 12, 8, 2, 6


def show(visit: Visit) -> View:
    store, sampler, admin = visit.shop.store, visit.shop.sampler, visit.shop.admin
    user, placement = visit.query.get("user", ""), visit.query.get("placement", "")
    values: dict[str, object] = {
        "user": user,
        "placement": placement,
        "placements": [each.name for each in admin.list_documents()[1:]],
        "fault": None,
    }
    if not user:
        return View("customers.html", values | {"examples": store.users_from(0, _EXAMPLES)[0]})
    try:
        ratings = sampler.ratings(user, _HISTORY)
        placements, count = ([placement], None) if placement else ([], _RECOMMENDATIONS)
        page = admin.preview(user, placements, count, explain=_REASONS)
    except (InvalidInputError, NotFoundError) as error:
        return View("customers.html", values | {"fault": error})
    items = items_by_id(sampler, (each.item for row in page.rows for each in row.items))
    return View("customers.html", values | {"ratings": ratings, "page": page, "items": items})
