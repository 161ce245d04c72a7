"""The list of placements, their revisions, and deleting one."""

from difflib import unified_diff
from itertools import pairwise

from lensq.answers import Revision
from lensq.errors import NotFoundError
from lensq_services.console.drafts import Draft
from lensq_services.console.visits import Redirect, View, Visit, question, url

_REVISIONS = 30


def editor_url(name: str | None, **query: object) -> str:
    return url("/rules" if name is None else "/placements/edit", name=name, **query)


def difference(before: str, after: str) -> list[str]:
    """The changed lines with a few around them, each after a sign: +, - or a space."""
    lines = list(unified_diff(before.splitlines(), after.splitlines(), n=2, lineterm=""))
    return ["  …" if line.startswith("@@") else line for line in lines[3:]]


def listing(visit: Visit) -> View:
    shop, *placements = visit.shop.admin.list_documents()
    return View(
        "placements.html", {"shop": shop, "placements": placements, "deleted": visit.query.get("deleted")}
    )


def revisions(visit: Visit) -> View:
    name = visit.query.get("name")
    found = visit.shop.admin.list_revisions(name, _REVISIONS + 1)
    changes = [
        (newer, difference(older.text or "", newer.text or ""))
        for newer, older in pairwise([*found, Revision(0, None, "")])
    ]
    return View("revisions.html", {"name": name, "changes": changes[:_REVISIONS]})


def restore(visit: Visit) -> View | Redirect:
    name, admin = visit.query.get("name"), visit.changing()
    wanted = visit.whole("restore")
    try:
        running = admin.read_document(name).experiment
    except NotFoundError:
        running = None
    kept = Draft(admin.read_document(name, wanted).text).get(("experiment", "name"))
    if running and kept != running and "sure" not in visit.form:
        return question(
            f"End the experiment {running}?",
            [f"Revision {wanted} does not have it. Its result stays, but it cannot be started again."],
            "Restore, and end it",
            url("/revisions", name=name),
            revision=visit.revision,
            restore=wanted,
        )
    saved = admin.restore_revision(name, wanted, expected=visit.revision)
    return Redirect(editor_url(name, saved=saved.revision))


def ask_to_delete(visit: Visit) -> View:
    name = visit.needed("name")
    document = visit.shop.admin.read_document(name)
    consequences = [
        "Pages that still ask for it will get an error, so take it out of the storefront first.",
        "Its counts and the results of its experiments are deleted too. Its settings can be restored.",
    ]
    return question(
        f"Delete {name}?", consequences, "Delete it", editor_url(name), revision=document.revision
    )


def delete(visit: Visit) -> Redirect:
    name = visit.needed("name")
    visit.changing().delete_document(name, expected=visit.revision)
    return Redirect(url("/placements", deleted=name))
