"""Events that are skipped, untyped or from a placeholder id are counted where an operator sees them."""

import json

import pytest

from lensq.answers import Recorded
from lensq.client import Client
from lensq.decoding.decoder import Decoder
from lensq.errors import InvalidInputError
from lensq.events.builder import batch_of
from lensq.events.fields import Fields
from lensq.events.times import now_micros
from lensq.events.types import TypeMap
from lensq.store import Store
from lensq_services.monitor.metrics import StoreMetrics
from tests.support.commands import run
from tests.support.oracle import values
from tests.support.serving import running_sampler

ADA = {"user": "ada", "item": "tent"}


def consume(store, records, decoder=None):
    records = [
        (0, at, now_micros() // 1000, json.dumps(record).encode()) for at, record in enumerate(records)
    ]
    return store.apply((decoder or Decoder()).decode("events", records))


@pytest.mark.parametrize("count", [1, 40])
def test_an_event_with_no_type_does_not_replace_a_sum(sqlite_store, count):
    sqlite_store.set_types({"buy": 4})
    consume(sqlite_store, [ADA | {"type": "buy"}] * 17)
    consume(sqlite_store, [ADA | {"event": "buy"}] * count)
    assert values(sqlite_store) == {("ada", "tent"): 68 + count}
    assert sqlite_store.status().untyped == count


@pytest.mark.parametrize("stated", [{"value": 1}, {"op": "set"}])
def test_an_untyped_event_with_a_value_or_an_op_does_as_it_says(sqlite_store, stated):
    sqlite_store.set_types({"buy": 4})
    sqlite_store.record([ADA | {"type": "buy"}, ADA | stated])
    assert values(sqlite_store) == {("ada", "tent"): 1} and sqlite_store.status().untyped == 1


def test_with_no_weights_no_event_is_untyped(sqlite_store, caplog):
    sqlite_store.record([ADA, ADA])
    assert values(sqlite_store) == {("ada", "tent"): 1}
    assert sqlite_store.status().untyped == 0 and not caplog.text


def test_a_caller_and_an_operator_are_told(store, db_url):
    store.set_types({"buy": 4})
    events = [ADA | {"type": "buy", "context": {"ip": "x"}}, ADA | {"type": "view"}, ADA]
    events += [{"user": 0, "item": "undefined", "type": "buy", "revenue": "free"}] * 2
    with running_sampler(db_url) as server, Client(server.address) as client:
        assert client.record(events) == Recorded(5, skipped=1)
        client.record(events)
        status = client.status()
    assert status == store.status() and values(store)["ada", "tent"] == 10
    assert (status.skipped, status.untyped) == (2, 2)
    assert status.placeholders == {"user 0": 4, "item undefined": 4}
    assert status.ignored == {"context": 2, "revenue": 4}

    metrics = StoreMetrics()
    metrics.store = store
    samples = {(s.name, *s.labels.values()): s.value for family in metrics.collect() for s in family.samples}
    assert samples["lensq_untyped_events_total",] == 2 and samples["lensq_placeholder_events_total",] == 8
    assert samples["lensq_ignored_fields_total", "revenue"] == 4
    shown = run("status", "--db", db_url)
    assert "item undefined: 4, user 0: 4" in shown.out
    assert "--type-field" in shown.err and "--missing-ids" in shown.err and "`context`" in shown.err


def test_each_warning_is_logged_once(sqlite_store, caplog):
    for user in ("(not set)", "(not set)", "Anonymous"):
        sqlite_store.record([{"user": user, "item": "tent"}])
    assert [record.getMessage().count("missing id") for record in caplog.records] == [1, 1]


@pytest.mark.parametrize("name", [0, "0", "anonymous", "(not set)", " Unknown"])
@pytest.mark.parametrize("side", ["user", "into"])
def test_a_placeholder_is_never_merged(name, side):
    with pytest.raises(InvalidInputError, match="stands for a missing id"):
        batch_of([{"op": "merge_user", "user": "visit", "into": "ada", side: name}])


@pytest.mark.parametrize("count", [1, 40])
def test_a_missing_id_falls_to_the_next_path_or_is_skipped(sqlite_store, count):
    decoder = Decoder(Fields(user="customer,session"), op="add", missing_ids=["0", "guest", "undefined"])
    records = [
        {"customer": 7, "session": "s1", "item": "tent"},
        {"customer": 0, "session": "s2", "item": "tent"},
        {"customer": "guest", "item": "stove", "revenue": 5},
        {"customer": 7, "item": "undefined"},
    ]
    consume(sqlite_store, records * count, decoder)
    others = [
        {"op": "merge_user", "customer": "guest", "into": "7"},
        {"op": "merge_user", "customer": 0, "into": "7"},
        {"op": "shown", "customer": 0, "answer": "a1"},
        {"op": "item", "item": "undefined", "title": "?"},
    ]
    consume(sqlite_store, others, decoder)
    assert values(sqlite_store) == {("7", "tent"): count, ("s2", "tent"): count}
    status, state = sqlite_store.status(), sqlite_store.state()
    assert (status.skipped, status.rejected, status.placeholders) == (2 * count + 4, 0, {})
    assert (state.user_slots, state.item_slots) == (2, 1)


def test_a_missing_id_can_still_be_erased(sqlite_store):
    sqlite_store.record([{"user": 0, "item": "tent", "timestamp": 1}])
    consume(sqlite_store, [{"op": "delete_user", "user": 0}], Decoder(missing_ids=["0"]))
    assert values(sqlite_store) == {}


def test_new_weights_keep_the_saved_choice_of_seen_types(tmp_path):
    def seen(*flags):
        return json.loads(run("types", "--db", tmp_path / "db", "--json", *flags).out)["seen"]

    assert seen("--types", "view=1") == ["view"]
    assert seen("--types", "view=1,buy=4") == ["buy", "view"]
    assert seen("--types", "view=1,buy=4", "--seen-types", "buy") == ["buy"]
    assert seen("--types", "view=1,cart=2,buy=5") == ["buy"]
    with Store(tmp_path / "db") as store, store.write([], types=TypeMap({"view": 2, "buy": 6})) as importing:
        assert importing.types().seen == {"buy"}
    assert seen() == ["buy"]
    assert seen("--types", "view=1,buy=4", "--seen-types", "all") == ["buy", "view"]


def test_a_showing_with_no_time_takes_that_of_its_answer():
    now = now_micros()
    answered = {"a moment ago": now - 10**6, "yesterday": now - 86_400 * 10**6}
    batch = batch_of(
        {"op": "shown", "user": "ada", "answer": f"{time:014x}beef"} for time in answered.values()
    )
    assert batch.showings[0].time == answered["a moment ago"] and batch.showings[1].time >= now


def test_the_commands_say_what_was_skipped_and_how_long_revenue_is_kept(tmp_path):
    db = "--db", tmp_path / "db"
    run("types", "--types", "buy=4", *db)
    assert (
        "skipped for their type: 1"
        in run("record", json.dumps(ADA | {"type": "refund", "revenue": -5}), *db).out
    )
    assert run("event-log", "--json", *db).json.items() >= {"revenue_lines": 1, "revenue_days": 400}.items()
    assert run("event-log", "--revenue-days", 0, "--json", *db).json["revenue_lines"] == 0
