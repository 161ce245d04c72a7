"""What the editor's fields and buttons do to a draft, and at which field each fault is shown."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from datetime import datetime

from multidict import MultiMapping

from lensq.answers import Finding
from lensq.toml_text import KeyPath
from lensq_services.console import fields as kinds
from lensq_services.console.drafts import Draft
from lensq_services.console.forms import ACTIONS, VARIANTS, Part

BAD_TIME = "Give a date, a time, and a zone such as Europe/Berlin or UTC+01:00."


def fill(draft: Draft, form: Part, typed: MultiMapping[str]) -> None:
    """Change the values whose fields no longer read as they were drawn. The others keep their spelling."""
    for field in form.fields():
        value = field.kind.read(typed.getall(field.name, []))
        if value != field.kind.read(field.kind.show(draft.get(field.path))):
            draft.set(field.path, value)
    for part in form.parts():
        # A rule that has been emptied is still of its kind.
        if part.action and draft.get((*part.path, part.action)) is None:
            draft.set((*part.path, part.action), {})


def press(draft: Draft, verb: str, part: Part, variant: str) -> KeyPath:
    """Do what a part's button says. Returns the path of the table that it added, if it did."""
    if verb in ACTIONS:
        rule = {
            "name": _unused(ACTIONS[verb].label, [draft.get((*each.path, "name")) for each in part.rules])
        }
        draft.add_table((*map(str, part.path), "rules"), rule | {verb: {**ACTIONS[verb].start}}, listed=True)
        return *part.path, "rules", len(part.rules)
    if verb == "variant":
        name = _unused(variant.strip() or "new", [each.path[-1] for each in part.variants])
        draft.add_table((*VARIANTS, name), {"share": 0.5})
        _share_alike(draft)
        return *VARIANTS, name
    if verb == "up" and part.action and part.path[-1]:
        draft.move_up(part.path)
    elif verb == "remove" and part.path:
        draft.remove_table(part.path)
        if part.path[:-1] == VARIANTS:
            _share_alike(draft)
    return ()


def add_experiment(draft: Draft, ended: Collection[str], placement: str, types: Collection[str]) -> KeyPath:
    """Two variants that do not differ yet. It goes by revenue if the shop's events name a purchase."""
    if draft.get(("experiment",)) is None:
        table: dict[str, object] = {"name": _unused(f"{placement} test".strip(), ended)}
        if bought := [name for name in ("buy", "purchase", "order") if name in types]:
            table |= {"outcome": bought, "metric": "revenue"}
        draft.add_table(("experiment",), table)
        for name in ("control", "new"):
            draft.add_table((*VARIANTS, name), {"share": 0.5})
    return ("experiment",)


def keep_variant(draft: Draft, name: str) -> None:
    """End the experiment, and give the placement that variant's options and rules."""
    options = {
        key: value for key, value in draft.get((*VARIANTS, name)).items() if key not in ("share", "stopped")
    }
    draft.remove_table(("experiment",))
    for rule in options.pop("rules", ()):
        draft.add_table(("rules",), rule, listed=True)
    for key, value in options.items():
        draft.set((key,), value)


def state_of(draft: Draft, rule: Part, time: datetime) -> str:
    """Whether a rule of the draft is active, coming or over. A time that cannot be saved counts as none."""
    start, end = (draft.get((*rule.path, key)) for key in ("from", "until"))
    if isinstance(start, datetime) and start.tzinfo and time < start:
        return "coming"
    return "over" if isinstance(end, datetime) and end.tzinfo and end <= time else "active"


def placed(findings: Iterable[Finding], draft: Draft, form: Part) -> dict[str, list[str]]:
    """The messages, by the name of the field that each is about, or else of the nearest part."""
    messages = defaultdict(list)
    for finding in findings:
        name, message = _place(finding, draft, form)
        messages[name].append(message)
    return dict(messages)


def _place(finding: Finding, draft: Draft, form: Part) -> tuple[str, str]:
    path, message = finding.path, finding.message
    part = max((each for each in form.parts() if _within(path, each.path)), key=lambda each: len(each.path))
    own = [field for group in part.groups for field in group.fields]
    for field in own:
        related = _within(path, field.path) or (path != part.path and _within(field.path, path))
        if related and field.missing and field.kind.read(field.kind.show(draft.get(field.path))) is None:
            return field.name, field.missing
    for field in own:
        if _within(path, field.path):
            unread = field.kind is kinds.TIME and isinstance(draft.get(field.path), str)
            return field.name, BAD_TIME if unread else message
    return part.name, message


def _within(path: KeyPath, outer: KeyPath) -> bool:
    return path[: len(outer)] == outer


def _share_alike(draft: Draft) -> None:
    names = list(draft.get(VARIANTS) or ())
    for name in names:
        draft.set((*VARIANTS, name, "share"), round(1 / len(names), 4))


def _unused(name: str, taken: Collection[object]) -> str:
    numbered = (f"{name} {number}" for number in range(2, len(taken) + 3))
    return next(each for each in (name, *numbered) if each not in taken)
