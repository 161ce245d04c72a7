"""The editor of a placement or of the shop's rules. The draft lives in the page, and comes back whole."""

from dataclasses import dataclass
from datetime import UTC, datetime
from http import HTTPStatus
from typing import Any

from lensq.answers import Document, Page
from lensq.errors import AccessError, ConflictError, InvalidInputError, LensqError, NotFoundError
from lensq.events.rules import check_id
from lensq.toml_text import KeyPath, TextError
from lensq_services.console import editing, forms
from lensq_services.console import fields as kinds
from lensq_services.console.drafts import Draft
from lensq_services.console.fields import Field
from lensq_services.console.views.catalogue import items_by_id
from lensq_services.console.views.saved import difference, editor_url
from lensq_services.console.visits import Redirect, View, Visit

_NEW = 'count = 6\nfields = ["price", "image", "url"]\n'
# The name under which a placement that has none yet is checked and previewed.
_UNNAMED = "new placement"


@dataclass
class _Editor:
    """`revision` is the one that the draft began from. `name` is None for the shop's rules."""

    name: str | None
    is_new: bool
    revision: int
    text: str
    as_toml: bool = False
    unsaved: bool = False
    focus: KeyPath = ()
    # The name of the field that has asked for one more line.
    longer: str = ""
    # Why the last press of Save did not save.
    refusal: str = ""
    name_fault: str = ""
    newer: Document | None = None
    ending: str | None = None

    @property
    def key(self) -> str | None:
        return None if self.name is None else self.name or _UNNAMED

    def draft(self) -> Draft | None:
        try:
            return Draft(self.text)
        except TextError:
            return None


def open_rules(visit: Visit) -> View:
    document = visit.shop.admin.read_document(None)
    return _view(visit, _Editor(None, False, document.revision, document.text))


def open_placement(visit: Visit) -> View:
    if "name" not in visit.query:
        return _view(visit, _Editor("", True, 0, _NEW))
    document = visit.shop.admin.read_document(visit.query["name"])
    editor = _Editor(document.name, False, document.revision, document.text)
    if "experiment" in visit.query and (draft := editor.draft()):
        editor.focus = _add_experiment(visit, editor, draft)
        editor.text, editor.unsaved = draft.text, draft.text != document.text
    return _view(visit, editor)


def change_rules(visit: Visit) -> View | Redirect:
    return _change(visit, None)


def change_placement(visit: Visit) -> View | Redirect:
    return _change(visit, visit.query.get("name", visit.form.get("name", "").strip()))


def _change(visit: Visit, name: str | None) -> View | Redirect:
    typed, is_new = visit.form, name is not None and "name" not in visit.query
    editor = _Editor(name, is_new, visit.revision, typed.get("text", ""), "as_toml" in typed, unsaved=True)
    verb, _, target = typed.get("action", "").partition(" ")
    if not editor.as_toml and (draft := editor.draft()):
        form = forms.form_of(draft, shop=name is None)
        editing.fill(draft, form, typed)
        if verb == "experiment":
            editor.focus = _add_experiment(visit, editor, draft)
        for part in form.parts():
            if part.name == target:
                editor.focus = editing.press(draft, verb, part, typed.get("variant", ""))
        editor.text = draft.text
    if verb in ("form", "toml"):
        editor.as_toml = verb == "toml"
    if verb == "line":
        editor.longer = target
    if verb == "reviewed" and target.isdecimal():
        editor.revision = int(target)
    if verb in ("save", "save-and-end") and (revision := _save(visit, editor, may_end=verb != "save")):
        return Redirect(editor_url(name, saved=revision))
    return _view(visit, editor)


def _save(visit: Visit, editor: _Editor, *, may_end: bool) -> int | None:
    """The new revision. Otherwise the editor is told why there is none, and keeps the draft."""
    try:
        if editor.name is not None:
            check_id("the name", editor.name)
    except InvalidInputError as error:
        editor.name_fault = str(error) if editor.name else "give the placement a name, such as home"
        editor.refusal = "Not saved. The name needs a change."
        return None
    saved, draft = _saved(visit, editor), editor.draft()
    running = saved.experiment if saved and saved.revision == editor.revision else None
    if running and draft and draft.get(("experiment", "name")) != running and not may_end:
        editor.ending = running
        return None
    try:
        return visit.changing().save_document(editor.name, editor.text, expected=editor.revision).revision
    except ConflictError:
        if editor.is_new:
            editor.name_fault = "another placement has this name"
            editor.refusal = "Not saved. The name needs a change."
        else:
            editor.newer = _saved(visit, editor) or Document(editor.name, 0, None, "")
    except TextError:
        editor.refusal = "Not saved. Correct the marked mistake, and save again."
    except AccessError as error:
        editor.refusal = f"Not saved. {error}"
    except LensqError as error:
        editor.refusal = f"Not saved: {error}. Your changes are still here, so try again in a moment."
    return None


def _saved(visit: Visit, editor: _Editor) -> Document | None:
    try:
        return None if editor.is_new else visit.shop.admin.read_document(editor.name)
    except NotFoundError:
        return None


def _add_experiment(visit: Visit, editor: _Editor, draft: Draft) -> KeyPath:
    saved = _saved(visit, editor)
    used = [*saved.ended, saved.experiment or ""] if saved else []
    return editing.add_experiment(draft, used, editor.name or "", visit.shop.store.types().weights)


def _view(visit: Visit, editor: _Editor) -> View:
    admin, sampler = visit.shop.admin, visit.shop.sampler
    review = admin.check_document(_UNNAMED if editor.is_new else editor.name, editor.text)
    # A text that is not TOML can be mended only as text.
    editor.as_toml |= (draft := editor.draft()) is None
    draft = draft or Draft("")
    form = forms.form_of(draft, shop=editor.name is None)

    trial = _trial_fields(visit, editor, draft)
    given = visit.form or visit.query
    texts = {field.name: field.kind.show(draft.get(field.path)) for field in form.fields()}
    texts |= {field.name: given.getall(field.name, field.kind.show(None)) for field in trial}
    asked = {str(field.path[-1]): field.kind.read(texts[field.name]) for field in trial}
    page, no_page = None, "The preview comes back when the marked mistake is corrected."
    try:
        page = None if review.fault else _preview(visit, editor, **asked)
    except LensqError as error:
        no_page = str(error)

    chosen = [field for field in (*form.fields(), *trial) if field.kind in (kinds.ITEM, kinds.ITEMS)]
    ids = [item for field in chosen for item in texts[field.name]]
    ids += [each.item for row in (page.rows if page else ()) for each in row.items]
    time = asked["at"] if isinstance(asked["at"], datetime) else datetime.now(UTC)
    values = {
        "editor": editor,
        "saved": _saved(visit, editor),
        "just_saved": not visit.form and visit.query.get("saved") == str(editor.revision),
        "their_changes": editor.newer and _their_changes(visit, editor, editor.newer),
        "form": form,
        "actions": forms.ACTIONS,
        "states": {part.name: editing.state_of(draft, part, time) for part in form.parts() if part.action},
        "texts": texts,
        "review": review,
        "faults": editing.placed(filter(None, [review.fault]), draft, form),
        "warnings": editing.placed(review.warnings, draft, form),
        "trial": trial,
        "page": page,
        "no_page": no_page,
        "items": items_by_id(sampler, ids),
        "numbers": list(sampler.names().numbers),
    }
    refused = HTTPStatus.CONFLICT if editor.newer else HTTPStatus.BAD_REQUEST
    return View("editor.html", values, refused if editor.newer or editor.refusal else HTTPStatus.OK)


def _their_changes(visit: Visit, editor: _Editor, newer: Document) -> list[str]:
    began = visit.shop.admin.read_document(editor.name, editor.revision).text if editor.revision else ""
    return difference(began, newer.text)


def _trial_fields(visit: Visit, editor: _Editor, draft: Draft) -> list[Field]:
    """What the preview can be asked for."""
    trial = [
        Field(("user",), "Customer's id", kinds.TEXT, "Empty means a new visitor."),
        Field(("about",), "On the page of", kinds.ITEMS, "A product, or a basket."),
        Field(("context",), "Context", kinds.WORDS, "Such as country:DE"),
    ]
    if editor.name is None:
        names = {each.name: each.name or "None" for each in visit.shop.admin.list_documents()}
        trial.append(Field(("placement",), "Placement", kinds.CHOICE, choices=names))
    elif isinstance(variants := draft.get(forms.VARIANTS), dict):
        choices = {None: "The customer's own"} | {name: name for name in variants}
        trial.append(Field(("variant",), "Variant", kinds.CHOICE, choices=choices))
    trial.append(Field(("why",), "Why is this product not there?", kinds.ITEM))
    trial.append(Field(("at",), "Date and time", kinds.TIME, "Empty means now."))
    return [field.under("try") for field in trial]


def _preview(
    visit: Visit, editor: _Editor, user: str | None, at: Any, why: str | None, **options: Any
) -> Page:
    if isinstance(at, str):
        raise InvalidInputError(editing.BAD_TIME)
    options = {name: value for name, value in options.items() if value is not None}
    options |= {"why": [why] if why else [], "history": None if user else [], "at": at}
    if (name := editor.key) is not None:
        return visit.shop.admin.preview(user, [name], drafts={name: editor.text}, **options)
    placements = [options.pop("placement")] if "placement" in options else []
    return visit.shop.admin.preview(user, placements, rules=editor.text, **options)
