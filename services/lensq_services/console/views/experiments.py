"""Reads experiments, and steers them by changing their placements' texts."""

from collections.abc import Callable
from http import HTTPStatus

from lensq.answers import Document, Report
from lensq.errors import ConflictError, NotFoundError
from lensq_services.console import editing
from lensq_services.console.drafts import Draft
from lensq_services.console.forms import TRAFFIC, VARIANTS
from lensq_services.console.visits import Redirect, View, Visit, question, url

_DONE = {
    "traffic": "The share of visitors is changed.",
    "stopped": "The variant is stopped.",
    "ended": "The experiment has ended, and everyone now sees the variant that you kept.",
}


def listing(visit: Visit) -> View:
    placements = visit.shop.admin.list_documents()[1:]
    return View("experiments.html", {"placements": placements, "reports": visit.shop.reports.by_placement()})


def report(visit: Visit, fault: str | None = None) -> View:
    name, wanted = visit.needed("placement"), visit.query.get("experiment")
    document = visit.shop.admin.read_document(name)
    is_current = wanted in (None, document.experiment)
    found = _kept_report(visit) if is_current else visit.shop.sampler.report(name, wanted)
    traffic = Draft(document.text).get(("experiment", "traffic"))
    shown = TRAFFIC.kind.show(1 if traffic is None else traffic)
    values = {
        "document": document,
        "report": found,
        "traffic": visit.form.get("traffic", shown[0]),
        "fault": fault,
        "done": _DONE.get(visit.query.get("done", "")),
    }
    return View("report.html", values, HTTPStatus.BAD_REQUEST if fault else HTTPStatus.OK)


def set_traffic(visit: Visit) -> View | Redirect:
    share = TRAFFIC.kind.read([visit.form.get("traffic", "")])
    if not isinstance(share, float) or not 0 <= share <= 1:
        return report(visit, "Give a share from 0 to 100.")
    return _change(visit, "traffic", lambda draft: draft.set(("experiment", "traffic"), share))


def ask_to_stop(visit: Visit) -> View:
    document, variant = _running(visit), visit.needed("variant")
    consequences = [
        "Its visitors will see what the control's see. The other variants go on.",
        *_others(_kept_report(visit)),
    ]
    return question(
        f"Stop the variant {variant}?", consequences, "Stop it", _back(visit), revision=document.revision
    )


def stop(visit: Visit) -> Redirect:
    return _change(
        visit, "stopped", lambda draft: draft.set((*VARIANTS, _variant(visit, draft), "stopped"), True)
    )


def ask_to_keep(visit: Visit) -> View:
    document, variant = _running(visit), visit.needed("variant")
    latest = visit.shop.sampler.report(visit.needed("placement"))
    consequences = [
        f"Everyone will see {variant}, and {document.experiment} ends for good. Its result stays.",
        *(
            []
            if latest.winner == variant
            else [f"The result so far does not show that {variant} is the best."]
        ),
        *_others(latest),
    ]
    return question(
        f"Keep {variant}?",
        consequences,
        "Keep it, and end the experiment",
        _back(visit),
        revision=document.revision,
    )


def keep(visit: Visit) -> Redirect:
    return _change(visit, "ended", lambda draft: editing.keep_variant(draft, _variant(visit, draft)))


def _change(visit: Visit, done: str, change: Callable[[Draft], None]) -> Redirect:
    """Placements that run the same experiment are one experiment, so each of them is changed."""
    admin, first = visit.changing(), _running(visit)
    if first.revision != visit.revision:
        raise ConflictError(f"someone has changed {first.name} since you opened the page")
    together = _kept_report(visit).together
    drafts = [(each, Draft(each.text)) for each in (first, *map(admin.read_document, together))]
    for _, draft in drafts:
        change(draft)
    for document, draft in drafts:
        admin.save_document(document.name, draft.text, expected=document.revision)
    return Redirect(url("/experiments/report", placement=first.name, experiment=first.experiment, done=done))


def _running(visit: Visit) -> Document:
    document = visit.shop.admin.read_document(visit.needed("placement"))
    if document.experiment is None:
        raise NotFoundError(f"no experiment is running on {document.name}")
    return document


def _variant(visit: Visit, draft: Draft) -> str:
    if draft.get((*VARIANTS, name := visit.needed("variant"))) is None:
        raise NotFoundError(f"the experiment has no variant {name!r}")
    return name


def _kept_report(visit: Visit) -> Report:
    """Its counts may lag, but it follows every save, so `together` is current."""
    name = visit.needed("placement")
    return visit.shop.reports.by_placement().get(name) or visit.shop.sampler.report(name)


def _others(report: Report) -> list[str]:
    together = report.together
    return [f"This also changes {', '.join(together)}, where the same experiment runs."] if together else []


def _back(visit: Visit) -> str:
    return url("/experiments/report", placement=visit.needed("placement"))
