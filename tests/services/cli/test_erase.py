"""`lensq erase` leaves nothing of a user in the database's bytes, the log or any description."""

import json
import struct
import time
from pathlib import Path

import numpy as np
import pytest

from lensq import Sampler, Store, refit
from lensq.decoding.decoder import Decoder
from lensq.engine.erasing import Forgotten, erase_users, forget_idle_users
from lensq.fitting import load_description, roll_back
from lensq.store import erasure, event_log, revenue, schema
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
    move_clock(monkeypatch, 71)
    erasure.purge_due(sqlite_store)
    assert logged() == 1


def tablet(start):
    """The manual's tablet, without Bob's login, and that login."""
    events = [
        {"user": "tablet", "item": "x"},
        {"op": "merge_user", "user": "tablet", "into": "ann"},
        {"user": "tablet", "item": "y"},
        {"op": "merge_user", "user": "tablet", "into": "bob"},
        {"user": "tablet", "item": "z", "type": "buy", "revenue": 5},
        {"user": "ann", "item": "her own"},
    ]
    events = [event | {"timestamp": start + at} for at, event in enumerate(events)]
    return events, events.pop(3)


def stored(store):
    with store.snapshot() as snapshot:
        return event_log.length(snapshot.session), revenue.length(snapshot.session)


def move_clock(monkeypatch, minutes):
    later = erasure.now_micros() + minutes * 60 * 10**6
    monkeypatch.setattr(erasure, "now_micros", lambda: later)


@pytest.mark.parametrize("bob_logs_in", [True, False])
def test_the_command_leaves_a_devices_last_hour_for_a_late_login(store, monkeypatch, bob_logs_in):
    events, login = tablet(time.time() - 60)
    store.record(events)
    erased = erase_users(store, ["ann"], vacuum=False)
    assert (erased.events, stored(store), values(store)) == (2, (2, 1), {})
    assert any("hidden for an hour" in line for line in erased.left)
    store.record([login] * bob_logs_in)
    move_clock(monkeypatch, 61)
    assert not any("hidden" in line for line in erase_users(store, ["ann"], vacuum=False).left)
    expected = ({("bob", "z"): 1}, (1, 1)) if bob_logs_in else ({}, (0, 0))
    assert (values(store), stored(store), verify(store)) == (*expected, [])


def test_the_purge_of_an_earlier_user_of_a_device_leaves_a_later_one_its_hour(sqlite_store):
    earlier = [{"op": "merge_user", "user": "tablet", "into": "cy"}, {"op": "delete_user", "user": "cy"}]
    sqlite_store.record(event | {"timestamp": WHEN + at} for at, event in enumerate(earlier))
    sqlite_store.database.fetch("UPDATE lensq_purges SET time = time - 71 * 60 * 1000000")
    events, login = tablet(WHEN + 10)
    sqlite_store.record([*events, {"op": "delete_user", "user": "ann"}])
    erasure.purge_due(sqlite_store)
    sqlite_store.record([login])
    assert values(sqlite_store) == {("bob", "z"): 1}


def test_an_id_in_an_odd_place_is_removed_or_listed(sqlite_store):
    sqlite_store.record([{"user": "ada@shop", "item": "i"}], "order of ada@shop")
    letters = [{"user": {"id": "ada@shop"}}, {"user": ["ada@shop"]}, {"user": "", "email": "ada@shop"}]
    letters += [{"user": "bob", "gift for": "ada@shop"}]
    sqlite_store.apply(
        Decoder().decode("topic", [(0, 0, 1000, json.dumps(each).encode()) for each in letters])
    )
    erased = erase_users(sqlite_store, ["ada@shop"], vacuum=False)
    assert (erased.dead_letters, len(sqlite_store.dead_letters(9))) == (3, 1)
    assert erased.left[0].startswith("The dead letters numbered 4,")
    assert erased.left[1].startswith("The request ids that contain the id (1)")


def test_idle_users_are_forgotten(store, db_url):
    old, new = {"timestamp": time.time() - 40 * 86_400}, {"timestamp": time.time() - 20 * 86_400}
    active = ["rates", "is shown", "logs in", "has an impression", "has a busy guest"]
    store.record({"op": "add", "user": user, "item": "i"} | old for user in (*active, "idle", "idle's phone"))
    store.record(
        [
            {"op": "merge_user", "user": "idle's phone", "into": "idle"} | old,
            {"op": "shown", "user": "only shown", "answer": "a", "items": ["i"]} | old,
            {"user": "rates", "item": "j"} | new,
            {"op": "shown", "user": "is shown", "answer": "b", "items": ["i"]} | new,
            {"op": "merge_user", "user": "a phone", "into": "logs in"} | new,
            {"op": "add", "user": "has an impression", "item": "i", "value": 0} | new,
            {"op": "merge_user", "user": "busy", "into": "has a busy guest"} | old,
            {"user": "busy", "item": "j"} | new,
        ]
    )
    forget, before = ("forget", "--idle-days", 30, "--db", db_url), values(store)
    assert run(*forget, "--dry-run").out == "Would forget 2 users with 1 ratings.\n"
    assert values(store) == before
    assert run(*forget, "--json").json == {"users": 2, "ratings": 1}
    assert values(store) == {key: value for key, value in before.items() if key[0] in active}
    assert (stored(store)[0], store.database.fetch("SELECT count(*) FROM lensq_showings")) == (8, [(1,)])
    assert (run(*forget, "--json").json["users"], verify(store)) == (0, [])


def test_a_member_who_has_logged_in_is_not_idle_though_the_device_went_on_to_another(store):
    now = time.time()
    store.record([{"user": "ann", "item": "i", "timestamp": now - 40 * 86_400}])
    store.record(
        {"op": "merge_user", "user": "till", "into": member, "timestamp": now - days * 86_400}
        for member, days in (("idle", 50), ("ann", 2), ("bob", 1))
    )
    assert forget_idle_users(store, 30) == Forgotten(users=1, ratings=0)
    assert (values(store), forget_idle_users(store, 30).users) == ({("ann", "i"): 1}, 0)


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
    before = sqlite_store.descriptions(), sqlite_store.state()
    for _ in range(2):
        lines = run("erase", "nobody", "--db", sqlite_store.location).out.splitlines()
        assert "never had a user 'nobody'" in lines[0] and lines[2] == "What is left:"
    assert (sqlite_store.descriptions(), sqlite_store.state()) == before
