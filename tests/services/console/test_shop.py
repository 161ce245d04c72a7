"""The console on the demo's shop: what it earned, its experiments, and every page for every reader."""

import tomllib

import pytest
from playwright.sync_api import expect

from lensq import Client
from lensq_services.console.app import ROUTES
from tests.support.browser import serious_faults, visit
from tests.support.serving import running_sampler


@pytest.fixture
def client(demo):
    with Client(demo.address, timeout=60) as opened:
        yield opened


def running(client):
    return next(each for each in client.list_documents() if each.experiment)


def test_the_overview_adds_up_the_reports_and_names_what_needs_attention(browser, demo, client):
    client.save_document("typo", '[[rules]]\nnever.tags = ["knifes"]')
    reports = [client.report(each.name) for each in client.list_documents()[1:]]
    with visit(browser, demo) as page:
        bars = [text.split(": ") for text in page.locator("#by-day rect title").all_text_contents()]
        days = [day for report in reports for day in report.days if day.date >= bars[0][0]]
        assert len(bars) == 14 and len(days) > 14
        for date, amount in bars:
            assert amount == f"{sum(day.revenue for day in days if day.date == date):,.2f}"
        expect(page.locator("#figures")).to_contain_text(f"{sum(day.revenue for day in days):,.2f} EUR")
        expect(page.locator("#attention")).to_contain_text("knifes")
        expect(page.locator(".conclusion")).to_have_text(client.report(running(client).name).conclusion)


def test_an_empty_shop_is_told_what_to_do(browser, tmp_path):
    advice = {
        "/": "Import your orders",
        "/placements": "Begin with one",
        "/placements/edit": "nothing to show",
        "/rules": "Add a rule",
        "/revisions": "Nothing has been saved",
        "/catalogue": "Load your product feed",
        "/catalogue/item?id=x": "has no item 'x'",
        "/customers?user=x": "Check its spelling",
        "/experiments": "You need a placement",
        "/experiments/report": "lacks its placement",
    }
    with running_sampler(tmp_path / "new.db") as server, visit(browser, server) as page:
        for path, words in advice.items():
            page.goto(path)
            expect(page.locator("main")).to_contain_text(words)


def test_an_experiment_is_started_raised_stopped_and_its_winner_kept(browser, server):
    with Client(server.address, timeout=60) as client, visit(browser, server, "/experiments") as page:
        page.get_by_role("button", name="Set it up").click()
        page.get_by_label("Share of visitors").fill("10")
        page.get_by_label("Name of another variant").fill("bargains")
        page.get_by_role("button", name="Add a variant").click()
        bargains = page.get_by_role("group", name="Variant bargains")
        bargains.get_by_label("How many products").fill("2")
        bargains.get_by_role("button", name="Only show").click()
        bargains.locator(".rule").get_by_label("Number", exact=True).fill("price")
        bargains.locator(".rule").get_by_label("At most").fill("5")
        page.locator("#trial").get_by_label("Variant").select_option(label="bargains")
        expect(page.locator("#preview .price")).to_have_count(2)
        assert client.read_document("page").experiment is None
        page.get_by_role("button", name="Save").click()

        page.get_by_role("link", name="a result so far").click()
        traffic = page.get_by_label("Share of visitors")
        expect(traffic).to_have_value("10")
        traffic.fill("150")
        traffic.press("Enter")
        expect(traffic).to_have_accessible_description("Give a share from 0 to 100.")
        expect(traffic).to_have_value("150")
        traffic.fill("50")
        traffic.press("Enter")
        page.get_by_role("link", name="Stop new").click()
        assert not client.report("page").variants[1].stopped
        page.get_by_role("button", name="Stop it").click()
        expect(page.get_by_role("status")).to_contain_text("stopped")
        assert [each.stopped for each in client.report("page").variants] == [False, True, False]
        assert tomllib.loads(client.read_document("page").text)["experiment"]["traffic"] == 0.5

        page.get_by_role("link", name="Keep bargains").click()
        expect(page.locator("main")).to_contain_text("does not show that bargains is the best")
        page.get_by_role("button", name="Keep it").click()
        expect(page.get_by_role("heading", level=1)).to_contain_text("ended")
        answer = client.recommend("u1", placement="page", fields=["price"])
        assert (
            answer.experiment is None and [each.fields["price"] <= 5 for each in answer.items] == [True] * 2
        )


def test_a_save_that_would_end_an_experiment_asks_first(browser, demo, client):
    document = running(client)
    with visit(browser, demo, f"/placements/edit?name={document.name}") as page:
        page.get_by_role("button", name="Remove the experiment").click()
        page.get_by_role("button", name="Add an experiment").wait_for()
        page.get_by_role("button", name="Save").click()
        expect(page.get_by_role("alert")).to_contain_text(f"End the experiment {document.experiment}?")
        assert running(client) == document
        page.get_by_role("button", name="Save, and end it").click()
        expect(page.get_by_role("status")).to_contain_text("Saved")
        page.get_by_role("link", name="Experiments").click()
        page.locator("#ended").get_by_role("link", name=document.experiment).click()
        expect(page.locator(".revenue .interval g")).to_have_class("worse")


@pytest.mark.parametrize(("width", "scheme"), [(1280, "light"), (360, "dark")])
def test_every_page_fits_the_screen_and_axe_finds_no_serious_fault(browser, demo, client, width, scheme):
    name, item = running(client).name, client.items(count=1).items[0].item
    variant = client.report(name).variants[1].name
    query = f"?name={name}&placement={name}&variant={variant}&id={item}"
    paths = [path + query for path in ROUTES if path != "/catalogue/suggestions"]
    paths += [f"/customers?user={client.audience(item=item, count=1).users.popitem()[0]}", "/catalogue/item"]
    screen = {"viewport": {"width": width, "height": 800}, "color_scheme": scheme}
    with visit(browser, demo, **screen) as page:
        for path in paths:
            assert page.goto(path).ok or path == paths[-1]
            page.evaluate("document.querySelectorAll('details').forEach(each => each.open = true)")
            assert page.evaluate("document.documentElement.scrollWidth") <= width, path
            assert serious_faults(page) == [], path
