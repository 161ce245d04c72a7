"""Over the wire, every method gives what the same call gives in process."""

import inspect
import json
import re
from unittest.mock import ANY

import msgspec
import pytest
from google.protobuf import json_format

from lensq.admin import Admin
from lensq.answers import SaveResult
from lensq.client import Client
from lensq.engine import Sampler
from lensq.errors import ConflictError, LensqError
from lensq.fitting import FitSettings, refit
from lensq.requests.options import Filters, RecommendOptions, declared
from lensq.store import Store
from lensq.v1 import sampler_pb2 as wire
from lensq_services.sampler.codecs import JSON
from lensq_services.sampler.methods import SERVICE
from tests.support.buf import ROOT, buf
from tests.support.experiments import HOME
from tests.support.serving import USERS, running_sampler

LABELS = {user: float(at % 5) for at, user in enumerate(sorted(USERS))}

CALLS = {
    "top": lambda s: s.recommend("u1"),
    "unknown user": lambda s: s.recommend("nobody", 3),
    "history": lambda s: s.recommend(history={"i1": 5, "i2": 1.5}, count=4),
    "empty history": lambda s: s.recommend(history={}),
    "numeric id": lambda s: s.recommend(7),
    "ordered history": lambda s: s.recommend(history=["i9", {"item": "i2", "value": 4}, "i1"], explain=2),
    "timed history": lambda s: s.recommend(
        history=[{"item": "i9", "timestamp": "2024-01-02"}, {"item": "i2", "timestamp": 1_600_000_000}]
    ),
    "taste": lambda s: s.recommend("u1", goal="taste"),
    "rules": lambda s: s.recommend("u2", boost={"odd": 3, "even": 0.5}, max_per_tag={"o": 2}),
    "ranges": lambda s: s.recommend("u2", ranges={"price": (None, 5), "stock": (1, None)}),
    "trending and tired": lambda s: s.recommend("u2", goal="trending", fatigue=0.5),
    "all tags": lambda s: s.similar("i3", all_tags=["odd"]),
    "new share": lambda s: s.recommend("u1", 3, mode="draw", new_share=0.25, seed=1, probabilities=True),
    "draws": lambda s: s.recommend("u1", 5, mode="draw", seed=2**64 - 1, probabilities=True),
    "seed zero": lambda s: s.recommend("u1", 5, mode="draw", seed=0),
    "mixed": lambda s: s.recommend("u1", 5, draws=2, seed=1),
    "reasons": lambda s: s.recommend("u1", 3, explain=2),
    "seen": lambda s: s.recommend("u1", 30, include_seen=True),
    "filters": lambda s: s.recommend("u2", exclude=["i1"], allow=["i1", "i3", "i4", "i5"], tags=["odd"]),
    "exclude tags": lambda s: s.recommend("u2", exclude_tags=["odd"]),
    "empty allow": lambda s: s.recommend("u2", allow=[]),
    "many": lambda s: s.recommend_many(["u3", "nobody", "u3"], 4, draws=1, seed=5, tags=["even"]),
    "nobody": lambda s: s.recommend_many([]),
    "similar": lambda s: s.similar("i3", 4, tags=["odd"]),
    "items": lambda s: s.items(["i3", "unknown", "i1"]),
    "no items": lambda s: s.items([]),
    "search": lambda s: s.items(count=2, search="ODD", page_token=s.items(count=3).next_page_token),
    "names": lambda s: [list(s.names().tags.items()), s.names("pri", 1)],
    "solve": lambda s: s.solve(LABELS),
    "solve, in part": lambda s: s.solve(
        dict(list(LABELS.items())[:20]) | {"zed": 1.0},
        rank=3,
        missing="zero",
        ridge=0.5,
        top=4,
        items=["i9", "i2"],
        draws=6,
        seed=3,
        predict=["u9", "u1"],
    ),
    "auto": lambda s: s.solve(
        {user: value // 3 for user, value in LABELS.items()}, auto=True, predict=["u1"]
    ),
    "audience": lambda s: s.audience(dict(list(LABELS.items())[:30]), 4),
    "plain audience": lambda s: s.audience(dict(list(LABELS.items())[:30]), auto=False),
    "item's audience": lambda s: s.audience(item="i3"),
    "no weights": lambda s: s.solve(LABELS, top=0),
    "spectrum": lambda s: s.spectrum(),
    "component": lambda s: s.component(1, 3),
    "approximate": lambda s: s.approximate("u4", ["i7", "i0"], rank=2),
    "ratings": lambda s: s.ratings("u5", 3),
    "placement": lambda s: s.recommend("u1", 3, placement="page", explain=0).items,
    "product": lambda s: s.recommend(
        about=["i3"], goal="similar", fields=["price", "tags"], why=["i1", "i3"]
    ),
    "again": lambda s: s.recommend("u1", goal="again", exclude_products=["i1"], rerank=False),
    "hits": lambda s: s.recommend("u1", reorder=["i1", "unknown", "i2"]),
    "no hits": lambda s: s.recommend("u1", reorder=[]),
    "page": lambda s: [row.items for row in s.page("u1", ["page"] * 2, 3, explain=0, context=["app"]).rows],
    "report": lambda s: s.report("page"),
    "users": lambda s: list(s.users()),
    "status": lambda s: msgspec.structs.replace(s.status(), description_age_seconds=None),
}

MISTAKES = {
    "no user": lambda s: s.recommend(),
    "empty user": lambda s: s.recommend(""),
    "NUL": lambda s: s.recommend("a\0b"),
    "half a surrogate": lambda s: s.recommend("\ud800"),
    "no count": lambda s: s.recommend("u1", 0),
    "huge count": lambda s: s.recommend("u1", 10**30),
    "misspelt option": lambda s: s.recommend("u1", exlcude=["i1"]),
    "string for a list": lambda s: s.recommend("u1", exclude="i1"),
    "no sketch": lambda s: s.recommend("u1", mode="algorithm3"),
    "huge answer": lambda s: s.recommend_many(USERS * 200, 10_000),
    "NaN label": lambda s: s.solve({"u1": float("nan")}),
    "no labels": lambda s: s.solve({}),
    "bad missing": lambda s: s.solve(LABELS, missing="mean"),
    "auto with a ridge": lambda s: s.solve(LABELS, auto=True, ridge=1),
    "no audience": lambda s: s.audience(),
    "audience of no labels": lambda s: s.audience({}),
    "audience of no item": lambda s: s.audience(item="nothing"),
    "no such component": lambda s: s.component(500),
    "no rows": lambda s: s.page("u1", []),
    "unknown row": lambda s: s.page(history=[], placements=["page", "nothing"]),
    "no variants": lambda s: s.page("u1", ["page"], variant="a"),
    "bad event": lambda s: s.record([{"user": "a", "item": "b"}, {"user": "a"}]),
}


@pytest.fixture(scope="module")
def local(server):
    with Store(server.db) as store, Sampler(store) as sampler:
        yield sampler


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_an_answer_is_the_same_as_in_process(call, client, local):
    # As JSON, so that the order of each mapping counts too.
    assert msgspec.json.encode(call(client)) == msgspec.json.encode(call(local))


@pytest.mark.parametrize("call", MISTAKES.values(), ids=MISTAKES)
def test_an_error_is_the_same_as_in_process(call, client, local):
    with pytest.raises(LensqError) as expected:
        call(local)
    with pytest.raises(type(expected.value)) as found:
        call(client)
    assert str(found.value) == str(expected.value)


@pytest.mark.parametrize("method", SERVICE.methods_by_name)
def test_the_client_takes_the_samplers_arguments(method):
    name = {"RecommendMany": "recommend_many"}.get(method, method.removeprefix("List").lower())
    own = re.sub("(?<=.)(?=[A-Z])", "_", method).lower()
    name, twin = (own, Admin) if hasattr(Admin, own) else (name, Sampler)

    def arguments(owner):
        return [
            (p.name, p.kind, p.default) for p in inspect.signature(getattr(owner, name)).parameters.values()
        ]

    assert arguments(Client) == arguments(twin)


def test_the_admins_calls_are_the_same_as_in_process(shop):
    rule = '[[rules]]\nuntil = 2001-01-01T00:00:00Z\nwhen.context = ["app"]\nnever.tags = ["odd", "old"]'
    text = f'count = 2\nmin_count = 2\ntitle = "Hi"\nrows_by = "o"\n{HOME}{rule}'
    with running_sampler(shop) as server, Client(server.address) as client, Store(shop) as store:
        saved, admin = client.save_document("home", text, expected=0), Admin(store)
        assert (
            saved == SaveResult(1, admin.check_document("home", text).warnings, "launch") and saved.warnings
        )
        with pytest.raises(ConflictError, match="exists already"):
            client.save_document("home", text, expected=0)
        assert client.delete_document(None).revision == 1 and client.restore_revision("home", 1).revision == 2
        for call in (
            lambda s: s.list_documents(),
            lambda s: s.read_document("home", 1),
            lambda s: s.check_document(None, "[[rules]]\npin.item = 'a'"),
            lambda s: s.list_revisions(None),
            lambda s: s.list_rules("i1", at="2000-01-01"),
            lambda s: s.preview("u1", ["home"], variant="control", why=["i2"]),
            lambda s: s.preview(
                history=[], placements=["x"], drafts={"x": text}, at="2000-01-01", context=["app"]
            ),
            lambda s: s.preview("u1", rules="[[rules]]\nonly.tags = ['odd']"),
        ):
            assert call(client) == call(admin) != []
        assert len(client.recommend("u1", placement="home").items) == 2


def test_algorithm_3_draws_over_the_wire(shop):
    with Store(shop) as store:
        refit(store, FitSettings(method="modfkv", linear_rank=3))
        with Sampler(store) as sampler:
            expected = sampler.recommend("u1", 3, mode="algorithm3", seed=1)
    with running_sampler(shop) as server, Client(server.address) as client:
        assert client.recommend("u1", 3, mode="algorithm3", seed=1) == expected
    assert expected.strategy == "algorithm3"


def test_users_come_once_each_across_pages_even_past_an_empty_one(tmp_path):
    users = [str(number) for number in range(3500)]
    with running_sampler(tmp_path / "many.db") as server, Client(server.address) as client:
        client.record({"user": user, "item": "i"} for user in users)
        client.record({"op": "delete_user", "user": user} for user in users[900:2100])
        assert list(client.users()) == users[:900] + users[2100:]


@pytest.mark.parametrize("options", [Filters, RecommendOptions])
def test_each_option_is_declared_once_on_each_side(options):
    messages = [wire.Filters] if options is Filters else [wire.Filters, wire.RecommendOptions]
    assert set(declared(options)) == {field.name for each in messages for field in each.DESCRIPTOR.fields}


def test_absent_fields_take_their_defaults(stub):
    response = stub.Recommend(wire.RecommendRequest(user="u1"))
    assert (len(response.items), response.strategy, response.description) == (10, "top", 1)


def test_a_client_that_knows_only_reflection_calls_every_method(shop):
    requests = {
        "Recommend": ({"user": "u1", "count": 2, "options": {"mode": "MODE_DRAW"}}, "items", 2),
        "RecommendMany": ({"users": ["u1", "u2", "u3"]}, "recommendations", 3),
        "Similar": ({"item": "i1", "filters": {"allow": {"items": ["i2"]}}}, "items", 1),
        "Solve": ({"labels": LABELS, "top": 4}, "weights", 4),
        "Audience": ({"item": "i1", "count": 3}, "users", 3),
        "Spectrum": ({}, "description", "1"),
        "Component": ({"index": 0, "count": 5}, "items", 5),
        "Approximate": ({"user": "u1", "items": ["i1", "i2"]}, "entries", 2),
        "Ratings": ({"user": "u1"}, "ratings", 8),
        "ListUsers": ({"count": 7}, "users", 7),
        "ListItems": ({"ids": {"items": ["i1", "i2"]}}, "items", 2),
        "ListNames": ({"search": "odd"}, "tags", {"odd": "15"}),
        "Record": (
            {"events": [{"user": "new", "item": "i1", "timestamp": "2024-01-31T12:00:00Z"}]},
            "events",
            1,
        ),
        "Report": ({"placement": "page"}, "variants", 1),
        "Status": ({}, "users", "41"),
        "Page": ({"user": "u1", "placements": ["page", "page"]}, "rows", 2),
        "ListDocuments": ({}, "documents", 2),
        "ReadDocument": ({}, "document", {}),
        "CheckDocument": ({"text": "[[rules]]\nnever.tags = ['x']"}, "warnings", 1),
        "SaveDocument": ({"text": "[[rules]]\nnever.tags = ['odd']"}, "result", {"revision": 1}),
        "ListRules": ({"item": "i1"}, "rules", 1),
        "DeleteDocument": ({"expected": 1}, "result", {"revision": 2}),
        "RestoreRevision": ({"revision": 1}, "result", {"revision": 3}),
        "ListRevisions": ({}, "revisions", 3),
        "Preview": ({"page": {"user": "u1", "filters": {"tags": ["odd"]}}}, "page", {"rows": ANY}),
    }
    assert requests.keys() == set(SERVICE.methods_by_name)

    with running_sampler(shop) as server:

        def curl(path, *arguments):
            url = f"http://{server.address}/{path}"
            result = buf("curl", "--protocol", "grpc", "--http2-prior-knowledge", *arguments, url, cwd="/")
            assert result.returncode == 0, result.stderr
            return result.stdout

        listed = curl("", "--list-methods").split()
        for method, (request, key, expected) in requests.items():
            assert f"lensq.v1.SamplerService/{method}" in listed
            found = json.loads(curl(f"lensq.v1.SamplerService/{method}", "--data", json.dumps(request)))[key]
            assert (len(found) if isinstance(found, list) else found) == expected, method
        assert json.loads(curl("grpc.health.v1.Health/Check")) == {"status": "SERVING"}


def test_the_manuals_examples_run(shop):
    page = (ROOT / "docs/reference/api.md").read_text()
    program = re.search("```python\n(.*?)```", page, re.DOTALL)[1]
    request = re.search("curl --json '(.*?)'", page)[1]
    names = {}
    with running_sampler(shop) as server:
        exec(program.replace("127.0.0.1:50051", server.address), names)

    assert len({entry.item for entry in names["answer"].items + names["second_page"].items}) == 10
    assert list(names["solution"].predictions) == ["ada"]
    assert json_format.Parse(request, wire.RecommendRequest()).options.mode == wire.MODE_DRAW
    basket = JSON.read(wire.RecommendRequest, re.search("```json\n(.*?)```", page, re.DOTALL)[1].encode())
    assert (basket.options.goal, basket.filters.ranges["price"].max) == (wire.GOAL_TOGETHER, 30)
