"""`lensq erase` leaves nothing of a user in the database's bytes, the log or any description."""

import struct
from pathlib import Path

import numpy as np

from lensq import Sampler, Store, refit
from lensq.decoding.decoder import Decoder
from lensq.engine.erasing import erase_users
from lensq.fitting import load_description, roll_back
from lensq.store import erasure, schema
from lensq.store.verify import verify
from tests.support.commands import run
from tests.support.oracle import values

SECRETS = 4.123456789, 3.987654321, 2.555566667
WHEN = 1_600_000_123


def fill(store):
    rng = np.random.default_rng(0)
    store.record(
        {"user": f"u{user}", "item": f"i{item}", "value": 4, "timestamp": 1_500_000_000 + user}
        for user in range(60)
        for item in rng.choice(20, 5, replace=False)
    )
    rated = zip(("ada@shop", "ada@shop", "her-phone"), ("i1", "only hers", "i2"), SECRETS, strict=True)
    store.record(
        {"user": user, "item": item, "value": value, "timestamp": WHEN} for user, item, value in rated
    )
    store.record([{"op": "merge_user", "user": "her-phone", "into": "ada@shop", "timestamp": WHEN + 1}])
    store.record([{"op": "shown", "user": "her-phone", "answer": "a", "placement": "p", "timestamp": WHEN}])
    bad = (
        b'{"user": "ada@shop", "item": "a secret", "value": "five"}',
        b'{"uid": "her-phone", "sku": "a secret"}',
        b'{"user": "u1", "item": "ada@shop", "value": "five"}',
    )
    store.apply(Decoder().decode("topic", [(0, at, 1000, payload) for at, payload in enumerate(bad)]))
    for _ in range(2):
        refit(store)


def traces(store):
    """Which of the user's values, times and texts are in the files, or on Postgres in any table."""
    if store.database.parallel:
        rows = [
            row for name in schema.metadata.tables for row in store.database.fetch(f"SELECT * FROM {name}")
        ]
        held = b"|".join(
            cell if isinstance(cell, bytes) else str(cell).encode() for row in rows for cell in row
        )
    else:
        held = b"".join(file.read_bytes() for file in Path(store.location).parent.glob("lensq.db*"))
    micros = WHEN * 10**6
    wanted = [*(struct.pack("<d", value) for value in SECRETS), b"a secret", struct.pack("<q", micros)]
    return [each for each in (*wanted, struct.pack(">q", micros), b"%d" % micros) if each in held]


def test_nothing_of_the_user_is_left(store, db_url):
    fill(store)
    roll_back(store, 1)
    others = {key: value for key, value in values(store).items() if key[0] != "ada@shop"}
    assert len(traces(store)) >= 6

    erased = run("erase", "ada@shop", "nobody", "--db", db_url, "--json").json
    assert [erased[key] for key in ("ratings", "events", "dead_letters", "descriptions")] == [3, 3, 2, 2]
    assert erased["unknown"] == ["nobody"] and any("Kafka" in line for line in erased["left"])
    assert any("Deleted bytes" in line for line in erased["left"]) == store.database.parallel
    assert (traces(store), values(store), verify(store)) == ([], others, [])
    assert len(store.dead_letters(9)) == store.status().rejected == 1

    (info,) = store.descriptions()
    description = load_description(store, info.version)
    with store.snapshot() as snapshot:
        hers, (row,) = snapshot.item_ids().index("only hers"), snapshot.user_indices(["ada@shop"])
    assert not description.ranking.factors[hers].any() and not description.linear.vectors[hers].any()
    assert Sampler(store).similar("only hers").strategy == "popular"
    assert store.database.fetch("SELECT * FROM lensq_user_changes WHERE member = ?", int(row)) == []

    store.record([{"user": "her-phone", "item": "i3", "value": SECRETS[0], "timestamp": WHEN}])
    assert (traces(store), values(store)) == ([], others)


def test_a_delete_user_event_is_purged_after_its_grace_period(sqlite_store, monkeypatch):
    def logged():
        return sqlite_store.database.fetch("SELECT sum(size) FROM lensq_log")[0][0]

    sqlite_store.record([{"user": user, "item": "i"} for user in ("ada", "bob")])
    sqlite_store.record([{"op": "delete_user", "user": "ada"}])
    erasure.purge_due(sqlite_store)
    assert logged() == 2
    later = erasure.now_micros() + 71 * 60 * 10**6
    monkeypatch.setattr(erasure, "now_micros", lambda: later)
    erasure.purge_due(sqlite_store)
    assert logged() == 1


def test_erasing_the_only_user_removes_the_descriptions_and_names_a_doubtful_letter(tmp_path):
    with Store(tmp_path / "lensq.db") as store:
        store.record([{"user": "7", "item": item} for item in "ab"])
        store.apply(Decoder().decode("topic", [(0, 0, 1000, b'{"uid": 7}'), (0, 1, 1000, b'{"uid": 77}')]))
        refit(store)
        erased = erase_users(store, ["7"])
        assert (store.descriptions(), store.status().description) == ([], None)
        assert erased.left[0].startswith("The dead letters numbered 1, until")
        assert (
            run("dead-letters", "replay", 1, "--payload", "[]", "--db", store.location, "--json").json[
                "replayed"
            ]
            == 1
        )


def test_a_mistyped_id_costs_no_description(sqlite_store):
    fill(sqlite_store)
    refit(sqlite_store)
    before = sqlite_store.descriptions()
    lines = run("erase", "nobody", "--db", sqlite_store.location).out.splitlines()
    assert "never had a user 'nobody'" in lines[0] and lines[2] == "What is left:"
    assert sqlite_store.descriptions() == before
