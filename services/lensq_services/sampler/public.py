"""What a web page may ask, see and record through the public port.

Each list here names what is allowed, so a field that is added later stays private until it is listed.
"""

import hmac
import reprlib
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import msgspec
from google.protobuf.message import Message

from lensq.engine import Sampler
from lensq.engine.catalogue import Catalogue
from lensq.errors import AccessError, LimitError, NotFoundError, WrongTokenError
from lensq.events.times import DAY, now_micros
from lensq.store import Store
from lensq.store.person import Wanted
from lensq.store.transaction import user_request_id
from lensq.v1 import sampler_pb2 as wire
from lensq.v1.event_pb2 import Event, Op
from lensq_services.access import PUBLIC, Caller

EVENTS_PER_CALL = 100
LIST_LENGTH = 500

_OPTIONS = {"placement", "about", "context", "exclude_products"}
_ASKED = {*_OPTIONS, "user", "history", "placements", "filters", "options", "given"}
_ANSWERED = {"items", "strategy", "user", "id", "placement", "experiment", "variant", "title", "tag"}
_ANSWERED_OF_ITEM = {"item", "title", "fields", "pinned"}
_RATED = {"op", "user", "item", "type", "value", "context", "ignored"}
_SHOWN = {"op", "user", "answer", "items", "placement", "experiment", "variant"}

# A placement's answer has an id that begins with its time in µs, as this many hex digits.
_TIME_DIGITS = 14
_MAC_DIGITS = 32
_SHOWN_WITHIN = DAY

Question = wire.RecommendRequest | wire.PageRequest


class PublicGuard:
    """It changes the messages that it is given. A caller with a server's token only gets its ids signed."""

    def __init__(self, store: Store, sampler: Sampler, keys: Sequence[str], types: Collection[str]) -> None:
        self._store, self._sampler = store, sampler
        self._keys = [key.encode() for key in keys]
        self._types = types

    def admit_question(self, request: Question, caller: Caller) -> None:
        if caller.grant not in PUBLIC:
            return
        _allow_only(request, _ASKED)
        for group in (request.filters, request.options):
            _allow_only(group, _OPTIONS)
        for name in set(request.given) - _OPTIONS:
            raise AccessError(f"a web page may not give {name[:100]}")
        # An empty list must not wipe what the placement has saved.
        request.ClearField("given")
        _limit_lists(request)
        if request.HasField("user") and request.user != caller.user:
            raise AccessError("a web page may ask only for the user of its token")
        if caller.user is not None and not request.HasField("history"):
            request.user = caller.user
        names = request.placements if isinstance(request, wire.PageRequest) else [request.options.placement]
        for name in dict.fromkeys(names):
            # The same words for one that does not exist, so that its names cannot be found by trying.
            if not (name and self._sampler.is_public(name)):
                raise AccessError(
                    f"a web page may ask only placements with public = true, not {reprlib.repr(name)}"
                )

    def release(self, answers: Iterable[wire.RecommendResponse], caller: Caller) -> None:
        if caller.user is not None:
            # After the answer was made, so that a login between the two cannot slip through.
            self._refuse_if_merged(caller)
        for answer in answers:
            if self._keys and answer.placement and answer.user:
                answer.id += _mac(self._keys[0], answer.id, answer, [each.item for each in answer.items])
            if caller.grant in PUBLIC:
                _keep_only(answer, _ANSWERED)
                for item in answer.items:
                    _keep_only(item, _ANSWERED_OF_ITEM)

    def admit_events(self, request: wire.RecordRequest, caller: Caller) -> None:
        if caller.user is None:
            return
        if len(request.events) > EVENTS_PER_CALL:
            raise LimitError(f"events has more than the limit of {EVENTS_PER_CALL} entries for a web page")
        self._refuse_if_merged(caller)
        catalogue = self._sampler.live_catalogue()
        for at, event in enumerate(request.events):
            try:
                self._admit_event(event, caller.user, catalogue)
            except (AccessError, NotFoundError) as error:
                raise type(error)(f"events[{at}]: {error}") from None
        if request.request_id:
            request.request_id = user_request_id(caller.user, request.request_id)

    def _admit_event(self, event: Event, user: str, catalogue: Catalogue) -> None:
        if event.op not in (Op.OP_UNSPECIFIED, Op.OP_SET, Op.OP_ADD, Op.OP_SHOWN):
            raise AccessError("a web page may record only showings, and events of the --public-types")
        if event.user != user:
            raise AccessError("a web page may record only for the user of its token")
        event.ClearField("timestamp")
        _allow_only(event, _SHOWN if event.op == Op.OP_SHOWN else _RATED)
        if event.op == Op.OP_SHOWN:
            self._check_showing(event)
        elif event.type not in self._types:
            raise AccessError(f"the type {reprlib.repr(event.type)} is not among the --public-types")
        elif event.HasField("value") and event.value != 1:
            raise AccessError("a web page may give only the value 1")
        elif event.item not in catalogue:
            raise NotFoundError(f"there is no item {reprlib.repr(event.item)}")

    def _check_showing(self, event: Event) -> None:
        name, mac = event.answer[:-_MAC_DIGITS], event.answer[-_MAC_DIGITS:].encode()
        fitting = (_mac(key, name, event, event.items).encode() for key in self._keys)
        if not any(hmac.compare_digest(mac, each) for each in fitting):
            raise AccessError("lensq gave this user no such answer: copy its id, items and names unchanged")
        # An older one may have left the store's showings, and would count again.
        if int(name[:_TIME_DIGITS], 16) < now_micros() - _SHOWN_WITHIN:
            raise AccessError("the answer is more than a day old")

    def _refuse_if_merged(self, caller: Caller) -> None:
        """The id would stand for the member, who may be anyone who used the same device."""
        assert caller.user is not None
        if self._store.read_person(caller.user, Wanted(variants=True)).member != caller.user:
            what = "this guest has logged in" if caller.guest else "this user was merged into another"
            raise WrongTokenError(f"the user's token is refused, since {what}")


def _mac(key: bytes, name: str, about: wire.RecommendResponse | Event, items: Iterable[str]) -> str:
    # What a token's signature covers never begins with a bracket, so neither can stand for the other.
    signed = [name, about.user, about.placement, about.experiment, about.variant, *items]
    return hmac.digest(key, msgspec.json.encode(signed), "sha256").hex()[:_MAC_DIGITS]


def _allow_only(message: Message, names: Collection[str]) -> None:
    for field, _ in message.ListFields():
        if field.name not in names:
            raise AccessError(f"a web page may not give {field.name}")


def _keep_only(message: Message, names: Collection[str]) -> None:
    for field, _ in message.ListFields():
        if field.name not in names:
            message.ClearField(field.name)


def _limit_lists(message: Any) -> None:
    for field, value in message.ListFields():
        if field.is_repeated and len(value) > LIST_LENGTH:
            raise LimitError(f"{field.name} has more than the limit of {LIST_LENGTH} entries for a web page")
        if field.message_type and not field.is_repeated:
            _limit_lists(value)
