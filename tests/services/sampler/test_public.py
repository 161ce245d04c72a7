"""The public port, as a web page would call it."""

import json
import ssl
from contextlib import ExitStack, closing
from http.client import HTTPConnection, HTTPSConnection
from typing import NamedTuple

import pytest

from harness.certificates import make_certificates
from harness.processes import free_port
from lensq import Client, Store, save_placement, user_token
from lensq.errors import UnavailableError
from lensq.v1 import sampler_pb2 as wire
from lensq_services.access import Access
from lensq_services.sampler import public
from lensq_services.sampler.connect import PUBLIC_BYTES
from lensq_services.sampler.methods import SERVICE
from tests.support.serving import connect, fetch, make_shop, running_sampler

KEY, OLD_KEY, SHOP = "k" * 32, "o" * 32, "https://shop.example"
HOME = """
public = true
count = 3
fields = ["price"]
explain = 1
draws = 1
probabilities = true
exclude_products = ["i0"]
[experiment]
name = "launch"
[experiment.variants.old]
share = 0.5
[experiment.variants.new]
share = 0.5
"""
VIEW = {"item": "i1", "type": "view"}


class Answer(NamedTuple):
    status: int
    body: dict
    headers: dict


def serving(db, access=None, **settings):
    access = access or Access("r", "w", "a", signing_key=KEY)
    usual = {"public_types": ("view",), "public_rate": 1e6, "cors_origins": (SHOP,)}
    return running_sampler(db, access=access, public=f"127.0.0.1:{free_port()}", **usual | settings)


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    db = make_shop(tmp_path_factory.mktemp("shop") / "shop.db")
    with Store(db) as store:
        store.set_types({"view": 1, "buy": 4})
        store.record([{"op": "item", "item": "i29", "group": "shirt"}])
        save_placement(store, "home", HOME)
        save_placement(store, "alike", 'public = true\ngoal = "similar"')
    with serving(db) as running:
        yield running


@pytest.fixture
def client(server):
    with Client(server.address, token="w") as connected:
        yield connected


def call(server, method, body, user=None, token=None, **headers):
    token = token or (user and user_token(KEY, user))
    headers |= {"Content-Type": "application/json"} | ({"Authorization": f"Bearer {token}"} if token else {})
    with closing(HTTPConnection(server.public, timeout=60)) as connection:
        connection.request("POST", f"/{SERVICE.full_name}/{method}", json.dumps(body), headers)
        response = connection.getresponse()
        return Answer(response.status, json.loads(response.read()), response.headers)


def home(server, user, **more):
    return call(server, "Page", {"placements": ["home"]}, user, **more).body["rows"][0]


def shown(row):
    names = {name: row[name] for name in ("placement", "experiment", "variant")}
    return {"op": "shown", "answer": row["id"], "items": [each["item"] for each in row["items"]], **names}


def showings(client):
    return sum(variant.answers for variant in client.report("home").variants)


def test_every_method_against_every_caller_of_the_public_port(server):
    asked = {"history": {}, "options": {"placement": "home"}}
    allowed = {
        "Recommend": asked,
        "Page": {"history": {}, "placements": ["home"]},
        "Record": {"events": [VIEW]},
    }
    for method in SERVICE.methods_by_name:
        body = allowed.get(method, {})
        assert call(server, method, body, "anyone").status == (200 if method in allowed else 403), method
        visitor = 401 if method == "Record" else 200 if method in allowed else 403
        assert call(server, method, body).status == visitor, method
        for token in ("r", "w", "a", KEY, user_token(OLD_KEY, "anyone")):
            assert call(server, method, body, token=token).status == 401, method
        headers = {"Authorization": f"Bearer {user_token(KEY, 'anyone')}", "Content-Type": "application/json"}
        assert fetch(server.http, f"/{SERVICE.full_name}/{method}", "POST", **headers)[0] == 401
    paths = {"/": 404, "/metrics": 404, "/openapi.json": 404, "/healthz": 200, "/readyz": 200}
    assert {path: fetch(server.public, path, Authorization="Bearer a")[0] for path in paths} == paths


def test_a_page_gets_its_users_items_and_saved_fields_but_no_score(server, client):
    row, trusted = home(server, "u1"), client.recommend("u1", placement="home")
    assert row.keys() == {"id", "user", "strategy", "placement", "experiment", "variant", "items"}
    assert (row["user"], row["variant"]) == ("u1", trusted.variant)
    assert row["items"][:2] == [
        {"item": each.item, "title": each.title, "fields": each.fields} for each in trusted.items[:2]
    ]
    assert row["items"][2].keys() == {"item", "title", "fields"}
    assert trusted.items[0].reasons and trusted.items[2].probability


def test_a_visitor_asks_about_items_and_an_empty_list_wipes_nothing(server, client):
    asked = {"options": {"placement": "alike", "about": ["i1"], "context": ["country:DE"]}}
    first, second, *_ = (each.item for each in client.recommend(placement="alike", about=["i1"]).items)
    answer = call(server, "Recommend", asked | {"filters": {"excludeProducts": [first]}}).body
    assert answer["items"][0] == {"item": second, "title": f"Item {second[1:]}"}

    with Store(server.db) as store:
        save_placement(store, "narrow", 'public = true\ncount = 30\nexclude_products = ["i0"]')
    asked = {"history": {}, "placements": ["narrow"], "filters": {"excludeProducts": []}}
    assert len(call(server, "Page", asked).body["rows"][0]["items"]) == 29


def other_options():
    for group, kind in (("filters", wire.Filters), ("options", wire.RecommendOptions)):
        for field in kind.DESCRIPTOR.fields:
            if field.name not in ("about", "context", "exclude_products", "placement"):
                empty = {} if field.message_type else [] if field.is_repeated else field.default_value
                yield {group: {field.name: empty}}


@pytest.mark.parametrize(
    "more",
    [
        {"user": "u2"},
        {"count": 30},
        {"options": {"fields": ["stock"]}},
        {"filters": {"ranges": {"stock": {"min": 1}}}},
        {"given": ["include_seen"]},
        {"placements": ["home", "page"]},
        {"placements": ["nothing"]},
        *other_options(),
    ],
    ids=str,
)
def test_nothing_else_may_be_asked(more, server):
    for user in ("u1", None):
        answer = call(server, "Page", {"placements": ["home"], "history": {}} | more, user)
        assert (answer.status, "web page may" in answer.body["message"]) == (403, True)


def test_recommend_needs_a_public_placement(server):
    for options in ({}, {"placement": "page"}):
        assert call(server, "Recommend", {"options": options}, "u1").status == 403


def test_a_shared_devices_token_ends_at_the_first_login(server, client):
    guest = user_token(KEY, "tablet", guest=True)
    row = home(server, None, token=guest)
    assert call(server, "Record", {"events": [shown(row), VIEW]}, token=guest).status == 200
    client.record([{"op": "merge_user", "user": "tablet", "into": "u3"}])
    before = client.status().events
    # The shop may have forgotten to mark the device as a guest.
    for token in (guest, user_token(KEY, "tablet")):
        assert call(server, "Page", {"placements": ["home"]}, token=token).status == 401
        assert call(server, "Recommend", {"options": {"placement": "home"}}, token=token).status == 401
        assert call(server, "Record", {"events": [VIEW]}, token=token).status == 401
    assert client.status().events == before
    assert home(server, "u3")["user"] == "u3"


def test_only_a_showing_that_was_given_counts_and_only_once(server, client, monkeypatch):
    event, before = shown(home(server, "u4")), showings(client)
    other = "old" if event["variant"] == "new" else "new"
    for user, change in [
        ("u5", {}),
        ("u4", {"variant": other}),
        ("u4", {"placement": "alike"}),
        ("u4", {"items": event["items"][:2]}),
        ("u4", {"items": ["i0", *event["items"][1:]]}),
        ("u4", {"answer": "f" + event["answer"][1:]}),
        ("u4", {"answer": event["answer"].upper()}),
        ("u4", {"answer": "é"}),
    ]:
        answer = call(server, "Record", {"events": [event | change]}, user)
        assert (answer.status, answer.body["message"][:9]) == (403, "events[0]")
    assert showings(client) == before

    rendered = client.recommend("u4", placement="home").shown()
    assert call(server, "Record", {"events": [event, event, rendered]}, "u4").status == 200
    assert showings(client) == before + 2

    tomorrow = public.now_micros() + 86_401 * 10**6
    monkeypatch.setattr(public, "now_micros", lambda: tomorrow)
    assert "a day old" in call(server, "Record", {"events": [event]}, "u4").body["message"]


def test_tokens_and_answers_outlive_a_change_of_key(server):
    event = shown(home(server, "u6"))
    with serving(server.db, Access(signing_key=OLD_KEY, previous_signing_key=KEY)) as changed:
        assert call(changed, "Record", {"events": [event]}, "u6").status == 200
    with serving(server.db, Access(signing_key=OLD_KEY)) as later:
        assert call(later, "Record", {"events": [event]}, token=user_token(OLD_KEY, "u6")).status == 403


@pytest.mark.parametrize(
    ("event", "status"),
    [
        (VIEW | {"user": "u2"}, 403),
        (VIEW | {"type": "buy"}, 403),
        ({"item": "i1"}, 403),
        (VIEW | {"value": 100}, 403),
        (VIEW | {"revenue": 5}, 403),
        (VIEW | {"revenue": "much"}, 403),
        (VIEW | {"item": "invented"}, 404),
        (VIEW | {"op": "delete"}, 403),
        ({"op": "delete_user"}, 403),
        ({"op": "merge_user", "into": "u2"}, 403),
        ({"op": "item", "item": "i1", "hidden": True}, 403),
        ({"op": "delete_item", "item": "i1"}, 403),
    ],
    ids=str,
)
def test_any_other_event_refuses_the_call(event, status, server, client):
    before = client.status()
    answer = call(server, "Record", {"events": [VIEW, event]}, "u7")
    assert (answer.status, answer.body["message"][:9]) == (status, "events[1]")
    assert client.status().events == before.events


def test_views_take_the_servers_time_and_a_retry_counts_once_for_each_user(server, client):
    events = [
        VIEW | {"timestamp": "2001-01-01"},
        {"item": "shirt", "type": "view", "timestamp": "2999-01-01"},
    ]
    client.record([{"user": "till", "item": "i1", "type": "buy"}], request_id="1")
    for user, duplicate in (("ann", None), ("ann", True), ("bea", None)):
        assert (
            call(server, "Record", {"events": events, "requestId": "1"}, user).body.get("duplicate")
            is duplicate
        )
    (till,) = client.ratings("till")
    assert [(each.value, each.timestamp >= till.timestamp) for each in client.ratings("ann")] == [
        (1, True)
    ] * 2


def test_sizes_are_limited(server):
    assert "limit of 100" in call(server, "Record", {"events": [VIEW] * 101}, "u8").body["message"]
    history = {"entries": [{"item": "i1"}] * 501}
    assert (
        "limit of 500" in call(server, "Page", {"placements": ["home"], "history": history}).body["message"]
    )
    assert call(server, "Page", {}, **{"Content-Encoding": "gzip"}).status == 501
    with connect(server.public) as connection:
        connection.sendall(
            f"POST /{SERVICE.full_name}/Page HTTP/1.1\r\nHost: shop\r\nContent-Type: application/json\r\n"
            f"Content-Length: {PUBLIC_BYTES + 1}\r\n\r\n".encode()
        )
        head = connection.recv(4096)
    assert head.startswith(b"HTTP/1.1 429") and b"Retry-After" not in head


def test_each_user_and_each_address_has_a_rate(server):
    def statuses(times, user=None, **headers):
        asked = {"placements": ["home"], "history": {}}
        return [call(limited, "Page", asked, user, **headers).status for _ in range(times)]

    # The burst is a tenth of a call, so each caller's first one leaves a debt of 90 seconds.
    with serving(server.db, public_rate=0.01, public_proxies=1) as limited:
        assert statuses(2, "u1") == statuses(2, "u2") == [200, 429]
        assert statuses(2, **{"X-Forwarded-For": "192.0.2.1"}) == [200, 429]
        assert statuses(1, **{"X-Forwarded-For": "192.0.2.7, 192.0.2.1"}) == [429]
        assert statuses(1, **{"X-Forwarded-For": "192.0.2.2"}) == [200]
        headers = call(limited, "Page", {}, "u1", Origin=SHOP).headers
    assert 0 < int(headers["Retry-After"]) <= 90
    assert headers["Access-Control-Allow-Origin"] == SHOP
    assert "Retry-After" in headers["Access-Control-Expose-Headers"]


def test_only_a_named_origin_may_call_under_any_host_name(server):
    path, asked = f"/{SERVICE.full_name}/Record", {"Access-Control-Request-Headers": "authorization"}
    status, _, headers = fetch(server.public, path, "OPTIONS", Origin=SHOP, Host="rec.shop.example", **asked)
    assert (status, headers["Access-Control-Allow-Headers"]) == (204, "authorization")
    assert call(server, "Record", {"events": [VIEW]}, "u9", Origin="https://other.example").status == 403
    with serving(server.db, Access()) as keyless:
        asked = {"placements": ["home"], "history": {}}
        assert call(keyless, "Page", asked, Origin=SHOP, Host="rec.shop.example").status == 200


def test_thousands_of_idle_and_slow_connections_take_no_room(server):
    slow = f"POST /{SERVICE.full_name}/Page HTTP/1.1\r\nHost: shop\r\nContent-Type: application/json\r\n"
    resource = pytest.importorskip("resource")
    # Both ends of each connection are in this process.
    if resource.getrlimit(resource.RLIMIT_NOFILE)[0] < 11_000:
        pytest.skip("ulimit -Hn is too low")
    with ExitStack() as stack:
        for batch in range(50):
            connections = [stack.enter_context(connect(server.public)) for _ in range(100)]
            for connection in connections if batch < 3 else ():
                connection.sendall(f"{slow}Content-Length: 100\r\n\r\n{{".encode())
            assert call(server, "Page", {"placements": ["home"], "history": {}}).status == 200


def test_a_page_is_not_told_where_the_database_is(server, monkeypatch):
    def away(*_):
        raise UnavailableError("cannot use postgresql://db.internal")

    monkeypatch.setattr(public.PublicGuard, "admit_question", away)
    answer = call(server, "Page", {}, "u1")
    assert (answer.status, "internal" in answer.body["message"]) == (503, False)


def test_browsers_need_no_client_certificate(server, tmp_path):
    tls = make_certificates(tmp_path)
    with serving(server.db, tls_cert=tls.server_cert, tls_key=tls.server_key, tls_client_ca=tls.ca) as secure:
        context = ssl.create_default_context(cafile=tls.ca)
        with closing(HTTPSConnection(secure.public, context=context, timeout=60)) as connection:
            body = json.dumps({"placements": ["home"], "history": {}})
            connection.request(
                "POST", f"/{SERVICE.full_name}/Page", body, {"Content-Type": "application/json"}
            )
            assert connection.getresponse().status == 200
