"""Who may change things in the console, and from where."""

import base64
import http.client
from ipaddress import ip_network
from unittest.mock import Mock
from urllib.parse import urlencode

import pytest
from aiohttp.test_utils import make_mocked_request
from playwright.sync_api import expect

from lensq import Store
from lensq.admin import Admin
from lensq_services.access import Access
from lensq_services.console.app import ROUTES
from lensq_services.console.guard import why_read_only
from lensq_services.monitor import serve_monitor
from lensq_stream.health import Health
from tests.support.browser import visit
from tests.support.experiments import HOME, launch
from tests.support.serving import fetch, make_shop, running_sampler

TOKENS = Access(read_token="r", write_token="w", admin_token="a")
# For each path that takes a form, one that would change something.
CHANGES = {
    "/placements/edit": ("name=home", {"as_toml": "", "text": f"# new\n{HOME}", "action": "save"}),
    "/rules": ("", {"as_toml": "", "text": "# new", "action": "save"}),
    "/revisions": ("name=home", {"restore": 1}),
    "/experiments/report": ("placement=home", {"traffic": 50}),
    "/experiments/stop": ("placement=home&variant=personal", {}),
    "/experiments/keep": ("placement=home&variant=personal", {}),
    "/placements/delete": ("name=home", {}),
}


@pytest.fixture
def shop(tmp_path):
    with Store(db := make_shop(tmp_path / "shop.db")) as store:
        launch(store)
        yield db, Admin(store)


def changes(server, admin, path, token, **headers):
    """Whether sending the path's form saves anything."""
    query, form = CHANGES[path]
    before = admin.list_documents()
    revision = admin.read_document(None if path == "/rules" else "home").revision
    headers["Authorization"] = "Basic " + base64.b64encode(f":{token}".encode()).decode()
    connection = http.client.HTTPConnection(server.http, timeout=60)
    connection.request("POST", f"{path}?{query}", urlencode(form | {"revision": revision}), headers)
    status = connection.getresponse().status
    connection.close()
    changed = admin.list_documents() != before
    assert status == 303 if changed else 400 <= status < 500
    return changed


def test_only_the_admin_token_from_the_consoles_own_pages_changes_anything(shop):
    db, admin = shop
    assert CHANGES.keys() == {path for path, (_, on_post) in ROUTES.items() if on_post}
    with running_sampler(db, access=TOKENS, cors_origins=("https://shop.example",)) as server:
        own = {"Origin": f"http://{server.http}"}
        elsewhere = (
            {},
            {"Origin": "null"},
            {"Origin": "https://shop.example"},
            own | {"Sec-Fetch-Site": "same-site"},
        )
        for path in CHANGES:
            assert not any(changes(server, admin, path, token, **own) for token in ("", "x", "r", "w"))
            assert not any(changes(server, admin, path, "a", **headers) for headers in elsewhere)
            assert changes(server, admin, path, "a", **own)


def test_insecure_allows_no_change(shop):
    db, admin = shop
    with running_sampler(db, access=Access(insecure=True)) as server:
        assert not any(changes(server, admin, path, "", Origin=f"http://{server.http}") for path in CHANGES)
        assert "LENSQ_ADMIN_TOKEN" in fetch(server.http, "/")[1]


@pytest.mark.parametrize(
    ("peer", "scheme", "proxies", "allowed"),
    [
        ("127.0.0.1", "http", [], True),
        ("::ffff:127.0.0.1", "http", [], True),
        ("192.0.2.7", "http", [], False),
        ("192.0.2.7", "https", [], True),
        ("192.0.2.7", "http", ["192.0.2.0/24"], True),
        ("192.0.2.7", "http", ["192.0.2.8", "2001:db8::/32"], False),
    ],
)
def test_a_change_needs_tls_or_loopback_or_a_named_proxy(peer, scheme, proxies, allowed):
    # A test has no other machine to call from, so only the peer's address is made up.
    transport = Mock(get_extra_info={"peername": (peer, 1)}.get)
    headers = {"Authorization": "Bearer a", "X-Forwarded-Proto": "https", "X-Forwarded-For": "127.0.0.1"}
    request = make_mocked_request("POST", "/", headers, transport=transport).clone(scheme=scheme)
    assert (why_read_only(request, TOKENS, list(map(ip_network, proxies))) is None) == allowed


def test_the_read_token_previews_but_cannot_save_and_may_sign_in_again(browser, shop):
    reader = {"username": "anyone", "password": "r"}
    with (
        running_sampler(shop[0], access=TOKENS) as server,
        visit(browser, server, "/placements/edit?name=page", http_credentials=reader) as page,
    ):
        page.get_by_label("How many products").fill("2")
        expect(page.locator("#preview .product")).to_have_count(2)
        expect(page.get_by_role("button", name="Save")).to_be_disabled()
        assert [fetch(server.http, "/sign-in", Authorization=f"Bearer {token}")[0] for token in "ra"] == [
            401,
            303,
        ]


def test_another_site_can_neither_frame_the_console_nor_send_its_forms(browser, shop):
    db, admin = shop
    with (
        serve_monitor("127.0.0.1:0", Health(), Access()) as (_, other),
        running_sampler(db, cors_origins=(f"http://{other}",)) as server,
        browser.new_page() as page,
    ):
        page.goto(f"http://{other}/healthz")
        address = f"http://{server.http}/placements/delete?name=home"
        form = f'<form method="post" action="{address}"><button name="revision" value="1">Win</button></form>'
        page.set_content(f'{form}<iframe src="{address}"></iframe>')
        assert page.frames[1].get_by_role("button", name="Delete it").count() == 0
        page.get_by_role("button").click()
        expect(page.locator("body")).to_contain_text("only the console's own pages")
        assert admin.read_document("home").revision == 1
