"""Making and changing placements and rules, in headless Chromium."""

import tomllib

import pytest
from playwright.sync_api import expect

from lensq import Client
from tests.support.browser import visit

COMMENTED = """\
# For the spring campaign.
count = 4  # one line on a phone

# Asked for by the buyers.
[[rules]]
name = "Sold out"
never.ranges.stock.max = 0  # untracked stock passes
"""


@pytest.fixture
def client(server):
    with Client(server.address, timeout=60) as opened:
        opened.save_document("home", COMMENTED)
        yield opened


def press(page, name, within=None):
    """Press one of the editor's buttons, and wait for the form to be drawn again."""
    old = page.locator("#editor").element_handle()
    (within or page).get_by_role("button", name=name, exact=True).click()
    old.wait_for_element_state("hidden")


def save(page, revision):
    page.get_by_role("button", name="Save", exact=True).click()
    expect(page.get_by_role("status")).to_contain_text(f"Saved as revision {revision}.")


def pick(field, words, option):
    field.fill(words)
    field.page.get_by_role("option", name=option).first.click()


def previewed(page):
    return page.locator("#preview bdi")


def test_a_placement_with_a_pin_is_made_by_keyboard_and_previewed_before_it_is_saved(browser, server, client):
    with visit(browser, server, "/placements") as page:
        page.get_by_role("link", name="New placement").press("Enter")
        page.get_by_label("Name", exact=True).fill("for you/é")
        page.get_by_label("How many products").fill("3")
        page.get_by_role("button", name="Pin", exact=True).press("Enter")
        expect(page.get_by_label("Name of the rule")).to_be_focused()
        expect(page.locator(".rule .fault")).to_have_text("Choose the product to pin.")

        page.keyboard.press("Tab")
        page.keyboard.type("item 17")
        expect(page.get_by_role("listbox").get_by_role("option")).to_have_text(
            ["Item 17 i17"], use_inner_text=True
        )
        page.keyboard.press("ArrowDown")
        page.keyboard.press("Enter")
        page.get_by_label("Customer's id").fill("u1")
        expect(page.locator("#preview .product").first).to_have_text(
            "Item 17 17.00 pinned", use_inner_text=True
        )
        expect(page.locator("#preview img")).to_have_count(3)
        expect(page.locator(".rule .fault")).to_have_count(0)
        assert "for you/é" not in [each.name for each in client.list_documents()]

        expect(page.locator("#preview")).not_to_have_attribute("aria-busy", "true")
        shown = previewed(page).all_inner_texts()
        save(page, 1)
        assert [each.title for each in client.recommend("u1", placement="for you/é").items] == shown
        page.go_back()
        expect(page.get_by_role("heading", name="Placements")).to_be_visible()


def test_a_promotion_is_previewed_on_its_day_and_the_files_comments_survive(browser, server, client):
    with visit(browser, server, "/placements/edit?name=home", timezone_id="Europe/Berlin") as page:
        press(page, "Only show")
        rule = page.get_by_role("group", name="Only show", exact=True)
        pick(rule.get_by_label("With one of these tags"), "od", "odd")
        rule.get_by_text("When it applies").click()
        start = rule.get_by_role("group", name="From").get_by_label("Date and time")
        start.press_sequentially("01052099")
        page.get_by_role("button", name="Save").click()
        expect(start).to_be_focused()
        for name, time in (("From", "2099-01-05T00:00"), ("Until", "2099-07-01T00:00")):
            rule.get_by_role("group", name=name).get_by_label("Date and time").fill(time)
        expect(rule.locator(".badge")).to_have_text("coming")

        trial = page.locator("#trial")
        pick(trial.get_by_label("Why is this product not there?"), "i4", "Item 4")
        trial.get_by_label("Date and time").fill("2099-01-05T00:00")
        expect(rule.locator(".badge")).to_have_text("active")
        expect(page.locator(".why")).to_contain_text("Only show")
        assert all(int(title.split()[1]) % 2 for title in previewed(page).all_inner_texts())
        trial.get_by_label("Date and time").fill("2099-07-01T00:00")
        expect(rule.locator(".badge")).to_have_text("over")

        page.get_by_label("How many products").fill("5")
        save(page, 2)
        text = client.read_document("home").text
        assert text.startswith(COMMENTED.replace("= 4", "= 5"))
        assert "2099-01-05T00:00:00+01:00" in text and "2099-07-01T00:00:00+02:00" in text
        page.goto("/placements")
        expect(page.get_by_role("row", name="home")).to_contain_text(
            "coming from Jan 5, 2099, 12:00 AM GMT+1"
        )


def test_a_mistake_is_shown_at_its_field_and_nothing_typed_is_lost(browser, server, client):
    with visit(browser, server, "/placements/edit") as page:
        count = page.get_by_label("How many products")
        page.get_by_label("Heading").fill("Just for you")
        count.fill("six")
        page.get_by_role("button", name="Save").click()
        expect(page.locator("#name-fault")).to_contain_text("Give the placement a name")
        page.get_by_label("Name", exact=True).fill("home")
        page.get_by_role("button", name="Save").click()
        expect(count).to_be_focused()
        expect(count).to_have_value("six")
        expect(count).to_have_accessible_description("Count must be a whole number, not 'six'.")

        count.fill("6")
        expect(count).to_have_attribute("aria-invalid", "false")
        page.get_by_role("button", name="Save").click()
        expect(page.locator("#name-fault")).to_have_text("Another placement has this name.")
        expect(page.get_by_label("Heading")).to_have_value("Just for you")
        assert client.read_document("home").text == COMMENTED

        page.get_by_label("Name", exact=True).fill("other")
        server.stop.set()
        server.outcome.result()
        page.get_by_role("button", name="Save").click()
        expect(page.locator("#offline")).to_be_visible()
        expect(page.get_by_label("Name", exact=True)).to_have_value("other")


def test_a_refused_form_and_a_time_too_fine_for_its_field_lose_nothing(browser, server, client):
    text = COMMENTED + "until = 2099-01-05T10:30:15.123456+01:00\n"
    client.save_document("home", text)
    with visit(browser, server, "/placements/edit?name=home") as page:
        page.get_by_label("Heading").fill("x" * 2_100_000)
        page.get_by_role("button", name="Save").click()
        expect(page.locator("#offline")).to_be_visible()
        page.get_by_label("Heading").fill("")
        save(page, 3)
        assert client.read_document("home").text == text


def test_the_toml_and_the_form_are_one_draft(browser, server, client):
    with visit(browser, server, "/placements/edit?name=home") as page:
        page.get_by_label("Heading").fill("Spring")
        press(page, "TOML")
        text = page.get_by_label("The file, as TOML")
        written = text.input_value()
        assert tomllib.loads(written) == tomllib.loads(COMMENTED) | {"title": "Spring"}

        text.fill(written + "[[rules]\n")
        expect(page.locator("#findings")).to_contain_text(f"Line {written.count(chr(10)) + 1}:")
        press(page, "Form")
        expect(text).to_have_value(written + "[[rules]\n")
        text.fill("seed = 7\n" + written + '[[rules]]\nname = "Typo"\nnever.tags = ["knifes"]\n')
        press(page, "Form")
        expect(page.get_by_role("group", name="Typo").locator(".notice")).to_contain_text("knifes")

        press(page, "Move up Typo")
        page.get_by_role("group", name="Sold out").evaluate("rule => rule.open = true")
        press(page, "Remove Sold out")
        save(page, 2)
        rules = [{"name": "Typo", "never": {"tags": ["knifes"]}}]
        saved = tomllib.loads(client.read_document("home").text)
        assert saved == {"seed": 7, "count": 4, "title": "Spring", "rules": rules}


def test_two_people_do_not_overwrite_each_other_and_a_revision_comes_back(browser, server, client):
    with visit(browser, server, "/placements/edit?name=home") as page:
        page.get_by_label("Heading").fill("Mine")
        theirs = COMMENTED.replace("= 4", "= 9")
        client.save_document("home", theirs)
        page.get_by_role("button", name="Save").click()
        expect(page.locator("#conflict ins")).to_contain_text("count = 9")
        expect(page.get_by_label("Heading")).to_have_value("Mine")
        assert client.read_document("home").text == theirs

        press(page, "I have seen them, so let me save")
        save(page, 3)
        page.get_by_role("link", name="Revisions").click()
        client.save_document("home", "count = 1")
        page.get_by_role("button", name="Restore revision 2").click()
        expect(page.get_by_role("alert")).to_contain_text("someone has saved it")
        page.goto("/revisions?name=home")
        page.get_by_role("button", name="Restore revision 2").click()
        expect(page.get_by_label("How many products")).to_have_value("9")
        assert client.read_document("home").text == theirs


def test_deleting_asks_first_and_can_be_undone(browser, server, client):
    with visit(browser, server, "/placements/edit?name=home") as page:
        page.get_by_role("link", name="Delete").click()
        page.get_by_role("link", name="Cancel").click()
        page.get_by_role("link", name="Delete").click()
        assert client.read_document("home").text == COMMENTED
        page.get_by_role("button", name="Delete it").click()
        expect(page.get_by_role("status")).to_contain_text("home is deleted")
        assert [each.name for each in client.list_documents()] == [None, "page"]

        page.get_by_role("link", name="You can restore").click()
        page.get_by_role("button", name="Restore revision 1").click()
        expect(page.get_by_role("status")).to_contain_text("Saved")
        assert client.read_document("home").text == COMMENTED


def test_a_shop_rule_holds_in_every_answer_and_shows_on_the_items_page(browser, server, client):
    best = client.recommend("u1", 1).items[0]
    with visit(browser, server, "/rules") as page:
        page.get_by_label("Customer's id").fill("u1")
        expect(previewed(page).first).to_have_text(best.title)
        press(page, "Never show")
        page.get_by_label("Name of the rule").fill("Recalled")
        pick(page.get_by_label("These products", exact=True), best.item, best.title)
        expect(previewed(page).first).not_to_have_text(best.title)
        save(page, 1)
        assert best.item not in [each.item for each in client.recommend("u1", 30).items]

        page.get_by_role("link", name="Catalogue").click()
        page.get_by_role("searchbox").fill("no such thing")
        page.keyboard.press("Enter")
        expect(page.locator("main")).to_contain_text("No product has all of those words")
        page.get_by_role("searchbox").fill(best.item)
        page.keyboard.press("Enter")
        page.get_by_role("link", name=best.title, exact=True).click()
        expect(page.locator("#rules")).to_contain_text("Shop rules: Recalled")
        for title, goal in (("Alternatives", "similar"), ("Goes with it", "together")):
            titles = [each.title for each in client.recommend(count=8, about=[best.item], goal=goal).items]
            expect(page.locator("section", has_text=title).locator("bdi")).to_have_text(titles)
