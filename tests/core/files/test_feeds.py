import gzip
import tracemalloc

import pytest

from lensq import limits
from lensq.errors import InvalidInputError
from lensq.events.fields import Fields
from lensq.files import byte_stream, read_batches
from tests.support.files import catalogue, read, warnings, write

GOOGLE = 'xmlns:g="http://base.google.com/ns/1.0"'
SHIPPING = "<g:shipping><g:country>DE</g:country><g:price>4.90 EUR</g:price></g:shipping>"
TENT = f"""{SHIPPING}<g:id>tent-2</g:id><title><![CDATA[Tält & pegs]]></title>
<g:price>1,299.00 EUR</g:price><g:sale_price>999.50 EUR</g:sale_price>
<g:availability>preorder</g:availability><g:item_group_id>tent</g:item_group_id>
<g:image_link>https://shop.example/t.jpg</g:image_link><g:brand>Fjell, Inc.</g:brand>
<g:product_type>Camping &gt; Tents</g:product_type>"""
STOVE = """<g:id>007</g:id><g:title>Stove</g:title><g:price>45.00 EUR</g:price>
<g:availability>out_of_stock</g:availability>"""
LINK = "https://shop.example/t?a=1&amp;b=2"
NAMES = "id,title,price,sale_price,availability,item_group_id,link,image_link,brand,product_type"
ROWS = (
    'tent-2,Tält & pegs,"1,299.00 EUR",999.50 EUR,available for order,tent,https://shop.example/t?a=1&b=2,'
    'https://shop.example/t.jpg,"Fjell, Inc.",Camping > Tents\n007,Stove,45.00 EUR,,out of stock,,,,,\n'
)


def rss(*items, head='<?xml version="1.0"?>'):
    products = "".join(f"<item>{item}</item>\n" for item in items)
    return f"{head}\n<rss {GOOGLE}><channel><title>Shop</title>\n{products}</channel></rss>"


def product(**fields):
    return "<g:id>a</g:id>" + "".join(f"<g:{name}>{text}</g:{name}>" for name, text in fields.items())


RSS = rss(f"{TENT}<link>{LINK}</link>", STOVE)
FORMS = {
    "RSS": RSS,
    "RSS under blank lines, in one line": "\n\n" + RSS.replace("\n", ""),
    "RSS with another prefix": RSS.replace("g:", "ns0:").replace("xmlns:g", "xmlns:ns0"),
    "RSS in Latin-1": RSS.replace('"1.0"?', '"1.0" encoding="ISO-8859-1"?').encode("latin-1"),
    "RSS in UTF-16": RSS.encode("utf-16"),
    "RSS with gzip": gzip.compress(RSS.encode()),
    "Atom": f"""<feed xmlns="http://www.w3.org/2005/Atom" {GOOGLE}><id>urn:shop</id>
        <entry><id>urn:1</id><link rel="edit" href="/edit"/><link href="{LINK}"/>{TENT}</entry>
        <entry>{STOVE}</entry></feed>""",
    "Facebook's template": f"# Required | The id; unique,# Required | The title\n{NAMES}\n{ROWS}",
    "a space that does not break": f"{NAMES}\n{ROWS}".replace("Fjell, ", "Fjell,\u00a0"),
    "names with spaces": f"{NAMES.replace('_', ' ').title()}\n{ROWS}",
    "names with a prefix": f"g:{NAMES.replace(',', ',g:')}\n{ROWS}",
}


@pytest.mark.parametrize("form", FORMS)
def test_a_feed_needs_no_flag(tmp_path, monkeypatch, form):
    monkeypatch.setattr(byte_stream, "BLOCK_BYTES", 97)
    events, report = catalogue(write(tmp_path, FORMS[form]))
    tent, stove = events["tent-2"], events["007"]
    assert (tent.title, tent.numbers) == ("Tält & pegs", {"price": 1299, "sale_price": 999.5})
    assert tent.texts == {"url": "https://shop.example/t?a=1&b=2", "image": "https://shop.example/t.jpg"}
    assert tent.tags == ("brand:Fjell, Inc.", "category:Camping", "category:Camping > Tents")
    assert (tent.available, tent.group, tent.hidden) == (True, "tent", None)
    assert (stove.title, stove.numbers, stove.available, stove.group) == ("Stove", {"price": 45}, False, None)
    assert (report.rows, report.rejected, report.bad_cells, warnings(report)) == (2, 0, 0, "")


@pytest.mark.parametrize(
    ("fields", "available"),
    [
        ({"availability": "backorder"}, True),
        ({"availability": "In Stock"}, True),
        ({"availability": "https://schema.org/SoldOut"}, False),
        ({"availability": "discontinued"}, False),
        ({"availability": "in stock", "status": "archived"}, False),
        ({"availability": "auf Anfrage"}, None),
    ],
)
def test_availability(tmp_path, fields, available):
    events, report = catalogue(write(tmp_path, rss(product(**fields))))
    assert (events["a"].available, report.bad_cells) == (available, available is None)


@pytest.mark.parametrize(
    ("price", "period", "numbers"),
    [
        ("5 USD", "2020-01-01T00:00-0800/2999-01-01T00:00-0800", {"sale_price": 5}),
        ("5 USD", "2020-01-01T00:00Z/2020-02-01T00:00Z", {"sale_price": None}),
        ("5 USD", "2998-01-01 / 2999-01-01", {"sale_price": None}),
        ("5 USD", "soon", None),
        ("0.00 USD", "", {"sale_price": None}),
        (" USD", "", None),
    ],
)
def test_a_sale_price_holds_only_during_its_sale(tmp_path, price, period, numbers):
    events, report = catalogue(
        write(tmp_path, rss(product(sale_price=price, sale_price_effective_date=period)))
    )
    assert (events["a"].numbers, report.bad_cells) == (numbers, period == "soon")


def test_flags_add_to_a_feed_and_reach_elements_that_come_late(tmp_path):
    last = product(color="red", custom_label_0="7", brand="Fjell", item_group_id="g")
    types = "<g:product_type>A</g:product_type><g:product_type>B</g:product_type>"
    path = write(tmp_path, rss(*(f"<g:id>{at}</g:id>" for at in range(1100)), last + types))
    fields = Fields(numbers="custom_label_0", texts="brand", group="none")
    event = catalogue(path, fields, prefixed_tags="color")[0]["a"]
    assert event.tags == ("color:red", "brand:Fjell", "category:A", "category:B")
    assert (event.numbers, event.texts, event.group) == ({"custom_label_0": 7}, {"brand": "Fjell"}, None)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("<!DOCTYPE html>\n<html><body>Log in, please</body></html>", "is an HTML page"),
        ("<br />\n<b>Warning</b>: no memory\n" + RSS, "is an HTML page"),
        ("Notice: undefined index\n" + RSS, "line 1 is not well-formed XML"),
        ("<products>\n<product id='1'/>\n</products>", "is XML with the root <products>"),
        (rss("<title>News</title><link>https://blog.example</link>"), "is an RSS feed with no products"),
        (rss(), "is an RSS feed with no products"),
        (RSS[:-30], "the file ends too soon"),
        (rss(STOVE, product(title="A & B")), "line 5 is not well-formed XML"),
        (rss(product(title="&e;"), head='<!DOCTYPE rss [<!ENTITY e "text">]>'), "the document type 'rss'"),
        (rss(product(title="&e;"), head='<!DOCTYPE rss SYSTEM "other.dtd">'), "the document type 'rss'"),
        (rss("<a>" * 40 + "</a>" * 40), "nests deeper"),
        ("%PDF-1.7\n1 0 obj\n", "is a PDF"),
    ],
)
def test_what_is_no_product_feed_is_refused_by_name(tmp_path, content, cause):
    with pytest.raises(InvalidInputError, match=cause):
        catalogue(write(tmp_path, content))


def test_a_feed_is_no_file_of_ratings_but_a_header_may_have_angle_brackets(tmp_path):
    with pytest.raises(InvalidInputError, match="a catalogue needs --items"):
        list(read_batches(write(tmp_path, RSS)))
    assert read(write(tmp_path, "<USER>,<ITEM>\nu,a\n"))[0][0][:2] == ("u", "a")


def test_an_endless_element_is_refused_before_it_is_held(tmp_path):
    path = write(tmp_path, gzip.compress(rss(product(title="x" * 20 * limits.RECORD_BYTES)).encode(), 1))
    tracemalloc.start()
    with pytest.raises(InvalidInputError, match="longer than the limit"):
        catalogue(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 15 * limits.RECORD_BYTES
