"""`Admin`, which manages placements and the shop's rules. Commands, RPCs and the console call it."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import datetime
from typing import TYPE_CHECKING, Unpack

from msgspec.structs import replace

from lensq import limits
from lensq.answers import (
    Document,
    Finding,
    History,
    Page,
    RecommendOptions,
    Review,
    Revision,
    RuleStatus,
    SaveResult,
)
from lensq.errors import InvalidInputError, NotFoundError, StoreError
from lensq.events.rules import check_id
from lensq.events.times import format_time, now_micros, parse_time
from lensq.placements import saving
from lensq.placements.definition import Placement, in_words, load, parse_document
from lensq.placements.reviewing import Vocabulary, vocabulary_of
from lensq.requests.checks import check_text, check_whole
from lensq.requests.rules import Rule
from lensq.requests.values import page_request
from lensq.store import Store, documents, placement_table
from lensq.store.documents import SHOP, StoredText
from lensq.toml_text import TextError

if TYPE_CHECKING:
    from lensq.engine import Sampler


class Admin:
    """Reads, checks, saves and previews *documents*, which are the TOML texts of placements and of rules.

    Each method takes a placement's `name`, or None for the shop's own rules. `Client` has the same methods.
    Give it your `sampler` if you have one, so that it need not load a catalogue of its own.
    """

    def __init__(self, store: Store, sampler: "Sampler | None" = None) -> None:
        self._store, self._sampler = store, sampler

    def list_documents(self) -> list[Document]:
        """The shop's rules, even if there are none, and then each placement in order of name."""
        texts, ended = self._newest()
        return [_document(text, ended.get(name, [])) for name, text in texts.items()]

    def read_document(self, name: str | None, revision: int | None = None) -> Document:
        """The document as it is now, or as it was in a revision."""
        key = _key(name)
        texts, ended = self._newest()
        if revision is not None:
            return _document(self._revision(key, revision), ended.get(key, []))
        if key not in texts:
            raise placement_table.missing(key)
        return _document(texts[key], ended.get(key, []))

    def check_document(self, name: str | None, text: str) -> Review:
        """What saving this text would say. Nothing is saved."""
        try:
            return Review(
                None, saving.check(self._store, _key(name), check_text("text", text), self._vocabulary)
            )
        except TextError as error:
            return Review(Finding(error.cause, error.line, error.path), [])

    def save_document(self, name: str | None, text: str, *, expected: int | None = None) -> SaveResult:
        """Save the text as a new revision. Running samplers use it from their next request.

        `expected` is the revision that you read, or 0 for a placement that must be new. If that is no longer
        so, it raises ConflictError and changes nothing.
        """
        return saving.save(
            self._store, _key(name), check_text("text", text), self._vocabulary, _expected(expected)
        )

    def delete_document(self, name: str | None, *, expected: int | None = None) -> SaveResult:
        """Remove a placement, with its counts and reports, or empty the shop's rules. The revisions stay."""
        return SaveResult(saving.delete(self._store, _key(name), _expected(expected)), [])

    def list_revisions(self, name: str | None, count: int = 100) -> list[Revision]:
        """The newest first. A deleted placement has them too."""
        key, count = _key(name), check_whole("count", count, 1, limits.REVISIONS)
        with self._store.snapshot() as snapshot:
            found = documents.revisions(snapshot.session, snapshot.state, key, count)
        if not found and key != SHOP:
            raise placement_table.missing(key)
        return [Revision(each.revision, _time(each.time or None), each.source) for each in found]

    def restore_revision(self, name: str | None, revision: int, *, expected: int | None = None) -> SaveResult:
        """Save an earlier revision's text as a new one."""
        return self.save_document(name, self._revision(_key(name), revision).source or "", expected=expected)

    def list_rules(self, item: str | None = None, *, at: datetime | str | None = None) -> list[RuleStatus]:
        """Every document's rules, as they stand now or `at` some time, or only those that touch an item.

        A rule touches the items that it can leave out, boost, pin or limit. `item` may be a group's name.
        """
        time, found = now_micros() if at is None else parse_time(at), list[tuple[Rule, RuleStatus]]()
        for text in self._newest()[0].values():
            # `list_documents` has the fault of one that this release cannot read.
            with suppress(StoreError):
                found += _rules(text.name, load(text), time)
        if item is None:
            return [status for _, status in found]
        facts = self._answerer().live_catalogue().facts_of(check_id("item", item))
        return [status for rule, status in found if any(map(rule.touches, facts))]

    def preview(
        self,
        user: str | None = None,
        placements: Sequence[str] = (),
        count: int | None = None,
        *,
        history: History | None = None,
        drafts: Mapping[str, str] | None = None,
        rules: str | None = None,
        at: datetime | str | None = None,
        **options: Unpack[RecommendOptions],
    ) -> Page:
        """`Sampler.page`, as it would be with some unsaved texts. With no placement it has one plain row.

        Args:
            drafts: The texts to use for the placements of these names, which need not exist.
            rules: The text to use for the shop's rules.
            at: The time by which rules start and end, and items expire. By default it is now.

        The rows have no ids, so they cannot be recorded as shown.
        """
        request = page_request(user, history, placements or None, count, options)
        texts = {check_id("a draft's name", name): text for name, text in (drafts or {}).items()}
        parsed = {}
        for name, text in (texts if rules is None else texts | {SHOP: rules}).items():
            try:
                parsed[name] = parse_document(name, check_text("a draft", text))
            except TextError as error:
                raise type(error)(f"{in_words(name)}: {error}").at(
                    error.line, error.path, error.cause
                ) from None
        page = self._answerer().answer(request, parsed, None if at is None else parse_time(at))
        return Page(*([replace(row, id="") for row in rows] for rows in (page.rows, page.left_out)))

    def _newest(self) -> tuple[dict[str, StoredText], dict[str, list[str]]]:
        """The documents that exist, and the names of each one's ended experiments."""
        with self._store.snapshot() as snapshot:
            texts = documents.newest(snapshot.session, snapshot.state)
            saved = placement_table.read(snapshot.session, snapshot.state)
        live = {name: text for name, text in texts.items() if text.source is not None or name == SHOP}
        ended = {each.name: [report.experiment for report in each.ended] for each in saved}
        return {SHOP: StoredText(SHOP, 0, 0, 0, None)} | live, ended

    def _revision(self, key: str, revision: int) -> StoredText:
        revision = check_whole("revision", revision, 1, 2**31 - 1)
        with self._store.snapshot() as snapshot:
            found = documents.revisions(snapshot.session, snapshot.state, key, 1, revision)
        if not found or found[0].revision != revision:
            raise NotFoundError(f"{in_words(key)} has no revision {revision}")
        if found[0].source is None and key != SHOP:
            raise InvalidInputError(f"revision {revision} deleted {in_words(key)}, and has no text")
        return found[0]

    def _vocabulary(self) -> Vocabulary:
        if self._sampler is None:
            return vocabulary_of(self._store)
        catalogue = self._sampler.live_catalogue()
        tags, numbers, _ = catalogue.uses()
        return Vocabulary(catalogue, tags, {name for name, items in numbers.items() if items})

    def _answerer(self) -> "Sampler":
        if self._sampler is None:
            # Imported here, because it loads the compiler.
            from lensq.engine import Sampler

            self._sampler = Sampler(self._store)
        return self._sampler


def _key(name: str | None) -> str:
    return SHOP if name is None else check_id("name", name)


def _expected(revision: int | None) -> int | None:
    return None if revision is None else check_whole("expected", revision, 0)


def _time(micros: float | None) -> str | None:
    return None if micros is None or math.isinf(micros) else format_time(int(micros))


def _document(text: StoredText, ended: list[str]) -> Document:
    document = Document(
        text.name or None, text.revision, _time(text.time or None), text.source or "", ended=ended
    )
    try:
        placement = load(text)
    except StoreError as error:
        return replace(document, fault=str(error))
    return replace(
        document,
        title=placement.own.choices.get("title", ""),
        public=placement.public,
        experiment=placement.experiment.name if placement.experiment else None,
        rules=[status for _, status in _rules(text.name, placement, now_micros())],
    )


def _rules(name: str, placement: Placement, time: int) -> Iterator[tuple[Rule, RuleStatus]]:
    for path, layer in placement.layers():
        for index, rule in enumerate(layer.rules):
            state = "coming" if time < rule.start else "active" if time < rule.end else "over"
            where = name or None, str(path[-1]) if path else None, index
            conditional = rule.when is not None or rule.items.same is not None
            hours = _time(rule.start), _time(rule.end)
            yield rule, RuleStatus(rule.name, rule.action, state, *where, *hours, conditional)
