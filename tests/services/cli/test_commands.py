import json
import re
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import click
import pandas
import pytest

from benchmarks.synthetic import Population
from harness.processes import free_port
from lensq.decoding.decoder import Decoder
from lensq.store import Store
from lensq_services.cli import lensq
from tests.support.commands import run
from tests.support.serving import USERS, make_shop, running_sampler


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def shop():
    Path("labels.csv").write_text(
        "user,value\n" + "".join(f"{user},{at % 3}\n" for at, user in enumerate(USERS))
    )
    return make_shop("lensq.db")


@pytest.fixture
def tastes():
    with Store() as store:
        for batch in Population(400, items=200, genres=8, ratings_per_user=15).batches():
            store.apply(batch)


def walk(command, path=()):
    yield path, command
    for name, child in getattr(command, "commands", {}).items():
        yield from walk(child, (*path, name))


def test_every_command_has_examples_and_every_flag_has_help_and_a_variable():
    for path, command in walk(lensq):
        assert f"  {' '.join(('lensq', *path))} " in run(*path, "--help").out.partition("Examples:")[
            2
        ].replace("\n", " ")
        for option in command.params:
            if path and isinstance(option, click.Option):
                assert re.fullmatch(r"[A-Z]\S* .*\.(  \[default: .*\])?", option.help)
                assert option.envvar == "LENSQ_" + max(option.opts, key=len)[2:].upper().replace("-", "_")


def test_help_loads_nothing_heavy():
    probe = (
        "import sys, lensq_services.cli; print(*{'numpy', 'sqlalchemy', 'grpc', 'rich'} & set(sys.modules))"
    )
    assert subprocess.run([sys.executable, "-c", probe], capture_output=True, check=True).stdout == b"\n"


def test_from_a_file_to_answers_and_back(db_url):
    Path("r.csv").write_text("user,item,value\na,x,5\na,y,3\nb,x,4\nb,z,2\nc,x,1\nc,y,lots\n")
    assert run("import", "r.csv", "--dry-run", "--db", "never.db").code == 0
    assert not Path("never.db").exists()
    imported = run("import", "r.csv", "--json", LENSQ_DB=db_url)
    assert (imported.json["ratings"], imported.json["rejected"]) == (5, 1)
    assert "line 7" in imported.err

    popular = run("recommend", "nobody", "-n", 1, "--json", LENSQ_DB=db_url).json
    assert popular.pop("id")
    assert popular == {
        "user": "nobody",
        "items": [{"item": "x", "score": 3}],
        "strategy": "popular",
        "description": None,
    }
    assert run("refit", "--json", "--db", db_url).json["description"] == 1
    status = run("status", "--json", "--db", db_url).json
    assert [status[key] for key in ("users", "items", "ratings", "rejected", "description")] == [
        3,
        3,
        5,
        1,
        1,
    ]
    everyone = run("recommend", "--all", "--json", "--db", db_url).lines
    assert {line["user"]: {each["item"] for each in line["items"]} for line in everyone} == {
        "a": {"z"},
        "b": {"y"},
        "c": {"y", "z"},
    }

    exported = run("export", "--db", db_url).out
    assert exported.startswith("user,item,value,timestamp") and exported.count("\n") == 6
    Path("again.csv").write_text(exported)
    assert run("import", "again.csv").code == 0
    assert run("export").out == exported
    assert run("verify", "--db", db_url).code == 0


QUERIES = [
    "recommend u1 u2 nobody -n 4 --explain 2 --tag odd --exclude i1",
    "recommend --all --draws 2 --seed 3 --probabilities --exclude-tag odd",
    "recommend --rated i1=5 --rated i2 --sample --seed 1 --allow i1 --allow i3 --include-seen",
    "similar i4 -n 3",
    "solve labels.csv --rank 3 --missing zero --ridge 0.5 --entry i1 --draws 4 --seed 2 --predict u3",
    "spectrum",
    "spectrum --component 1 -n 3",
    "ratings u1 -n 3",
]


def test_a_server_answers_as_the_database_does(shop):
    with running_sampler(shop) as sampler:
        for query in QUERIES:
            for form in ([], ["--json"]):
                local = run(*query.split(), *form)
                assert local.code == 0 and local.out.count("\n") > (0 if form else 3), local.err
                assert run(*query.split(), *form, "--server", sampler.address).out == local.out
        hide = '{"op": "item", "item": "i3", "hidden": true}'
        assert run("record", hide, "--json", LENSQ_SERVER=sampler.address).json["events"] == 1
        assert run("status", "--json", "--server", sampler.address).json["ratings"] == 320
    assert run("recommend", "nobody", "--allow", "i3", "--json").json["items"] == []


def test_solve_prints_every_weight_as_json_and_says_when_the_rank_is_capped(shop):
    run("refit", "--rank", 4)
    solved = run("solve", "labels.csv", "--rank", 9, "--json")
    assert (len(solved.json["weights"]), solved.json["rank"]) == (30, 4)
    assert "Used rank 4" in solved.err


def test_solve_says_when_it_is_no_better_than_the_mean(shop):
    Path("years.csv").write_text("".join(f"{user},{2000 + at % 2}\n" for at, user in enumerate(USERS)))
    plain, auto = run("solve", "years.csv", "--json"), run("solve", "years.csv", "--auto", "--json")
    assert plain.json["r2"] < -100 and "no better than its mean" in plain.err and "--auto" in plain.err
    assert auto.json["r2"] > -0.5 and "--auto" not in auto.err


def test_every_users_prediction_and_top_items_go_to_a_file_here_or_from_a_server(shop):
    predicted = run("solve", "labels.csv", "--auto", "--predict", "u7", "--json").json["predictions"]
    with running_sampler(shop) as server:
        for where in ((), ("--server", server.address)):
            assert run("solve", "labels.csv", "--auto", "--output", "all.csv", *where).code == 0
            written = pandas.read_csv("all.csv", index_col="user").prediction
            assert list(written.index) == USERS and written["u7"] == pytest.approx(predicted["u7"])

            assert run("recommend", "--all", "-n", 2, "--output", "top.parquet", *where).code == 0
            top = pandas.read_parquet("top.parquet").groupby("user").item.agg(list)
            assert len(top) == len(USERS)
            assert top["u7"] == [
                each["item"] for each in run("recommend", "u7", "-n", 2, "--json").json["items"]
            ]


def test_an_audience_leaves_out_those_who_are_in_it_already(shop):
    Path("customers.csv").write_text("user\nu1\nu2\nu3\nu4\n")
    assert set(run("audience", "customers.csv", "-n", 100, "--json").json["users"]) == {USERS[0], *USERS[5:]}
    rated = run("ratings", "u1", "--json").json["ratings"][0]["item"]
    wanting = run("audience", "--item", rated, "-n", 100, "--json").json["users"]
    assert wanting and "u1" not in wanting
    assert run("audience").code == 2


def test_a_requests_rules_have_flags(shop):
    def top(*flags):
        return [
            int(each["item"][1:]) for each in run("recommend", "u1", "-n", 4, *flags, "--json").json["items"]
        ]

    assert all(item % 2 for item in top("--all-tags", "odd"))
    assert all(item % 2 == 0 for item in top("--boost", "even=1000"))
    assert sorted(item % 2 for item in top("--max-per-tag", "o=1", "--max-per-tag", "e=1")) == [0, 1]
    assert "TAG=FACTOR" in run("recommend", "u1", "--boost", "even").err
    for item in (100, 101, 102):
        run(
            "record",
            json.dumps({"op": "item", "item": f"i{item}", "numbers": {"price": item, "stock": item % 2}}),
        )
    assert top("--range", "price=100:101", "--range", "stock=1:") == [101]
    assert "NAME=MIN:MAX" in run("recommend", "u1", "--range", "price=5").err


def test_a_visitors_ratings_have_an_order_only_if_told(shop):
    def scores(*rated, order=()):
        return run("recommend", *(f"--rated={item}" for item in rated), *order, "--json").json["items"]

    assert scores("i1", "i2") == scores("i2", "i1") == scores("i1=5", "i2=5")
    assert scores("i1", "i2", order=["--in-order"]) != scores("i2", "i1", order=["--in-order"])


def test_algorithm_3_needs_a_modfkv_description(shop):
    assert "--method modfkv" in run("recommend", "u1", "--algorithm3").err
    assert run("refit", "--method", "modfkv", "--rank", 3, "--seed", 0, "--json").json["linear_rank"] == 3
    assert run("recommend", "u1", "-n", 2, "--algorithm3", "--json").json["strategy"] == "algorithm3"


def test_flags_override_saved_settings_and_save_keeps_them(shop):
    def settings(*flags):
        chosen = run("refit", "--json", *flags).json["settings"]
        return chosen["ranking"]["rank"], chosen["ranking"]["likes"], chosen["budget"]

    default = settings()
    assert settings("--threshold", 3, "--budget", "all", "--save") == (default[0], "threshold", None)
    assert settings("--rank", 2, "--budget", 9) == (2, "threshold", 9)
    assert settings() == (default[0], "threshold", None)
    assert settings("--defaults") == default


def dump():
    with closing(sqlite3.connect("lensq.db")) as connection:
        return list(connection.iterdump())


def test_evaluate_beats_popularity_repeats_and_changes_nothing(tastes):
    before = dump()
    for flags in ([], ["--split", "time"], ["--budget", 300], ["--method", "modfkv"]):
        first, second = (run("evaluate", "--rank", 8, "--json", *flags).json for _ in range(2))
        assert first["ndcg"] == second["ndcg"] > 1.2 * first["popularity"]["ndcg"]
        assert {"recall", "precision", "coverage"} <= first.keys()
    assert dump() == before


def test_a_test_file_counts_unknown_items_as_relevant():
    run("record", json.dumps([{"user": u, "item": i} for u, i in ("ax", "bx", "by", "cz")]))
    Path("test.csv").write_text("user,item\na,y\na,y\na,new\nstranger,x\n")
    found = run("evaluate", "--test", "test.csv", "-n", 1, "--rank", 2, "--json").json
    assert (found["users"], found["recall"], found["precision"]) == (1, 0.5, 1)


def test_tune_shows_progress_and_saves_its_winner(tastes):
    before = dump()
    assert run("tune", "--dry-run", "--max-rank", 16).code == 0
    assert dump() == before
    tuned = run("tune", "--json", "--max-rank", 32)
    assert tuned.json["ndcg"] > tuned.json["starting_ndcg"] and tuned.err.count("%") >= 3
    assert run("refit", "--json").json["settings"]["ranking"] == tuned.json["settings"]


def test_rollback_and_resume(shop):
    run("refit")
    assert run("descriptions", "rollback", 1).code == 0
    listed = run("descriptions", "list", "--json").json["descriptions"]
    assert [(each["description"], each["active"]) for each in listed] == [(2, False), (1, True)]
    assert run("recommend", "u1", "--json").json["description"] == 1
    assert run("status", "--json").json["pinned"]
    run("descriptions", "resume")
    assert not run("status", "--json").json["pinned"]


def test_dead_letters_are_listed_and_replayed():
    with Store() as store:
        store.apply(
            Decoder().decode("clicks", [(1, 8, 1, b'{"uid": "a", "item": "x"}'), (1, 9, 1, b"\xff\x1b[2J")])
        )
    newest, oldest = run("dead-letters", "list", "--json").lines
    assert (oldest["source"], oldest["partition"], oldest["offset"], oldest["reason"]) == (
        "clicks",
        1,
        8,
        "user is missing",
    )
    assert newest["payload_base64"] == "/xtbMko="
    assert "\x1b" not in run("dead-letters", "list").out
    assert run("dead-letters", "replay", "--user-field", "uid", "--json").json == {
        "replayed": 1,
        "rejected": 1,
    }
    assert "still refused" in run("dead-letters", "replay", 2).err
    assert run("dead-letters", "replay", 2, "--payload", '{"user": "b", "item": "x"}').code == 0
    assert [run("status", "--json").json[key] for key in ("ratings", "rejected")] == [2, 0]


def test_titles_stay_text_in_tables():
    title = "[bold]x[/bold] :smile: \x1b[31m\n"
    run("record", json.dumps([{"op": "item", "item": "i", "title": title}, {"user": "u", "item": "i"}]))
    assert "[bold]x[/bold] :smile: \\x1b[31m\\n" in run("recommend", "other").out


def test_verify_fails_on_a_mismatch(shop):
    with Store() as store:
        store.database.fetch("UPDATE lensq_state SET ratings = 1")
    failed = run("verify")
    assert failed.code == 1 and "counter of ratings" in failed.out


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("status --db missing.db", "no database at missing.db"),
        ("status --db labels.csv", "not a database"),
        ("status --db x --server 127.0.0.1:1", "not both"),
        (f"status --server 127.0.0.1:{free_port()}", "127.0.0.1"),
        ("import missing.csv", "missing.csv"),
        ("import labels.csv --user-field who", "who"),
        ("publish labels.csv", "--kafka"),
        ("recommend", "name some users"),
        ("recommend u1 -n 0", "count"),
        ("recommend u1 -n many", "--count"),
        ("recommend --rated i1=much", "--rated"),
        ("refit --rank 0", "rank"),
        ("refit --budget some", "--budget"),
        ("refit --sigma 3", "modfkv"),
        ("refit --method modfkv --sigma 1e6", "sigma"),
        ("solve labels.csv --ridge -1", "ridge"),
        ("evaluate --share 2", "share"),
        ("record {", "not valid JSON"),
        ('record {"user":"u"}', "item is missing"),
        ("descriptions rollback 5", "no description 5"),
        ("rekommend", "No such command"),
        ("--db lensq.db status", "--db goes after the command: lensq COMMAND --db"),
        ("descriptions --json", "--json goes after the command: lensq descriptions COMMAND --json"),
        ("descriptions --jason", "No such option"),
    ],
    ids=lambda value: re.sub(r":\d+", "", value),
)
def test_bad_input_gets_one_line_and_changes_nothing(shop, command, cause):
    before = dump()
    failed = run(*command.split())
    assert failed.code in (1, 2) and not failed.out
    last = failed.err.splitlines()[-1]
    assert last.startswith("lensq: ") and cause in last and "internal" not in last
    assert "Traceback" not in failed.err
    assert dump() == before
