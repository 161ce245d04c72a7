"""A request past a limit is refused from its bytes, and one at the limit passes."""

import json
import tracemalloc

import pytest
from google.protobuf import json_format
from google.protobuf.message_factory import GetMessageClass
from hypothesis import given, settings
from hypothesis import strategies as st

from lensq import limits
from lensq.errors import InvalidInputError, LimitError
from lensq.v1 import sampler_pb2 as wire
from lensq_services.sampler import screening
from lensq_services.sampler.codecs import BINARY, JSON, compile_screening
from lensq_services.sampler.methods import SERVICE
from lensq_services.sampler.screening import _ENTRIES, VALUES, screen

ITEM = {"op": "OP_ITEM", "item": "i"}


def names(count):
    return dict.fromkeys(map(str, range(count)), 1)


def second_event(**fields):
    return {"events": [ITEM | {"tags": {"values": ["a"]}}, ITEM | fields]}


LISTS = [
    ("events", wire.RecordRequest, limits.EVENTS_PER_RECORD, lambda n: {"events": [{}] * n}),
    ("users", wire.RecommendManyRequest, limits.USERS_PER_CALL, lambda n: {"users": ['a",['] * n}),
    ("filters.exclude_tags", wire.SimilarRequest, 100_000, lambda n: {"filters": {"excludeTags": ["t"] * n}}),
    ("filters.boost", wire.RecommendRequest, limits.RULES, lambda n: {"filters": {"boost": names(n)}}),
    (
        "filters.ranges",
        wire.RecommendRequest,
        limits.RULES,
        lambda n: {"filters": {"ranges": {key: {"min": 1, "max": 2} for key in names(n)}}},
    ),
    ("events[1].tags", wire.RecordRequest, 256, lambda n: second_event(tags={"values": ["t"] * n})),
    ("events[1].vector", wire.RecordRequest, 4096, lambda n: second_event(vector={"values": [0.5] * n})),
    ("events[1].numbers", wire.RecordRequest, 64, lambda n: second_event(numbers=names(n))),
]


def verdicts(kind, fields):
    """What each form of the request is refused for, or None."""
    binary = json_format.ParseDict(fields, kind()).SerializeToString()
    return [verdict(kind, json.dumps(fields).encode(), True), verdict(kind, binary, False)]


def verdict(kind, body, as_json):
    try:
        screen(kind.DESCRIPTOR, body, json=as_json)
    except LimitError as error:
        return str(error)
    return None


@pytest.mark.parametrize(("place", "kind", "most", "make"), LISTS, ids=[case[0] for case in LISTS])
def test_a_list_passes_at_its_limit_and_no_further(place, kind, most, make):
    assert verdicts(kind, make(most)) == [None, None]
    assert verdicts(kind, make(most + 1)) == [f"{place} has more than the limit of {most} entries"] * 2


def test_every_named_limit_is_of_a_list_that_exists():
    for name in _ENTRIES:
        assert wire.DESCRIPTOR.pool.FindFieldByName(f"lensq.v1.{name}").is_repeated


def lists_of_texts(message, path=()):
    for field in message.fields:
        if field.is_repeated and field.type == field.TYPE_STRING:
            yield (*path, field)
        elif field.message_type and not field.message_type.GetOptions().map_entry:
            yield from lists_of_texts(field.message_type, (*path, field))


@pytest.mark.parametrize("method", list(SERVICE.methods), ids=lambda method: method.name)
def test_every_list_of_every_method_has_a_limit(method):
    for *parents, field in lists_of_texts(method.input_type):
        request = inner = GetMessageClass(method.input_type)()
        text = b'{"%s": [%s""]}' % (field.json_name.encode(), b'"",' * limits.LIST_LENGTH)
        for parent in parents:
            inner = getattr(inner, parent.name).add() if parent.is_repeated else getattr(inner, parent.name)
        for parent in reversed(parents):
            text = (b'{"%s": [%s]}' if parent.is_repeated else b'{"%s": %s}') % (parent.name.encode(), text)
        getattr(inner, field.name).extend([""] * (limits.LIST_LENGTH + 1))
        refusal = verdict(type(request), text, True)
        assert "entries" in refusal
        assert refusal == verdict(type(request), request.SerializeToString(), False)


def test_texts_are_measured_as_they_will_be_read():
    titled = [{"title": "\x01" * limits.TITLE_BYTES}] * 300
    assert verdicts(wire.RecordRequest, {"events": titled}) == [None, None]
    for refusal in verdicts(wire.RecordRequest, {"events": [*titled, {"user": "u" * 10 * limits.ID_BYTES}]}):
        assert refusal.startswith("events[300].user has a text of over")
    assert verdicts(wire.PreviewRequest, {"drafts": {"home": "é" * limits.PLACEMENT_LENGTH}}) == [None, None]
    for refusal in verdicts(wire.SolveRequest, {"labels": {"u" * 2**20: 1}}):
        assert refusal.startswith("labels has a text of over")


def test_other_spellings_do_not_get_round_a_limit():
    plain = json.dumps(second_event(tags=["t"] * 257)).encode()
    assert verdict(wire.RecordRequest, plain, True).startswith("events[1].tags has more")
    escaped = b'{"\\u0075sers": [%s0]}' % (b"0," * limits.LIST_LENGTH)
    assert "entries" in verdict(wire.RecommendManyRequest, escaped, True)
    merged = wire.RecommendRequest(filters={"exclude": ["i"] * 1000}).SerializeToString() * 101
    assert verdict(wire.RecommendRequest, merged, False).startswith("filters.exclude has more")
    many = b'{"events": [%s{}]}' % (b'{"ignored": [%s0]},' % (b"0," * 50_000) * 101)
    assert f"{VALUES} values" in verdict(wire.RecordRequest, many, True)


@pytest.mark.parametrize(
    ("codec", "body"),
    [
        (BINARY, wire.RecommendRequest(history={"entries": [{"item": "i"}]}).SerializeToString() * 10**6),
        (JSON, b'{"history": {"entries": [%s{}]}}' % (b'{"item": "i"},' * 10**6)),
    ],
    ids=["binary", "JSON"],
)
def test_a_refusal_makes_no_objects(codec, body):
    compile_screening()
    tracemalloc.start()
    try:
        with pytest.raises(LimitError, match=r"history\.entries has more"):
            codec.read(wire.RecommendRequest, body)
        assert tracemalloc.get_traced_memory()[1] < len(body) / 10
    finally:
        tracemalloc.stop()


PIECES = [
    *(bytes([byte]) for byte in b'{}[],:"\\u0\x0a\x02\x1a\x22\x3a\xff'),
    b'"events"',
    b'"tags"',
    b'"numbers"',
]


@settings(max_examples=300, deadline=None)
@given(st.lists(st.sampled_from(PIECES), max_size=60).map(b"".join))
def test_the_walk_stays_within_any_bytes_and_refuses_nothing_that_parses(body):
    """Run as Python, where a bad index raises."""
    with pytest.MonkeyPatch.context() as patch:
        for name in ("_walk_json", "_walk_binary"):
            patch.setattr(screening, name, getattr(screening, name).py_func)
        verdict(wire.RecordRequest, body, True)
        try:
            screen(wire.RecordRequest.DESCRIPTOR, body, json=False)
        except InvalidInputError:
            with pytest.raises(InvalidInputError):
                BINARY.read(wire.RecordRequest, body)
