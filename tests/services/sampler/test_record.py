"""Writes over gRPC, on both databases."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from lensq import limits
from lensq.answers import Rating
from lensq.client import Client
from lensq.fitting import refit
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
