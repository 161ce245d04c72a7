from tests.support.commands import run


def test_the_type_map_is_saved_shown_used_and_removed(tmp_path):
    db = "--db", str(tmp_path / "lensq.db")
    run("types", *db, "--types", "view=1,buy=4", "--seen-types", "buy")
    assert run("types", *db, "--json").json == {"weights": {"view": 1, "buy": 4}, "seen": ["buy"]}
    run(
        "record", *db, *(f'{{"user": "u", "item": "{kind}", "type": "{kind}"}}' for kind in ("buy", "scroll"))
    )
    status = run("status", *db, "--json").json
    assert (status["ratings"], status["skipped"], status["rejected"]) == (1, 1, 0)
    assert "no map" in run("types", *db, "--types", "none").out
