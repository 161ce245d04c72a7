"""`lensq export`, for an analyst and for a person who asks for their data."""

import csv
import io
import json
import random
import re
import sqlite3
from pathlib import Path

import pyarrow.parquet as pq
import pytest

import lensq
from lensq import limits
from lensq.decoding.decoder import Decoder
from lensq.experiments.reporting import report
from tests.support.commands import run
from tests.support.experiments import START, showing
from tests.support.serving import make_shop

MANUAL = Path(__file__).parents[3] / "docs/tasks/exporting.md"
HOME = """
[experiment]
name = "launch"
outcome = ["buy"]
currency = "EUR"
rates.USD = 0.92

[experiment.variants.control]
share = 0.5

[experiment.variants.cheap]
share = 0.5
"""


def exported(db, *flags):
    done = run("export", "--db", db, *flags)
    assert done.code == 0, done.err
    return list(csv.DictReader(io.StringIO(done.out)))


def at(second, **event):
    return event | {"timestamp": START + second}


def shoppers(count, rng):
    """Guests who log in, buy before and after, reload their order's page, get refunds and are erased."""
    for number in range(count):
        guest, member = f"visit-{number}", f"user-{number}"
        variants = rng.choices(["control", "cheap"], k=2)
        yield showing(guest, f"a{number}", ["tent"], 10, variants[0])
        if rng.random() < 0.5:
            yield at(20, op="merge_user", user=guest, into=member)
            yield showing(member, f"b{number}", ["tent"], 30, variants[1])
        for order in range(rng.choice([0, 0, 1, 2])):
            line = {"user": rng.choice([guest, member]), "item": "tent", "event_id": f"o{number}-{order}"}
            line["currency"] = rng.choice([None, "EUR", "USD", "JPY", "?"])
            amount, second = rng.choice([10, 25.5, 99, "NaN"]), rng.choice([5, 40])
            yield from (
                at(second + late, **line, type="buy", revenue=amount) for late in range(rng.randint(1, 2))
            )
            if second == 40 and amount != "NaN" and line["currency"] != "JPY" and rng.random() < 0.3:
                yield at(50, **line, type="refund", revenue=-amount * rng.choice([0.5, 1]))
        yield at(45, user=guest, item="stove", type="cart", revenue=7)
        if rng.random() < 0.1:
            yield at(60, op="delete_user", user=guest)


def test_the_manuals_sql_redoes_the_report(store, db_url, monkeypatch):
    # Most showings have been dropped, as in a long experiment.
    monkeypatch.setattr(limits, "SHOWINGS", 100)
    store.set_types({"buy": 4, "cart": 1})
    lensq.save_placement(store, "home", HOME)
    events = list(shoppers(200, rng := random.Random(0)))
    rng.shuffle(events)
    for start in range(0, len(events), 300):
        store.record(events[start : start + 300])

    analyst = sqlite3.connect(":memory:")
    for table in ("showings", "outcomes"):
        rows = exported(db_url, "--what", table)
        analyst.execute(f"CREATE TABLE {table} ({', '.join(f'{name} NUMERIC' for name in rows[0])})")
        values = [[cell or None for cell in row.values()] for row in rows]
        analyst.executemany(f"INSERT INTO {table} VALUES ({', '.join('?' * len(rows[0]))})", values)
    (query,) = re.findall(r"```sql\n(.*?)```", MANUAL.read_text(), re.DOTALL)
    variants = sorted(report(store, "home").variants, key=lambda each: each.name)
    assert analyst.execute(query).fetchall() == [
        (each.name, each.users, each.converted, pytest.approx(each.revenue)) for each in variants
    ]
    assert all(each.converted > 10 and each.revenue > 1 for each in variants)
    answers = analyst.execute(
        "SELECT sum(answers) FROM showings GROUP BY variant ORDER BY variant"
    ).fetchall()
    assert answers == [(each.answers,) for each in variants]
    analyst.close()


@pytest.fixture
def shop(sqlite_store):
    sqlite_store.set_types({"view": 1, "buy": 4})
    lensq.save_placement(sqlite_store, "home", HOME)
    sqlite_store.record(
        [
            at(1, user="visit", item="=tent", type="view", context=["country:DE"]),
            showing("visit", "a1", ["=tent"], 2, "cheap"),
            at(3, op="merge_user", user="visit", into="ada"),
            at(4, user="ada", item="=tent", type="buy", revenue=20, currency="EUR", event_id="o1"),
            at(5, user="bob", item="stove", type="buy", revenue=5),
            at(6, op="delete", user="bob", item="stove"),
            showing("bob", "a2", ["stove"], 2, "control"),
            at(1, user="cy", item="stove", type="buy", revenue=9),
            showing("cy", "a3", ["stove"], 2, "control"),
            at(7, op="delete_user", user="cy"),
        ]
    )
    bad = [json.dumps({"user": user, "value": "lots"}).encode() for user in ("ada", "bob", "never-applied")]
    sqlite_store.apply(Decoder().decode("events", [(0, offset, 1, each) for offset, each in enumerate(bad)]))
    return sqlite_store.location


def test_events_have_their_owners_types_and_contexts(shop):
    columns = "user", "item", "op", "value", "type", "context"
    assert [tuple(row[name] for name in columns) for row in exported(shop, "--what", "events")] == [
        ("ada", "'=tent", "add", "1", "view", '["country:DE"]'),
        ("ada", "'=tent", "add", "4", "buy", ""),
        ("bob", "stove", "add", "4", "buy", ""),
        ("bob", "stove", "delete", "", "", ""),
    ]


def test_parquet_has_native_types_and_exact_ids(shop, tmp_path):
    assert (
        "2 rows" in run("export", "--db", shop, "--what", "showings", "--output", tmp_path / "s.parquet").err
    )
    ada, bob = pq.read_table(tmp_path / "s.parquet").to_pylist()
    assert ada.pop("timestamp").timestamp() == START + 2 and bob["user"] == "bob"
    names = {"placement": "home", "experiment": "launch", "variant": "cheap"}
    assert ada == {"user": "ada", "sent_as": "visit", **names, "answers": 1, "items": ["=tent"]}


def test_ratings_go_to_a_file_of_either_kind(shop, tmp_path):
    for name in ("r.csv", "r.parquet"):
        assert run("export", "--db", shop, "--output", tmp_path / name).code == 0
    assert (tmp_path / "r.csv").read_text() == run("export", "--db", shop).out
    assert pq.read_table(tmp_path / "r.parquet", columns=["user", "item", "value"]).to_pylist() == [
        {"user": "ada", "item": "=tent", "value": 5}
    ]


@pytest.mark.parametrize("asked", ["ada", "visit"])
def test_one_persons_export_has_all_of_theirs_and_nothing_of_others(shop, asked):
    rows = exported(shop, "--user", asked)
    assert [row["what"] for row in rows] == [
        *("ratings", "events", "events", "showings", "outcomes", "outcomes", "logins", "dead_letters")
    ]
    assert {row["user"] for row in rows[:-1]} == {"ada"} and "bob" not in str(rows)
    assert (rows[5]["revenue"], rows[5]["event_id"], rows[6]["sent_as"]) == ("20", "o1", "visit")
    assert json.loads(rows[-1]["payload"]) == {"user": "ada", "value": "lots"}
    assert [row["kind"] for row in exported(shop, "--user", asked, "--what", "outcomes")] == [
        "conversion",
        "revenue",
    ]


def test_an_erased_person_has_no_rows_and_an_unknown_one_is_an_error(shop):
    assert exported(shop, "--user", "cy") == []
    assert [row["what"] for row in exported(shop, "--user", "never-applied")] == ["dead_letters"]
    for flags in ((), ("--what", "events")):
        refused = run("export", "--db", shop, "--user", "nobody", *flags)
        assert refused.code and "never had a user 'nobody'" in refused.err and not refused.out


@pytest.mark.parametrize("what", ["showings", "outcomes", "events", "catalogue"])
def test_an_empty_store_gives_a_header(sqlite_store, what):
    assert len(run("export", "--db", sqlite_store.location, "--what", what).out.splitlines()) == 1


@pytest.mark.parametrize("name", ["items.csv", "items.parquet"])
def test_import_reads_the_catalogue_back(sqlite_store, tmp_path, name):
    tent = {"item": "tent-s", "title": 'A "tent"', "tags": ["a,b", "c"], "group": "tent", "vector": [0.5, -1]}
    tent |= {"numbers": {"price": 19.9}, "texts": {"url": "/t"}, "expires": "2099-01-01", "available": False}
    others = [{"item": "stove", "hidden": True}, {"item": "gone", "title": "Gone"}]
    sqlite_store.record([{"op": "item", **each} for each in (tent, *others)])
    sqlite_store.record([{"op": "delete_item", "item": "gone"}, {"user": "ada", "item": "only-rated"}])
    assert (
        run("export", "--db", sqlite_store.location, "--what", "catalogue", "--output", tmp_path / name).code
        == 0
    )
    assert run("import", "--items", tmp_path / name, "--db", tmp_path / "copy.db").code == 0
    rows = exported(sqlite_store.location, "--what", "catalogue")
    assert [row["item"] for row in rows] == ["tent-s", "stove"]
    assert exported(tmp_path / "copy.db", "--what", "catalogue") == rows


def test_a_mailing_with_answer_ids_counts_every_user_even_of_a_variant_that_shows_nothing(tmp_path):
    with lensq.Store(make_shop(tmp_path / "shop.db")) as store:
        lensq.save_placement(store, "mail", HOME + "count = 0\n")
        flags = "--all", "--placement", "mail", "--count", 2, "--db", store.location
        assert run("recommend", *flags, "--answer-ids", "--output", tmp_path / "mail.parquet").code == 0
        mails = {}
        for row in pq.read_table(tmp_path / "mail.parquet").to_pylist():
            names = {key: row[key] for key in ("user", "answer", "placement", "experiment", "variant")}
            mails.setdefault(row["answer"], names | {"op": "shown", "items": []})["items"] += filter(
                None, [row["item"]]
            )
        store.record(mails.values())
        users = [each.users for each in report(store, "mail").variants]
        assert min(users) > 0 and sum(users) == store.status().users
        assert {(mail["variant"], len(mail["items"])) for mail in mails.values()} == {
            ("control", 2),
            ("cheap", 0),
        }
        assert "answer" not in lensq.recommend_all(lensq.Sampler(store), 1).column_names


def test_a_bulk_output_has_the_fields_that_were_asked_for(tmp_path):
    with lensq.Store(make_shop(tmp_path / "shop.db")) as store:
        sampler = lensq.Sampler(store)
        row = lensq.recommend_all(sampler, 1, fields=["tags"]).to_pylist()[0]
        assert json.loads(row["fields"]) == {"tags": list(sampler.items([row["item"]]).items[0].tags)}
