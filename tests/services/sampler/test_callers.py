"""Every method against every kind of caller. test_public.py has those of the public port."""

import grpc
import pytest
from grpc import StatusCode

from lensq_services.access import Access, Grant, Policy, policy_of
from lensq_services.sampler.calls import POLICIES, WRITES
from lensq_services.sampler.methods import SERVICE
from tests.support.serving import fetch, running_sampler

# Written out apart from the server's own statements, so that opening a method to someone takes two edits.
LEAST_TOKEN = {
    "Recommend": "read",
    "RecommendMany": "read",
    "Page": "read",
    "Similar": "read",
    "Solve": "read",
    "Audience": "read",
    "Spectrum": "read",
    "Component": "read",
    "Approximate": "read",
    "Ratings": "read",
    "ListUsers": "read",
    "ListItems": "read",
    "ListNames": "read",
    "Report": "read",
    "Status": "read",
    "Record": "write",
    "ListDocuments": "admin",
    "ReadDocument": "admin",
    "CheckDocument": "admin",
    "SaveDocument": "admin",
    "DeleteDocument": "admin",
    "ListRevisions": "admin",
    "RestoreRevision": "admin",
    "ListRules": "admin",
    "Preview": "admin",
}
LADDER = ["read", "write", "admin"]
REFUSALS = {StatusCode.UNAUTHENTICATED: 401, StatusCode.PERMISSION_DENIED: 403}
TOKENS = Access("read", "write", admin_token="admin")


def refusal(server, channel, method, token=None):
    """The HTTP status with which both protocols turn the caller away, or None if they let it in."""
    path, headers = f"/{SERVICE.full_name}/{method}", {"authorization": f"Bearer {token}"} if token else {}
    try:
        channel.unary_unary(path)(b"", metadata=list(headers.items()))
        refused = None
    except grpc.RpcError as error:
        refused = REFUSALS.get(error.code())
    status = fetch(server.http, path, "POST", **headers, **{"Content-Type": "application/json"})[0]
    assert refused == (status if status in REFUSALS.values() else None)
    return refused


def test_every_method_states_who_may_call_it():
    assert LEAST_TOKEN.keys() == POLICIES.keys()
    assert [name for name, policy in POLICIES.items() if not policy.callers] == []
    assert [name for name in WRITES if Grant.READ in POLICIES[name].callers] == []


@pytest.mark.parametrize(
    ("access", "ranks"),
    [
        (TOKENS, {None: None, "wrong": None, "read": "read", "write": "write", "admin": "admin"}),
        (Access(admin_token="admin", insecure=True), {None: None, "write": None, "admin": "admin"}),
        (Access("read", "write"), {None: None, "admin": None, "write": "write"}),
        (Access(insecure=True), {None: "write", "admin": "write"}),
        (Access(), {None: "admin"}),
    ],
    ids=["all tokens", "only the admin token", "no admin token", "insecure", "loopback"],
)
def test_who_may_call_each_method(access, ranks, server):
    with (
        running_sampler(server.db, access=access) as guarded,
        grpc.insecure_channel(guarded.address) as channel,
    ):
        for method, least in LEAST_TOKEN.items():
            for token, rank in ranks.items():
                expected = 401 if rank is None else 403 if LADDER.index(rank) < LADDER.index(least) else None
                assert refusal(guarded, channel, method, token) == expected, (method, token)


def test_a_method_that_states_nothing_is_open_to_nobody(server, channel, monkeypatch):
    monkeypatch.setitem(POLICIES, "Status", policy_of(lambda: None))
    assert refusal(server, channel, "Status") == 403


@pytest.mark.parametrize(("access", "token"), [(TOKENS, "write"), (Access(insecure=True), None)])
def test_neither_the_write_token_nor_insecure_makes_an_admin(access, token, server, monkeypatch):
    monkeypatch.setitem(POLICIES, "Status", Policy(Grant.ADMIN))
    with (
        running_sampler(server.db, access=access) as guarded,
        grpc.insecure_channel(guarded.address) as channel,
    ):
        assert refusal(guarded, channel, "Status", token) == 403
