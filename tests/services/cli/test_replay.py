from lensq import Store
from tests.support.commands import run


def write_log(path):
    """Each shopper views an item and then buys it."""
    rows = [f"u{n},i{n % 30},{kind}" for n in range(100) for kind in ("view", "buy")]
    lines = (f"{row},{1_600_000_000 + at}\n" for at, row in enumerate(rows))
    path.write_text("user,item,type,timestamp\n" + "".join(lines))
    return path


def test_replay_prints_three_lists_and_leaves_no_database(tmp_path):
    arguments = "replay", write_log(tmp_path / "log.csv"), "--db", tmp_path / "none.db", "--refits", 1
    flags = "--types", "view=0,buy=1", "-n", 30, "--include-seen"
    found = run(*arguments, *flags, "--json").json
    assert (found["events"], found["count"], found["refits"], found["hit_rate"]) == (20, 30, 1, 1)
    assert found["trending"].keys() == found["popularity"].keys() == {"ndcg", "hit_rate"}
    table = run(*arguments, *flags).out
    assert "most popular" in table and "trending" in table and f"{found['ndcg']:.4f}" in table
    assert not (tmp_path / "none.db").exists()


def test_replay_borrows_the_saved_types_and_changes_nothing(tmp_path):
    log, db = write_log(tmp_path / "log.csv"), tmp_path / "shop.db"
    with Store(db) as store:
        rates = []
        for seen in (["buy"], ["view", "buy"]):
            store.set_types({"view": 1, "buy": 4}, seen)
            rates.append(run("replay", log, "--db", db, "--refits", 1, "-n", 1, "--json").json["hit_rate"])
        assert rates[0] >= 0.5 and rates[1] < 0.1
        assert store.status().events == 0
