"""Writes over gRPC, on both databases."""

import json
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPConnection

import pytest

from lensq import limits
from lensq.answers import Rating
from lensq.client import Client
from lensq.decoding.decoder import Decoder
from lensq.engine import Sampler
from lensq.errors import InvalidInputError
from lensq.fitting import refit
from lensq.store import Store
from tests.support.commands import run
from tests.support.serving import running_sampler

ODD_IDS = [
    "007",
    "7",
    "it's",
    'a "b"',
    "a\nb\r\n",
    " a\t",
    "🎬",
    "é",
    "e\u0301",
    "%s ?",
    "\\",
    "x" * limits.ID_BYTES,
]


def test_odd_ids_come_back_exactly(store, db_url):
    with running_sampler(db_url) as server, Client(server.address) as client:
        client.record({"user": id_, "item": id_, "timestamp": 5} for id_ in ODD_IDS)
        client.record({"op": "item", "item": id_, "title": id_} for id_ in ODD_IDS)
        refit(store)
        for id_ in ODD_IDS:
            assert client.ratings(id_) == [Rating(id_, 1.0, "1970-01-01T00:00:05Z", id_)]
            answer = client.recommend(id_, 100)
            assert answer.user == id_
            assert {item.item for item in answer.items} == set(ODD_IDS) - {id_}


def test_a_retried_call_applies_once_whichever_server_it_reaches(db_url):
    def play(address):
        with Client(address) as client:
            return client.record([{"op": "add", "user": "u", "item": "i", "value": 2}], request_id="play-1")

    with running_sampler(db_url) as one, running_sampler(db_url) as other, ThreadPoolExecutor(8) as pool:
        attempts = list(pool.map(play, [one.address, other.address] * 4))
    with running_sampler(db_url) as restarted, Client(restarted.address) as client:
        attempts.append(play(restarted.address))
        assert client.ratings("u")[0].value == 2
    assert [attempt.duplicate for attempt in attempts].count(False) == 1


def test_a_rating_changes_the_very_next_answer(client):
    assert client.recommend("fresh").strategy == "popular"
    client.record([{"user": "fresh", "item": "i3"}])
    answer = client.recommend("fresh", 30)
    assert answer.strategy == "top"
    assert "i3" not in [item.item for item in answer.items]


@pytest.mark.parametrize(("change", "tagged"), [({"title": "New"}, True), ({"tags": []}, False)])
def test_absent_tags_differ_from_empty_tags(change, tagged, client):
    client.record([{"op": "item", "item": "i4", "tags": ["sale"]}, {"op": "item", "item": "i4", **change}])
    assert bool(client.recommend("nobody", tags=["sale"]).items) is tagged


def test_a_value_of_zero_is_not_taken_for_an_absent_one(client):
    client.record([{"user": "zero", "item": "i1", "value": 0}])
    assert client.ratings("zero")[0].value == 0


def post(server, event):
    connection = HTTPConnection(server.http, timeout=60)
    body, headers = json.dumps({"events": [event]}), {"Content-Type": "application/json"}
    connection.request("POST", "/lensq.v1.SamplerService/Record", body, headers)
    answer = json.load(connection.getresponse())
    connection.close()
    return answer.get("message", "")


def stored(store, name):
    with Sampler(store) as sampler:
        ratings = sampler.ratings(name)
    items = [
        each._replace(item="", index=0, revision=0) for each in store.catalogue_since(0) if each.item == name
    ]
    return ratings, items


RATING = {"user": "NAME", "item": "i1", "timestamp": "2024-01-02T03:04:05Z"}
ITEM = {"op": "item", "item": "NAME"}
SHOWN = {"op": "shown", "user": "NAME", "answer": "NAME"}
ALIKE = [
    (RATING | {"op": "add", "value": 2, "unseen": True}, None),
    (RATING | {"item": 7, "timestamp": 1_700_000_000_000, "note": {"any": "thing"}}, None),
    (RATING | {"op": None, "type": 5, "timestamp": "2024-01-02 03:04"}, None),
    (ITEM | {"title": "", "tags": ["a", 7], "numbers": {"price": 2, "gone": None}, "group": 3}, None),
    (ITEM | {"expires": 4_000_000_000, "hidden": False}, None),
    (SHOWN | {"items": ["i1", 2]}, None),
    (RATING | {"value": None}, "value must be a number, not None"),
    (RATING | {"value": True}, "value must be a number, not True"),
    (RATING | {"value": "many"}, "value must be a number, not 'many'"),
    (RATING | {"value": 1e300}, "value is beyond the limit"),
    (RATING | {"op": "ADD"}, "op must be set, add"),
    (RATING | {"item": ""}, "item is empty"),
    (RATING | {"item": 1.5}, "item must be a string or a whole number"),
    (RATING | {"timestamp": "9999-01-01T00:00:00Z"}, "in the future"),
    (RATING | {"op": "merge_user", "into": "undefined"}, "stands for a missing id"),
    (ITEM | {"tags": "a"}, "tags must be a list"),
    (ITEM | {"hidden": "true"}, "hidden must be true or false"),
    (ITEM | {"vector": [1e300]}, "vector must"),
    (SHOWN | {"variant": "b"}, "experiment and variant go together"),
]


@pytest.mark.parametrize(("number", "event", "reason"), [(at, *each) for at, each in enumerate(ALIKE)])
def test_an_event_fares_alike_on_kafka_grpc_json_and_the_command_line(number, event, reason, server, client):
    def kafka(event):
        batch = Decoder().decode("topic", [(0, 0, 0, json.dumps(event).encode())])
        with store.write([batch]) as transaction:
            transaction.apply(batch)
        return "".join(letter.reason for letter in batch.rejected)

    def grpc(event):
        try:
            client.record([event])
        except InvalidInputError as error:
            return str(error)
        return ""

    def http(event):
        return post(server, event)

    def command(event):
        return run("record", json.dumps(event), "--db", server.db).err

    with Store(server.db) as store:
        outcomes = []
        for send in (kafka, grpc, http, command):
            name = f"{send.__name__}{number}"
            said = send(json.loads(json.dumps(event).replace("NAME", name)))
            assert reason in said if reason else not said, send.__name__
            outcomes.append(stored(store, name))
    assert outcomes == outcomes[:1] * 4


def test_json_also_takes_protobufs_spelling_of_an_event(server):
    plain = {"op": "item", "tags": ["a"], "numbers": {"price": 2, "gone": None}}
    spelled = {
        "op": "OP_ITEM",
        "tags": {"values": ["a"]},
        "numbers": {"price": "2"},
        "removedNumbers": ["gone"],
    }
    for name, rating, item in (
        ("plain", {"op": "add", "value": 2.5}, plain),
        ("spelled", {"op": 2, "value": "2.5"}, spelled),
    ):
        for event in (ITEM | {"numbers": {"gone": 1}}, item, RATING | rating, RATING | rating):
            assert not post(server, event | {"user": name} | ({"item": name} if "value" not in event else {}))
    with Store(server.db) as store:
        assert stored(store, "plain") == stored(store, "spelled")
        assert stored(store, "plain")[0][0].value == 5
