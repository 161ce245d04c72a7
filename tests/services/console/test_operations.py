"""The operator's page, the customers' page and a running experiment, in headless Chromium."""

import json

import numpy as np
import pytest
from playwright.sync_api import expect

from lensq.client import Client
from lensq.decoding.decoder import Decoder
from lensq.events.times import now_micros
from lensq.experiments.reporting import report
from lensq.fitting import refit
from lensq.placements.saving import save_placement
from lensq.store import Store
from lensq_services.access import Access
from lensq_services.monitor import serve_monitor
from lensq_services.reasons import in_words
from lensq_stream.health import Health
from tests.support.browser import MARKUP, visit
from tests.support.experiments import HOME, START, launch, showing
from tests.support.serving import ITEMS, fetch, make_shop, metric, running_sampler


def show(page, user):
    page.get_by_label("Customer's id").fill(user)
    with page.expect_navigation():
        page.get_by_role("button", name="Show").click()


def figure(page, name):
    return page.locator("#figures > div", has=page.get_by_text(name, exact=True))


def test_a_signed_in_visitor_sees_a_users_history_beside_their_answer(browser, tmp_path):
    with running_sampler(make_shop(tmp_path / "shop.db"), access=Access(read_token="secret")) as server:
        assert fetch(server.http, "/?user=u1")[0] == 401
        with Client(server.address, token="secret") as client:
            ratings, answer, spectrum = (
                client.ratings("u1"),
                client.recommend("u1", 8, explain=2),
                client.spectrum(),
            )

        signed_in = {"username": "anyone", "password": "secret"}
        with visit(browser, server, "/operations", http_credentials=signed_in) as page:
            expect(page.locator("#spectrum rect")).to_have_count(len(spectrum.singular_values))
            page.goto("/?user=u1")

            expect(page.locator("#history td:first-child")).to_have_text([rating.title for rating in ratings])
            expect(page.locator("#recommendations bdi")).to_have_text([item.title for item in answer.items])
            expect(page.locator("#recommendations small")).to_contain_text(
                [in_words(item.reasons[0]) for item in answer.items]
            )
            history, items = (page.locator(name).bounding_box() for name in ("#history", "#recommendations"))
            assert history["y"] == items["y"]
            assert history["x"] + history["width"] < items["x"]


def test_the_page_follows_the_store_from_empty(browser, tmp_path):
    db = tmp_path / "new.db"
    with running_sampler(db) as server, Store(db) as store, visit(browser, server, "/operations") as page:
        expect(figure(page, "Description")).to_contain_text("no refit yet")
        expect(figure(page, "Kafka lag")).to_contain_text("no agent has reported")

        make_shop(db)
        refit(store)
        with store.write() as transaction:
            transaction.set_setting(
                "lag", json.dumps({"t": {"0": [1200, now_micros() + 10**9], "1": [34, 0]}})
            )

        expect(figure(page, "Ratings")).to_contain_text("320")
        expect(figure(page, "Kafka lag")).to_contain_text("≥ 1,234no agent on 1 of 2 partitions")
        expect(page.locator("#descriptions td:first-child")).to_have_text(["v2active", "v1"])
        page.locator("#ingest polyline").wait_for(state="attached")

        server.stop.set()
        expect(page.get_by_role("alert")).to_contain_text("lensq does not answer")


def test_live_quality_and_ignored_events_show_on_the_page_and_in_the_metrics(browser, lived_in):
    with (
        running_sampler(lived_in) as server,
        Store(lived_in) as store,
        visit(browser, server, "/operations") as page,
    ):
        history = store.descriptions()[0].summary["live_history"]
        assert len(history) == 3
        for key, line, name in (
            ("ndcg", "lensq", "live_ndcg"),
            ("trending_ndcg", "trending", "trending_ndcg"),
        ):
            values = [live[key] for live in history]
            assert metric(server.http, f"lensq_{name}") == values[-1]
            expect(page.locator("#quality header")).to_contain_text(f"{line} {values[-1]:.3f}")
            heights = [-float(dot.get_attribute("cy")) for dot in page.locator(f"g.{line} circle").all()]
            assert np.corrcoef(heights, values)[0, 1] == pytest.approx(1, abs=0.01)

        expect(page.locator("#ingest header")).to_contain_text("1 late, 2 skipped")
        assert [metric(server.http, f"lensq_{kind}_events_total") for kind in ("late", "skipped")] == [1, 2]


def test_an_experiment_appears_with_its_counts_its_interval_and_its_conclusion(browser, tmp_path):
    def arrive(variant, users, buyers):
        names = [f"{variant}{store.state().showings + number}" for number in range(users)]
        bought = (
            {"user": user, "item": "x", "type": "buy", "timestamp": START + 1} for user in names[:buyers]
        )
        store.record([*(showing(user, user, ["x"], 0, variant) for user in names), *bought])

    def drawn(verdict):
        """The interval's ends and its dot, in pixels from the line at zero."""
        picture = page.get_by_role("img", name=verdict, exact=True)
        expect(picture).to_be_visible()
        boxes = (
            "svg => [...svg.querySelectorAll('line, circle')].map(e => e.getBoundingClientRect().toJSON())"
        )
        zero, bar, dot = picture.evaluate(boxes)
        return np.array([bar["left"], dot["x"] + dot["width"] / 2, bar["right"]]) - zero["x"]

    db = tmp_path / "new.db"
    with running_sampler(db) as server, Store(db) as store, visit(browser, server, "/experiments") as page:
        panel = page.locator("#experiments")
        expect(panel).to_contain_text("None is running")
        save_placement(store, MARKUP, HOME.replace("launch", "other"))
        launch(store)
        arrive("control", 50, 5), arrive("personal", 150, 18)
        page.reload()
        expect(panel).to_contain_text("more users are needed")
        low, _, high = drawn("unproven")
        assert low < 0 < high and page.locator("img").count() == 0
        expect(panel.locator("h2 .badge")).to_have_text([MARKUP, "home"])

        arrive("control", 450, 45), arrive("personal", 1350, 282)
        pixels, found = drawn("better"), report(store, "home")
        ends = np.array([getattr(found.variants[1], name) for name in ("low", "lift", "high")])
        assert pixels == pytest.approx(ends / ends[2] * pixels[2], abs=2)
        expect(panel.locator(".conclusion").last).to_have_text(found.conclusion)
        expect(panel.locator("tr").last.locator("td")).to_contain_text(
            ["personal", "1,500", "1,500", "20.0%", "20.0%", "+10.0 ("]
        )
        expect(panel.locator(".problem")).to_have_count(0)

        arrive("control", 500, 50)
        expect(panel.locator(".problem")).to_contain_text("control has 40.0% instead of 25.0%")
        assert drawn("unproven")[0] > 0


def test_a_page_of_a_named_origin_reads_but_cannot_write_and_any_other_does_neither(browser, tmp_path):
    call = """([url, body, mode]) => fetch(url, {
        method: "POST", mode, body: JSON.stringify(body), headers: {"Content-Type": "application/json"},
    }).then((response) => response.status, () => "blocked")"""
    write = {"events": [{"user": "a", "item": "b"}]}
    with (
        serve_monitor("127.0.0.1:0", Health(), Access()) as (_, shop),
        running_sampler(make_shop(tmp_path / "shop.db"), cors_origins=(f"http://{shop}",)) as server,
        browser.new_page() as page,
    ):
        url = f"http://{server.http}/lensq.v1.SamplerService"
        for origin, expected in ((shop, [200, 403]), (f"localhost:{shop.port}", ["blocked", "blocked"])):
            page.goto(f"http://{origin}/healthz")
            calls = (f"{url}/Status", {}), (f"{url}/Record", write)
            assert [page.evaluate(call, [*each, "cors"]) for each in calls] == expected
            page.evaluate(call, [f"{url}/Record", write, "no-cors"])
        assert metric(server.http, "lensq_events_total") == 320


def test_users_text_stays_text(browser, tmp_path):
    db = make_shop(tmp_path / "shop.db")
    links = {
        "url": "javascript:document.title=`run`",
        "image": "javascript:1",
        "manual": "https://a.example/b",
    }
    with Store(db) as store:
        odd = {"op": "item", "title": MARKUP, "tags": [MARKUP], "texts": links | {"note": MARKUP}}
        store.record(odd | {"item": item} for item in [*ITEMS, MARKUP])
        store.record([{"user": MARKUP, "item": "i1", "value": 5}])
        store.apply(Decoder().decode(MARKUP, [(0, 0, 0, MARKUP.encode() + b"\xff")]))
        quoted = json.dumps(MARKUP)
        rule = f"[[rules]]\nname = {quoted}\nboost = {{tags = [{quoted}], factor = 2}}"
        save_placement(store, MARKUP, f"title = {quoted}\n# </textarea>{MARKUP}\n{rule}")

    def is_text(place):
        expect(page.locator(place).first).to_contain_text(MARKUP)
        assert page.title().endswith("lensq")
        assert (page.locator("img").count(), page.locator("script").count()) == (0, 1)

    with running_sampler(db) as server, visit(browser, server, "/customers") as page:
        show(page, MARKUP)
        expect(page.get_by_label("Customer's id")).to_have_value(MARKUP)
        is_text("#history td"), is_text("#recommendations")
        page.locator("#recommendations a").first.click()
        is_text("#facts"), is_text("#rules")
        followed = page.locator("#facts a").evaluate_all("links => links.map(link => link.protocol)")
        assert followed == ["http:", "https:"]

        page.locator("#rules a").click()
        is_text("#preview"), is_text(".rule .chip")
        page.locator(".rule > summary").click()
        page.get_by_label("These products", exact=True).fill("script")
        is_text("[role=option]")
        page.get_by_role("button", name="TOML").click()
        is_text("textarea")
        for path, place in (
            ("/operations", "#dead-letters td"),
            ("/", "#by-placement"),
            ("/placements", "td"),
        ):
            page.goto(path)
            is_text(place)

        page.goto("/customers")
        show(page, "x" * 600)
        expect(page.get_by_role("alert")).to_contain_text("longer than the limit")
