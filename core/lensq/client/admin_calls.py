"""The clients' methods that are `Admin`'s, as in `calls`. They need the admin token."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any, Unpack

from google.protobuf.message import Message

from lensq import answers
from lensq.answers import History, RecommendOptions
from lensq.client.calls import Exchange, page_message, read_page, reader
from lensq.events.rules import check_id
from lensq.requests.checks import check_text, check_whole
from lensq.v1 import sampler_pb2 as wire
from lensq.v1.fields import to_message


def list_documents() -> Exchange[list[answers.Document]]:
    """The shop's rules, even if there are none, and then each placement in order of name."""
    return Exchange(wire.ListDocumentsRequest(), lambda response: list(map(_document, response.documents)))


def read_document(name: str | None, revision: int | None = None) -> Exchange[answers.Document]:
    """A placement's text, or with None the shop's rules, as it is now or as it was in a revision."""
    request = _request(wire.ReadDocumentRequest, name, revision=revision)
    return Exchange(request, lambda response: _document(response.document))


def check_document(name: str | None, text: str) -> Exchange[answers.Review]:
    """What saving this text would say. Nothing is saved."""
    read = reader(answers.Review, fault=lambda fault: fault and _finding(fault), warnings=_findings)
    return Exchange(_request(wire.CheckDocumentRequest, name, text), read)


def save_document(
    name: str | None, text: str, *, expected: int | None = None
) -> Exchange[answers.SaveResult]:
    """Save the text as a new revision. It raises ConflictError if `expected` is not the newest one."""
    return Exchange(_request(wire.SaveDocumentRequest, name, text, expected=expected), _result)


def delete_document(name: str | None, *, expected: int | None = None) -> Exchange[answers.SaveResult]:
    """Remove a placement, with its counts and reports, or empty the shop's rules. The revisions stay."""
    return Exchange(_request(wire.DeleteDocumentRequest, name, expected=expected), _result)


def list_revisions(name: str | None, count: int = 100) -> Exchange[list[answers.Revision]]:
    """The newest first. A deleted placement has them too."""
    request = _request(wire.ListRevisionsRequest, name, count=count)
    return Exchange(request, lambda response: list(map(reader(answers.Revision), response.revisions)))


def restore_revision(
    name: str | None, revision: int, *, expected: int | None = None
) -> Exchange[answers.SaveResult]:
    """Save an earlier revision's text as a new one."""
    return Exchange(
        _request(wire.RestoreRevisionRequest, name, revision=revision, expected=expected), _result
    )


def list_rules(
    item: str | None = None, *, at: datetime | str | None = None
) -> Exchange[list[answers.RuleStatus]]:
    """Every document's rules, as they stand now or `at` some time, or only those that touch an item."""
    values = {"item": None if item is None else check_id("item", item), "at": at}
    return Exchange(to_message(wire.ListRulesRequest, values), lambda response: _rules(response.rules))


def preview(
    user: str | None = None,
    placements: Sequence[str] = (),
    count: int | None = None,
    *,
    history: History | None = None,
    drafts: Mapping[str, str] | None = None,
    rules: str | None = None,
    at: datetime | str | None = None,
    **options: Unpack[RecommendOptions],
) -> Exchange[answers.Page]:
    """`page`, with `drafts` for the placements of those names, `rules` for the shop's, and `at` some time."""
    values = {
        "page": page_message(user, placements, count, history, options),
        "drafts": {
            check_id("a draft's name", key): check_text("a draft", text)
            for key, text in (drafts or {}).items()
        },
        "rules": None if rules is None else check_text("a draft", rules),
        "at": at,
    }
    return Exchange(to_message(wire.PreviewRequest, values), lambda response: read_page(response.page))


def _request(kind: type[Message], name: str | None, text: str = "", **numbers: int | None) -> Message:
    values = {key: check_whole(key, number, 0) for key, number in numbers.items() if number is not None}
    named = None if name is None else check_id("name", name)
    return to_message(kind, {"name": named, "text": check_text("text", text), **values})


def _document(message: Message) -> answers.Document:
    return reader(answers.Document, rules=_rules)(message)


def _rules(messages: Sequence[Message]) -> list[answers.RuleStatus]:
    return list(map(reader(answers.RuleStatus), messages))


def _result(response: Any) -> answers.SaveResult:
    return reader(answers.SaveResult, warnings=_findings)(response.result)


def _findings(messages: Sequence[wire.Finding]) -> list[answers.Finding]:
    return list(map(_finding, messages))


def _finding(message: wire.Finding) -> answers.Finding:
    steps = zip(["", *message.path], message.path, strict=False)
    path = tuple(int(key) if before == "rules" and key.isdecimal() else key for before, key in steps)
    return answers.Finding(message.message, message.line, path)
