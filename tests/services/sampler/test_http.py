"""The methods over HTTP, called by curl and by a Connect client."""

import gzip
import json
import re
import subprocess
from contextlib import ExitStack
from http.client import HTTPConnection
from typing import NamedTuple

import jsonschema
import psutil
import pytest
from google.protobuf import json_format
from google.protobuf.message_factory import GetMessageClass

from harness.certificates import make_certificates
from harness.processes import wait_until
from lensq import limits
from lensq.errors import InvalidInputError
from lensq.store import Store
from lensq.v1 import sampler_pb2 as wire
from lensq_services.access import Access
from lensq_services.sampler import SamplerSettings
from lensq_services.sampler.lanes import WRITES_AT_ONCE
from lensq_services.sampler.methods import SERVICE
from tests.support.buf import buf
from tests.support.serving import ITEMS, USERS, connect, fetch, metric, running_sampler

LABELS = {user: at % 3 for at, user in enumerate(USERS)}
EVENTS = {"events": [{"user": "é", "item": "i1", "value": 2, "timestamp": "2024-01-02T03:04:05Z"}]}
RULED = '[[rules]]\nfrom = 2020-01-01T00:00:00Z\npin = { item = "i1", place = 2 }'
REQUESTS = {
    "Recommend": {
        "user": "u1",
        "filters": {"tags": ["odd"]},
        "options": {"draws": 2, "seed": 7, "explain": 1},
    },
    "RecommendMany": {"users": ["u1", "nobody", "u2"], "count": 3, "options": {"mode": "MODE_TOP"}},
    "Similar": {"item": "i1", "filters": {"excludeTags": ["odd"]}},
    "Solve": {"labels": LABELS, "top": 3, "predict": ["u4"]},
    "Audience": {"labels": dict(list(LABELS.items())[:30]), "count": 3},
    "Spectrum": {},
    "Component": {"index": 1},
    "Approximate": {"user": "u1", "items": ["i1", "i2"]},
    "Ratings": {"user": "u1"},
    "ListNames": {},
    "ListUsers": {"count": 5},
    "ListItems": {"count": 5},
    "Record": EVENTS,
    "Report": {"placement": "page"},
    "Status": {},
    "Page": {
        "user": "u1",
        "placements": ["page", "ruled"],
        "options": {"fields": ["price", "tags"], "why": ["i1"]},
    },
    "ListDocuments": {},
    "ReadDocument": {"name": "ruled"},
    "CheckDocument": {"text": "[[rules]]\nnever = 1"},
    "SaveDocument": {"name": "other", "text": RULED.replace("i1", "unknown")},
    "DeleteDocument": {},
    "ListRevisions": {"name": "ruled"},
    "RestoreRevision": {"name": "page", "revision": 1},
    "ListRules": {"at": "2001-01-01T00:00:00Z"},
    "Preview": {"page": {"user": "u1", "placements": ["new"]}, "drafts": {"new": RULED}},
}
SHOP = "https://shop.example"


class Answer(NamedTuple):
    status: int
    body: dict
    headers: dict


def curl(server, method, body, *flags, scheme="http"):
    data = body if isinstance(body, bytes) else json.dumps(body).encode()
    command = ["curl", "-s", "--noproxy", "*", "-w", "%{stderr}%{http_code} %{header_json}", "--json", "@-"]
    url = f"{scheme}://{server.http}/{SERVICE.full_name}/{method}"
    done = subprocess.run([*command, *map(str, flags), url], input=data, capture_output=True)
    status, _, headers = done.stderr.partition(b" ")
    return Answer(int(status), json.loads(done.stdout or "{}"), json.loads(headers))


@pytest.fixture(scope="module")
def openapi(server):
    return json.loads(fetch(server.http, "/openapi.json")[1])


@pytest.mark.parametrize("method", list(SERVICE.methods), ids=lambda method: method.name)
def test_curl_gets_what_grpc_gets_in_the_shape_that_openapi_gives(method, server, stub, openapi):
    def lasting(message):
        """Without what differs from one call to the next."""
        text = json.dumps(message | {"descriptionAgeSeconds": 0})
        own = {"Page": '"id": "[^"]+"'}.get(method.name, '"revision": [0-9]+' if "result" in message else "$")
        return json.loads(re.sub(own, lambda found: found[0] and '"varies": 0', text))

    stub.SaveDocument(wire.SaveDocumentRequest(name="ruled", text=RULED))
    request = REQUESTS[method.name]
    expected = json_format.MessageToDict(
        getattr(stub, method.name)(json_format.ParseDict(request, GetMessageClass(method.input_type)()))
    )
    status, body, _ = curl(server, method.name, request)
    assert status == 200
    assert body.keys() == expected.keys() != set()
    assert lasting(body) == lasting(expected)
    assert metric(server.http, "lensq_requests_total", method=method.name, code="OK") >= 2

    operation = openapi["paths"][f"/{SERVICE.full_name}/{method.name}"]["post"]
    closed = {
        name: schema | {"additionalProperties": False}
        for name, schema in openapi["components"]["schemas"].items()
    }
    for message, part in ((request, operation["requestBody"]), (body, operation["responses"]["200"])):
        schema = part["content"]["application/json"]["schema"]
        jsonschema.validate(message, schema | {"components": {"schemas": closed}})


def test_openapi_carries_the_comments_of_the_proto(openapi):
    schemas = openapi["components"]["schemas"]
    assert schemas["SimilarRequest"]["properties"]["item"]["description"].startswith("The item's id.")
    assert "`OP_ADD`: " in schemas["Op"]["description"]


def test_a_connect_client_gets_answers_and_errors(server):
    def call(data):
        url = f"http://{server.http}/{SERVICE.full_name}/Recommend"
        return buf("curl", "--protocol=connect", "--schema=proto", "--data", data, url)

    assert json.loads(call('{"user": "u1"}').stdout) == curl(server, "Recommend", {"user": "u1"}).body
    assert json.loads(call("{}").stderr) == curl(server, "Recommend", {}).body


@pytest.mark.parametrize(
    ("method", "body", "header", "status", "code", "named"),
    [
        ("Recommend", {}, "", 400, "invalid_argument", "user"),
        ("Recommend", {"usr": "u1"}, "", 400, "invalid_argument", '"usr"'),
        ("Recommend", {"user": 5.5}, "", 400, "invalid_argument", "user"),
        ("Recommend", {"options": {"goal": "basket"}}, "", 400, "invalid_argument", "together"),
        ("Recommend", {"user": "u1", "count": 2**40}, "", 400, "invalid_argument", "count"),
        ("Recommend", {"user": "u1", "filters": 5}, "", 400, "invalid_argument", "filters"),
        ("Recommend", {"history": {"values": {"i1": [1]}}}, "", 400, "invalid_argument", "values"),
        ("Recommend", {"history": {"values": {"i1": 10**400}}}, "", 400, "invalid_argument", "request"),
        ("Recommend", b"[]", "", 400, "invalid_argument", "JSON object"),
        ("Recommend", b'{"user": "\xff"}', "", 400, "invalid_argument", "not valid JSON"),
        ("Recommend", b'{"user": "\\ud800"}', "", 400, "invalid_argument", "not valid JSON"),
        ("Recommend", b"[" * 100_000, "", 400, "invalid_argument", f"{limits.RECORD_NESTING} levels"),
        ("Record", {"events": [{"timestamp": "soon"}]}, "", 400, "invalid_argument", "timestamp"),
        ("Recomend", {}, "", 404, "unimplemented", "Recommend"),
        ("Status", {}, "Content-Type: text/plain", 415, "invalid_argument", "application/json"),
        ("Status", {}, "Content-Encoding: gzip", 400, "invalid_argument", "encoding"),
        ("Status", {}, "Content-Encoding: rot13", 501, "unimplemented", "gzip"),
        ("Status", {}, "Connect-Timeout-Ms: soon", 400, "invalid_argument", "Connect-Timeout-Ms"),
        ("Status", {}, "Connect-Protocol-Version: 2", 400, "invalid_argument", "Connect-Protocol-Version"),
    ],
    ids=lambda value: repr(value)[:24],
)
def test_a_bad_request_is_told_why(method, body, header, status, code, named, server):
    answer = curl(server, method, body, "-H", header or "X-Any: 1")
    assert (answer.status, answer.body["code"]) == (status, code)
    assert named in answer.body["message"]


def test_json_takes_plain_names_for_choices_and_numbers_for_ids(server):
    def ask(seven, mode):
        history = {"entries": [{"item": "i1"}, {"item": seven}]}
        allow = [seven, *ITEMS[:20]] if seven == 7 else {"items": [seven, *ITEMS[:20]]}
        filters = {"exclude": [seven], "allow": allow}
        body = {"history": history, "filters": filters, "options": {"mode": mode, "seed": 1}}
        return curl(server, "Recommend", body).body["items"]

    assert ask(7, "draw") == ask("7", "MODE_DRAW") != ask(7, "top")


def test_limits_hold_with_and_without_compression(server):
    answer = curl(server, "Recommend", {"user": "u1", "count": limits.COUNT + 1})
    assert (answer.status, answer.headers["trailer-lensq-error"]) == (400, ["limit"])

    large = {"user": "u1", "filters": {"exclude": [f"{at:0500}" for at in range(10_000)]}}
    assert curl(server, "Recommend", large, "--expect100-timeout", 300).status == 200
    zipped = ("-H", "Content-Encoding: gzip")
    assert curl(server, "Recommend", gzip.compress(json.dumps(large).encode()), *zipped).status == 200

    spaces = b" " * (limits.REQUEST_BYTES + 1)
    for answer in (curl(server, "Status", spaces), curl(server, "Status", gzip.compress(spaces, 1), *zipped)):
        assert (answer.status, answer.body["code"]) == (429, "resource_exhausted")
        assert str(limits.REQUEST_BYTES) in answer.body["message"]


def send_record(server, user):
    body = json.dumps({"events": [{"user": user, "item": "i1"}]})
    connection = HTTPConnection(server.http, timeout=60)
    connection.request("POST", f"/{SERVICE.full_name}/Record", body, {"Content-Type": "application/json"})
    return connection


def test_a_waiting_write_is_dropped_at_its_deadline_or_when_its_caller_goes_but_not_at_shutdown(shop):
    with running_sampler(shop) as server, Store(shop) as store:

        def in_progress(count):
            wait_until(lambda: metric(server.http, "lensq_requests_in_progress") == count, f"{count} calls")

        with store.write():
            patient = [send_record(server, "patient") for _ in range(WRITES_AT_ONCE)]
            in_progress(WRITES_AT_ONCE)
            answer = curl(server, "Record", EVENTS, "-H", "Connect-Timeout-Ms: 50")
            assert (answer.status, answer.body["code"]) == (504, "deadline_exceeded")
            leaving = send_record(server, "leaving")
            in_progress(WRITES_AT_ONCE + 1)
            leaving.close()
            in_progress(WRITES_AT_ONCE)

            server.stop.set()
            wait_until(lambda: curl(server, "Status", {}).status == 503, "new calls to be refused")
        assert {connection.getresponse().status for connection in patient} == {200}
        assert store.status().events == 320 + WRITES_AT_ONCE


def test_tokens(shop):
    with running_sampler(shop, access=Access("r", "w"), cors_origins=(SHOP,)) as server:

        def statuses(*flags):
            return curl(server, "Status", {}, *flags).status, curl(server, "Record", EVENTS, *flags).status

        assert statuses() == statuses("--oauth2-bearer", "x") == (401, 401)
        assert statuses("--oauth2-bearer", "r") == (200, 403)
        assert statuses("--oauth2-bearer", "w", "-H", f"Origin: {SHOP}") == (200, 200)
        # A browser that has signed in to the dashboard sends this by itself.
        assert statuses("--user", "anyone:w") == (401, 401)
        assert metric(server.http, "lensq_requests_total", "r", code="UNAUTHENTICATED") == 6
        assert fetch(server.http, "/openapi.json")[0] == 401
        assert fetch(server.http, "/openapi.json", Authorization="Bearer r")[0] == 200


def test_only_named_origins_read_and_no_page_writes_without_a_token(shop):
    with running_sampler(shop, cors_origins=(SHOP,)) as server:
        path = f"/{SERVICE.full_name}/Status"
        asked = {"Access-Control-Request-Headers": "content-type,traceparent, sentry-trace"}
        status, _, headers = fetch(server.http, path, "OPTIONS", Origin=SHOP, **asked)
        assert (status, headers["Access-Control-Allow-Origin"]) == (204, SHOP)
        assert {"traceparent", "sentry-trace"} <= set(headers["Access-Control-Allow-Headers"].split(", "))
        assert curl(server, "Status", {}, "-H", f"Origin: {SHOP}").status == 200
        assert fetch(server.http, path)[0] == 405
        for origin in (f"{SHOP}.other.example", "http://shop.example", "null"):
            status, _, headers = fetch(server.http, path, "OPTIONS", Origin=origin)
            assert (status, headers["Access-Control-Allow-Origin"]) == (403, None)
        for header in (
            f"Origin: {SHOP}",
            "Origin: null",
            "Host: rebound.example",
            "Content-Type: text/plain",
        ):
            assert curl(server, "Record", EVENTS, "-H", header).status in (403, 415)
        assert metric(server.http, "lensq_events_total") == 320


@pytest.mark.parametrize("origin", ["*", "null", "shop.example", f"{SHOP}/"])
def test_an_origin_must_be_named_whole(origin):
    with pytest.raises(InvalidInputError, match="--cors-origin"):
        SamplerSettings(cors_origins=(origin,))


def test_with_tls_calls_need_it_while_probes_and_metrics_do_not(shop, tmp_path):
    tls, other = make_certificates(tmp_path / "ours"), make_certificates(tmp_path / "other")
    pair = {"tls_cert": tls.server_cert, "tls_key": tls.server_key}

    def status(server, *flags):
        return curl(server, "Status", {}, "--cacert", tls.ca, *flags, scheme="https").status

    with running_sampler(shop, **pair) as server:
        assert status(server) == 200
    with running_sampler(shop, **pair, tls_client_ca=tls.ca) as server, connect(server.http):
        assert status(server, "--cert", tls.client_cert, "--key", tls.client_key) == 200
        assert status(server) == status(server, "--cert", other.client_cert, "--key", other.client_key) == 0
        plain = curl(server, "Status", {})
        assert (plain.status, "https://" in plain.body["message"]) == (403, True)
        assert [fetch(server.http, path)[0] for path in ("/readyz", "/metrics", "/")] == [200] * 3


def test_every_worker_answers_and_all_give_the_same_pages(shop):
    with running_sampler(shop, workers=2, access=Access(write_token="w")) as server, ExitStack() as stack:
        # The kernel deals connections at random: all 30 go to one worker once in 500 million runs.
        connections = [HTTPConnection(server.http, timeout=60) for _ in range(30)]

        def ask(method, path, token="w"):
            headers = {"Content-Type": "application/json", "Authorization": f"Bearer {token}"}
            for connection in connections:
                stack.callback(connection.close)
                connection.request(method, path, headers=headers)
                response = connection.getresponse()
                yield response.status, response.read().decode()

        assert {status for status, _ in ask("POST", f"/{SERVICE.full_name}/Status")} == {200}
        ours = psutil.Process().net_connections("tcp")
        assert 0 < sum(bool(each.raddr) and server.http.endswith(f":{each.laddr.port}") for each in ours) < 30
        assert set(ask("GET", "/readyz")) == {(200, "ready\n")}
        assert {status for status, _ in ask("GET", "/metrics", "wrong")} == {401}
        assert all('{code="OK",method="Status"} 30.0' in text for _, text in ask("GET", "/metrics"))
        assert all('value="a&amp;b %"' in text for _, text in ask("GET", "/?user=a%26b+%25"))
