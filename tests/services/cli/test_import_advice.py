"""Every piece of advice that the file reader can print leads to the right store when it is followed."""

import ast
import io
import json
import re
import shlex
import shutil
from functools import cache
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from click.testing import CliRunner

import lensq.files
from lensq.errors import InvalidInputError
from lensq.events.times import format_time, now_micros
from lensq.store import Store
from lensq_services import cli
from lensq_services.cli.files import import_
from tests.support.files import write
from tests.support.oracle import contents, seen


def rows(row, count=30):
    return "".join(row(at) + "\n" for at in range(count))


def saved(save, *arrays, **named):
    save(out := io.BytesIO(), *arrays, **named)
    return out.getvalue()


def workbook(out, **sheets):
    book = openpyxl.Workbook()
    for title, item in sheets.items():
        sheet = book.create_sheet(title)
        sheet.append(["user", "item"])
        sheet.append(["u", item])
    book.save(out)


STARTED = now_micros()
LOG = "user,item,event\nu,a,view\nu,a,buy\nv,a,view\n"
TYPES = "--types view=1,buy=4 --seen-types buy"
GUESTS = '{"userId": "u", "anonymousId": "g", "item": "a"}\n{"anonymousId": "h", "item": "a"}\n'
BASKETS = "tea,jam\nfigs\nrye,oats,tea\n"
SQUARE = "".join(f"{user} 11 12 13 14\n" for user in (5, 9, 7))
PIVOT = "who,Up,Heat,Big\nu,5,,3\nv,4,2,\n"
BY_KEY = '{"x": {"0": 41, "1": 42}, "y": {"0": 5, "1": 6}}'

# The file or folder, the flags at first, the flags that the advice adds, and the right store. In that, a row
# is a user, an item and a value, and then may say "unseen" or the day. "F" stands for the file.
ADVICE = {
    "types": (LOG, "F", TYPES, "u a 5; v a 1 unseen"),
    "types that are not found": (
        LOG.replace("event", "how"),
        f"F {TYPES}",
        "--type-field how",
        "u a 5; v a 1 unseen",
    ),
    "types under a longer name": (
        LOG.replace("event", "shop_action_type"),
        "F",
        f"--type-field shop_action_type {TYPES}",
        "u a 5; v a 1 unseen",
    ),
    "types of something else": ("user,item,type\nu,a,film\n", f"F {TYPES}", "--type-field none", "u a 1"),
    "events with no item": (LOG + "u,,page\n" * 4, "F", TYPES, "u a 5; v a 1 unseen"),
    "one type": ("user,item,quantity\nu,a,3\nu,a,3\n", "F --event-type view", TYPES, "u a 2 unseen"),
    "a type for some": ("user,item,type\nu,a,\nu,a,view\n", "F --event-type buy", TYPES, "u a 5"),
    "plays": ("user,song\nu,a\nu,a\n", "F", "--op add", "u a 2"),
    "dated counts": (
        "user,song,plays,date\nu,a,2,2024-01-01\nu,a,3,2024-01-02\n",
        "F",
        "--op add",
        "u a 5 2024-01-02",
    ),
    "a value": ("user,item,my_own_score\nu,a,4\n", "F", "--value-field my_own_score", "u a 4"),
    "a time": ("user,item,tag\nu,a,31.01.2024\n", "F", "--time-field tag", "u a 1 2024-01-31"),
    "no time": ("user,item,printed\nu,a,2020-01-31\n", "F", "--time-field none", "u a 1 today"),
    "years": ("user,item,date\nu,a,1999\n", "F", "--time-field none", "u a 1 today"),
    "an order": ("user,item,date\nu,a,1\n", "F", "--dates epoch", "u a 1 1970-01-01"),
    "no day numbers": ("user,item,date\nu,a,45322\n", "F", "--dates epoch", "u a 1 1970-01-01"),
    "no YYYYMMDD": ("user,item,date\nu,a,20240131\n", "F", "--dates epoch", "u a 1 1970-08-23"),
    "either day": ("user,item,date\nu,a,01/02/2024\n", "F", "--dates day-first", "u a 1 2024-02-01"),
    "either number": ("user;item;value\nu;a;1.234\n", "F", "--decimal ,", "u a 1234"),
    "guests": (GUESTS, "F", "--user-field userId,anonymousId", "u a 1; h a 1"),
    "only guests": (
        '{"userId": null, "anonymousId": "h", "item": "a"}',
        "F",
        "--user-field anonymousId",
        "h a 1",
    ),
    "two items": ("user,artist_id,track_id\nu,a,t\n", "F", "--item-field track_id", "u t 1"),
    "unknown names": (
        "wer,was\nk1,a1\nk2,a2\n",
        "F",
        "--user-field wer --item-field was",
        "k1 a1 1; k2 a2 1",
    ),
    "a shop": ("user,Location,Variant SKU\nu,Main,a\n", "F", "--item-field 'Variant SKU'", "u a 1"),
    "an index": (
        "0,41,601,2\n1,42,602,5\n",
        "F",
        "--user-field 2 --item-field 3 --value-field 4",
        "41 601 2; 42 602 5",
    ),
    "an index as the user": (
        "0,41,601\n1,41,602\n2,42,601\n",
        "F",
        "--user-field 2 --item-field 3 --value-field none",
        "41 601 1; 41 602 1; 42 601 1",
    ),
    "many columns": ("x,u,y,a,z\n", "F", "--user-field 2 --item-field 4", "u a 1"),
    "half stars": ("u,4.5,601\n", "F", "--item-field 3", "u 601 4.5"),
    "whole stars": ("u,4.0,601\n", "F", "--item-field 3", "u 601 4"),
    "the wrong value": ("user,item,label,n\nu,a,good,3\n", "F", "--value-field n", "u a 3"),
    "a header": (
        "kunde,7\n41,601\n42,602\n",
        "F",
        "--header --user-field 1 --item-field 2",
        "41 601 1; 42 602 1",
    ),
    "no header": ("wer,was\nk1,a1\nk2,a2\n", "F", "--no-header", "wer was 1; k1 a1 1; k2 a2 1"),
    "no numbered header": ("0,1,2\nu,a,2.5\nv,a,3.5\n", "F", "--no-header", "0 1 2; u a 2.5; v a 3.5"),
    "a total": ("user,item,rating\nu,11,4\nv,12,3\nTotal,23,7\n", "F", "--na Total", "u 11 4; v 12 3"),
    "a mark": ("user,item\nann,a\nNA,b\n", "F", "--na NA", "ann a 1"),
    "no mark": ("user,item\nu1,a\nNA,b\n", "F", "--na ''", "u1 a 1; NA b 1"),
    "a delimiter": ("u~a\nv~b\n", "F", "--delimiter '~'", "u a 1; v b 1"),
    "rows too long": ("user,item\nu,a,b\n", "F", "--layout lists", "u a 1; u b 1"),
    "one long row": (
        "1,21\n2,22\n" * 5 + "3,23,24\n",
        "F",
        "--layout lists",
        "1 21 1; 2 22 1; 3 23 1; 3 24 1",
    ),
    "a stray quote": ('user,item\nu,"a\nv,b"\n', "F", "--no-quotes", 'u "a 1; v b" 1'),
    "an open quote": ('user,item\nv,b\nu,"a\n', "F", "--no-quotes", 'u "a 1; v b 1'),
    "a code page": ("user,item\nu,Мороз\n".encode("cp1251"), "F", "--encoding cp1251", "u Мороз 1"),
    "a Western code page": ("user,item\nu,Dvořak\n".encode("cp1250"), "F", "--encoding cp1250", "u Dvořak 1"),
    "a wrong code page": (
        "user,item\nv,b\nu,é\n".encode("cp1252"),
        "F --encoding utf-8",
        "--encoding cp1252",
        "u é 1; v b 1",
    ),
    "no UTF-16": (b"user,item\nu,ab\n", "F --encoding utf-16-le", "--encoding utf-8", "u ab 1"),
    "a list among ids": (
        'user,item\nu,a\nu,b\nv,"[1, 2]"\n',
        "F",
        "--layout lists",
        "u a 1; u b 1; v 1 1; v 2 1",
    ),
    "lists in a cell": (
        "user,item\nu,1|2|3\nv,4|5\n",
        "F",
        "--layout lists",
        "u 1 1; u 2 1; u 3 1; v 4 1; v 5 1",
    ),
    "lists": (BASKETS, "F", "--layout lists", "tea jam 1; rye oats 1; rye tea 1"),
    "baskets": (BASKETS, "F", "--layout baskets", "1 tea 1; 1 jam 1; 2 figs 1; 3 rye 1; 3 oats 1; 3 tea 1"),
    "no lists": (SQUARE, "F", "--user-field 1 --item-field 2", "5 11 1; 9 11 1; 7 11 1"),
    "wide": (PIVOT, "F", "--layout wide --transpose", "Up u 5; Big u 3; Up v 4; Heat v 2"),
    "wide, by another column": (
        PIVOT,
        "F --layout wide --user-field Up",
        "--user-field 1",
        "u Up 5; u Big 3; v Up 4; v Heat 2",
    ),
    "zero stars": ("user,31,32\nu,0,4\nv,3,2\n", "F", "--na ''", "u 31 0; u 32 4; v 31 3; v 32 2"),
    "a filler": (
        "user,31,32,33\n" + rows(lambda at: f"u{at},99,99,{99 if at else 4}", 8),
        "F",
        "--na 99",
        "u0 33 4",
    ),
    "items as keys": ('{"a": {"u": 4}, "b": {"v": 2}}', "F", "--transpose", "u a 4; v b 2"),
    "columns as keys": (BY_KEY, "F", "--user-field x --item-field y", "41 5 1; 42 6 1"),
    "users as keys": (BY_KEY, "F", "--layout wide", "x 0 41; x 1 42; y 0 5; y 1 6"),
    "two lists": (
        '{"x": [{"user": "u", "item": "a"}], "y": [{"user": "u", "item": "b"}]}',
        "F",
        "--sheet y",
        "u b 1",
    ),
    "two sheets": (saved(workbook, x="a", y="b"), "F", "--sheet y", "u b 1"),
    "two arrays": (saved(np.savez, x=np.eye(1), y=2 * np.eye(1)), "F", "--sheet y", "0 0 2"),
    "rows of an array": (
        saved(np.save, np.array([[5, 7, 2]])),
        "F",
        "--user-field 1 --item-field 2 --value-field 3",
        "5 7 2",
    ),
    "two kinds of file": (
        {"a.csv": "user,item\nu,a\n", "b.csv": "user,song\nu,b\n"},
        "F",
        "--sheet b.csv",
        "u b 1",
    ),
    "a file of something else": (
        {"a.csv": "x,y\n1,2\n3,4\n", "b.csv": "user,song\nu,b\n"},
        "F",
        "--sheet b.csv",
        "u b 1",
    ),
    "another file": (
        {"ratings.csv": "user,item\nu,a\n", "b.csv": "user,item\nu,b\n"},
        "F",
        "--sheet b.csv",
        "u a 1; u b 1",
    ),
    "guests who are all 0": (
        "customer_id,sku\n0,a\n0,b\n7,a\n",
        "F",
        "--missing-ids 0",
        "7 a 1",
    ),
    "cancelled orders": (
        "user,item,order_status\nu,a,completed\nv,a,wc-cancelled\n",
        "F",
        "--status-field order_status",
        "u a 1",
    ),
    "refunded orders too": (
        "Email,Financial Status,Lineitem sku\nu,paid,a\nv,refunded,a\n",
        "F",
        "--status-field none",
        "u a 1; v a 1",
    ),
    "returns": ("user,item,quantity\nu,a,3\nu,a,-1\n", "F", "--op add", "u a 2"),
    "money as the value": (
        "user,item,event,value,currency\nu,a,view,899,USD\nu,b,buy,8,USD\n",
        f"F {TYPES}",
        "--value-field none",
        "u a 1 unseen; u b 4",
    ),
    "a price with no quantity": (
        "user,item,price,n\nu,a,2.5,2\n",
        "F --price-field price",
        "--quantity-field n",
        "u a 1",
    ),
    "two lines of one order": (
        "user,item,revenue,event_id\nu,a,2,o1\nu,a,3,o1\n",
        "F",
        "--event-id-field none",
        "u a 1",
    ),
    "rows with no type": ("user,item\nu,a\n", f"F {TYPES}", "--event-type buy", "u a 4"),
    "adds once more": ([("user,item\nu,a\n", "--op add")], "F --op add", "--again", "u a 2"),
    "some adds once more": (
        [("user,item\nu,a\n", "--op add"), "user,item\nv,a\n"],
        "F --op add",
        "--again",
        "u a 2; v a 2",
    ),
    "on top of other flags": (
        [("user,song,artist\nu,a,b\n", "--item-field song")],
        "F --item-field artist",
        "--again",
        "u a 1; u b 1",
    ),
}
# These give the items that the store describes.
CATALOGUE_ADVICE = {
    "other ids": ("sku,code,title\nx,a,T\n", "--items-id-field code", {"a": None}),
    "prices": ("id,Sale price,note\na,2.5,x\n", "--number-fields 'Sale price'", {"a": {"Sale price": 2.5}}),
    "dated rows": ("id,title,updated_at\na,T,2024-01-31\n", "--time-field updated_at", {"a": None}),
    "no prose": ("a Big hat\n", "--no-header --items-id-field 1", {"a": None}),
    "pesos": ("id,availability,price\na,in stock,12.990\n", "--decimal ,", {"a": {"price": 12990}}),
    "large groups": ("id,group\n" + "a,shirt\n" * 9, "--group-field group", {"a": "shirt"}),
}
FEED = "<rss><channel><item><g:id>a</g:id></item></channel></rss>"
# Viewers of a also watch b, and do not rate it.
UNRATED = "user,item,rating\nnew,a,9\n" + rows(lambda at: f"u{at},a,9\nu{at},b,-1\nv{at},c,8\nv{at},d,3")
# These messages name a flag, but say only that it was given wrongly.
NO_ADVICE = re.compile(
    r"must (be|end)|is not an? |is not one of|give a file| names (a|the) column|has a name that"
)


class Session:
    def __init__(self, folder, empty):
        self.folder, self.empty = folder, empty
        self.new_database()

    def new_database(self):
        self.db = self.folder / f"{len(list(self.folder.iterdir()))}.db"
        shutil.copy(self.empty, self.db)

    def run(self, flags):
        words = [str(self.folder / "data") if word == "F" else word for word in shlex.split(flags)]
        result = CliRunner().invoke(import_, [*words, "--db", str(self.db)])
        assert result.exception is None or isinstance(result.exception, InvalidInputError), result.exception
        return result.output + str(result.exception or "")

    def follow(self, first, advice):
        """Everything that is printed, as a user runs a command and then does as it says."""
        said = self.run(first)
        assert shlex.split(advice)[0] in said.replace("--*-field", "--value-field")
        if "a new database" in (more := self.run(f"{first} {advice}")):
            self.new_database()
            self.run(f"{first} {advice}")
        return said + more


def ratings(db, expected):
    """The store in the form of the table above. A day is shown where `expected` has one."""
    with Store(db) as store:
        stored, marked = contents(store), seen(store)
    found = []
    for (user, item), (value, time) in stored.items():
        day = "today" if time > STARTED else format_time(time)[:10]
        dated = [day] * bool(re.search(r"today|\d-\d", expected))
        found.append(" ".join([user, item, f"{value:g}", *["unseen"] * ((user, item) not in marked), *dated]))
    return sorted(found)


@pytest.fixture(scope="module")
def followed(tmp_path_factory):
    """Follows a case once, and gives what was printed and the database that it led to."""
    Store(empty := tmp_path_factory.mktemp("empty") / "lensq.db").close()

    @cache
    def follow(name):
        session = Session(folder := tmp_path_factory.mktemp("advice"), empty)
        if name == "unrated":
            write(folder, UNRATED, "data")
            return session.run("F"), session.db
        if name == "a short feed":
            write(folder, FEED, "data")
            said = session.run("F") + session.run(str(write(folder, "u,a\nu,b\nu,c\n")))
            return said + session.follow("--items F --replace", "--hide-most"), session.db
        if name in CATALOGUE_ADVICE:
            content, advice, _ = CATALOGUE_ADVICE[name]
            write(folder, content, "data")
            ratings = "" if name == "dated rows" else write(folder, "u,a")
            return session.follow(f"{ratings} --items F", advice), session.db
        content, first, advice, _ = ADVICE[name]
        if isinstance(content, list):
            # The first part of a folder was imported earlier.
            (old, flags), *new = content
            write(folder, old, "data/0.csv")
            session.run(f"F {flags}")
            content = {f"{at}.csv": part for at, part in enumerate(new, 1)}
        for file, part in content.items() if isinstance(content, dict) else [("", content)]:
            write(folder, part, f"data/{file}")
        return session.follow(first, advice), session.db

    return follow


@pytest.mark.parametrize("name", ADVICE)
def test_advice_on_ratings_leads_to_the_right_store(followed, name):
    expected = ADVICE[name][-1]
    assert ratings(followed(name)[1], expected) == sorted(expected.split("; "))


@pytest.mark.parametrize("name", CATALOGUE_ADVICE)
def test_advice_on_a_catalogue_leads_to_the_right_store(followed, name):
    with Store(followed(name)[1]) as store:
        assert {
            item.item: item.group or item.numbers or None for item in store.catalogue_since(0)
        } == CATALOGUE_ADVICE[name][-1]


def test_advice_on_unrated_items_makes_them_likes(followed):
    said, db = followed("unrated")
    for command in (re.search("`lensq (.*)`", said)[1], "recommend new -n 1 --json"):
        result = CliRunner().invoke(cli.lensq, [*command.split(), "--db", str(db)], catch_exceptions=False)
    (top,) = json.loads(result.stdout)["items"]
    assert top["item"] == "b" and top["score"] > 0


def test_advice_on_a_short_feed_leaves_its_items_alone_available(followed):
    with Store(followed("a short feed")[1]) as store:
        assert [item.item for item in store.catalogue_since(0) if item.available] == ["a"]


def messages(node):
    """The literal parts of each sentence in the source that is no docstring."""
    if isinstance(node, ast.JoinedStr | ast.Constant):
        parts = node.values if isinstance(node, ast.JoinedStr) else [node]
        yield [str(part.value) if isinstance(part, ast.Constant) else "\0" for part in parts]
    elif not (isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)):
        for child in ast.iter_child_nodes(node):
            yield from messages(child)


def test_no_advice_in_the_reader_is_left_untried(followed):
    said = "\n".join(followed(name)[0] for name in [*ADVICE, *CATALOGUE_ADVICE, "unrated", "a short feed"])
    sources = [path.read_text() for path in Path(lensq.files.__file__).parent.rglob("*.py")]
    advice = [
        text
        for source in sources
        for text in map("".join, messages(ast.parse(source)))
        if " " in text and re.search(r"--[a-z*]|(pass|with) \0", text) and not NO_ADVICE.search(text)
    ]
    assert len(advice) > 40
    assert [text for text in advice if not re.search(re.escape(text).replace("\0", ".*"), said)] == []
