"""An experiment that the command saves, that gRPC and JSON serve, and that all three report."""

import json
from urllib.request import Request, urlopen

from lensq import Client, Sampler, Store
from tests.support.commands import run
from tests.support.experiments import HOME
from tests.support.serving import make_shop, running_sampler


def post(server, method, body):
    url = f"http://{server.http}/lensq.v1.SamplerService/{method}"
    with urlopen(Request(url, json.dumps(body).encode(), {"Content-Type": "application/json"})) as reply:
        return json.load(reply)


def test_an_experiment_runs_on_a_sampler_that_was_already_up(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    file = tmp_path / "home.toml"
    with running_sampler(make_shop("lensq.db")) as server, Client(server.address) as client:
        file.write_text(HOME.replace("trending", "trendy"))
        assert run("placements", "save", "home", file.name).err.startswith("lensq: home.toml: line 9: goal")
        assert "'home' does not exist" in run("recommend", "u1", "--placement", "home").err
        file.write_text(HOME, encoding="utf-8-sig", newline="\r\n")
        assert run("placements", "save", "home", file).out.endswith("Experiment launch has started.\n")
        assert run("placements", "show", "home").out == HOME.replace("\n", "\r\n")

        answers = client.recommend_many([f"n{number}" for number in range(400)], 3, placement="home")
        client.record([answer.shown() for answer in answers * 2])
        personal = [answer for answer in answers if answer.variant == "personal"]
        client.record({"user": a.user, "item": a.items[0].item, "type": "buy"} for a in personal[:200])

        asked = {"user": personal[-1].user, "options": {"placement": "home", "includeSeen": False}}
        answer = post(server, "Recommend", asked)
        event = {name: answer[name] for name in ("user", "placement", "experiment", "variant")}
        post(server, "Record", {"events": [event | {"op": "shown", "answer": answer["id"]}]})

        with Store("lensq.db") as store:
            assert client.report("home") == Sampler(store).report("home")
        report = run("report", "home", "--json").json
        assert report == run("report", "home", "--json", "--server", server.address).json
        control, treated = report["variants"]
        assert post(server, "Report", {"placement": "home"})["variants"][1]["low"] == treated["low"] > 0

    count = len(personal)
    assert (control["users"], control["conversion"], control["click_rate"]) == (400 - count, 0, 0)
    assert not {"lift", "low", "high"} & control.keys()
    assert [treated[key] for key in ("users", "answers", "lift")] == [count, count + 1, 200 / count]
    text = run("report", "home").out
    assert report["conclusion"] in text and "personal converts more" in text
    (line,) = (line for line in text.splitlines() if "●" in line)
    assert line.index("│") < line.index("─") < line.index("●")

    file.write_text(HOME.replace("launch", "again"))
    run("types", "--types", "purchase=1")
    assert "line 5: outcome has 'buy', but" in run("placements", "save", "home", file).err
    run("types", "--types", "purchase=1,buy=0")
    assert "launch has ended" in run("placements", "save", "home", file).out
    listed = run("placements", "list", "--json").json["placements"]
    assert [{key: each[key] for key in ("name", "experiment", "ended")} for each in listed] == [
        {"name": "home", "experiment": "again", "ended": ["launch"]},
        {"name": "page", "experiment": None, "ended": []},
    ]
    assert run("report", "home", "--experiment", "launch", "--json").json == report | {"ended": True}
    assert run("placements", "delete", "home").code == 0 and run("report", "home").code == 1


def test_rules_are_checked_previewed_saved_and_taken_back(tmp_path, monkeypatch):
    def items(*arguments):
        return [[each["item"] for each in row["items"]] for row in run(*arguments, "--json").json["rows"]]

    monkeypatch.chdir(tmp_path)
    rules, row = tmp_path / "rules.toml", tmp_path / "row.toml"
    rules.write_text('[[rules]]\nname = "Odd"\nfrom = 2020-01-01T00:00:00Z\nnever.tags = ["odd", "old"]')
    row.write_text('count = 2\ntitle = "Two"\nallow = ["i1", "i2"]\nfields = ["price"]')
    with running_sampler(make_shop("lensq.db")) as server:
        warning = "Warning: rules.toml, line 4: rule 'Odd': the catalogue has no tag 'old'.\n"
        assert run("rules", "check", rules.name).err == warning
        assert "line 1: the shop's file has only" in run("rules", "check", row.name).err
        preview = "page", "--anonymous", "row", "row", "--draft", row, "--draft-rules", rules
        assert items(*preview) == items(*preview, "--server", server.address) == [["i2"], []]
        assert len(items(*preview, "--at", "2019-01-01")[0]) == 2
        assert len(run("recommend", "new", "--draft", row, "--json").json["items"]) == 2
        assert "no row is called row" in run("page", "new", "page", "--draft", row).err

        assert run("placements", "save", "row", row, LENSQ_SERVER="127.0.0.1:1").code == 0
        assert run("rules", "save", rules.name, "--server", server.address).err == warning
        printed = run("page", "new", "row", "--why", "i1").out
        assert "row, Two" in printed and "price" in printed
        assert 'i1 is not shown: the rule "Odd" leaves it out.' in printed
        assert [each["state"] for each in run("rules", "list", "--item", "i1", "--json").json["rules"]] == [
            "active"
        ]

        rules.write_text("")
        assert "is at revision 1, not 2" in run("rules", "save", rules, "--expect-revision", 2).err
        assert (
            run("rules", "save", rules, "--expect-revision", 1).code == 0
            and len(items("page", "new", "row")[0]) == 2
        )
        assert run("rules", "restore", 1).code == 0 and items("page", "new", "row") == [["i2"]]
        assert [each["revision"] for each in run("rules", "revisions", "--json").json["revisions"]] == [
            3,
            2,
            1,
        ]
        assert run("rules", "show", "--revision", 2).out == "" != run("rules", "show").out
