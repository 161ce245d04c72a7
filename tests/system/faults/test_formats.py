"""The checks of exactly-once, on a topic whose records change their schema and its kind at random."""

import json
from types import SimpleNamespace

import pytest

from harness import faults
from harness.registry import Registry
from tests.support.commands import run
from tests.support.schemas import avro, compile_protos, json_schema, protobuf, record_of

TEXT = ["null", "string"]
FIRST = record_of(
    "Event", op="string", user="string", item=TEXT, value=["null", "double"], type=TEXT, into=TEXT
)
SECOND = {**FIRST, "fields": [{"name": "device", "type": "string", "default": "?"}, *FIRST["fields"][::-1]]}
PROTO = """message E {
    string op = 1; string user = 2; string item = 3; optional double value = 4;
    string type = 5; string into = 6;
}"""


@pytest.fixture
def registry(sqlite_trial, tmp_path, monkeypatch):
    """Makes the workload write through confluent-kafka's serializers, and the agents use the registry."""
    trial = sqlite_trial
    with Registry() as registry:
        message = compile_protos(tmp_path, {"e.proto": PROTO})("E")
        loose = json_schema(registry, {})
        writers = [avro(registry, FIRST), avro(registry, SECOND), protobuf(registry, message), loose]
        many = avro(registry, {"type": "array", "items": FIRST})
        sound = {"op": "add", "user": "u"}
        damaged = [write(sound)[:-1] for write in writers]
        many([sound])

        def recode(value):
            try:
                parsed = json.loads(value)
            except ValueError:
                return trial.random.choice(damaged)
            return many(parsed) if isinstance(parsed, list) else trial.random.choice(writers)(parsed)

        def producer(config=None, make=trial.kafka.producer):
            real = make(config)
            return SimpleNamespace(
                produce=lambda topic, value, **rest: real.produce(topic, recode(value), **rest),
                flush=real.flush,
            )

        start = trial.agent
        monkeypatch.setattr(trial.kafka, "producer", producer)
        monkeypatch.setattr(trial, "agent", lambda *flags: start("--registry", registry.url, *flags))
        yield registry


def test_a_killed_agent_and_a_registry_that_is_away_lose_and_repeat_nothing(sqlite_trial, registry):
    trial = sqlite_trial
    faults.kill(trial)
    trial.top_up()
    registry.stop()
    agent = trial.agent()
    agent.wait_for_output("waiting: cannot reach the schema registry")
    assert trial.backlog() > 0
    trial.check()

    registry.start()
    trial.finish(agent)


def test_records_of_an_unknown_schema_count_once_when_they_are_replayed(sqlite_trial, registry):
    trial = sqlite_trial
    trial.workload.produce(400)
    withheld = {number: registry.schemas.pop(number) for number in (1, 3)}
    agent = trial.agent("--on-fault", "dead-letter")
    trial.catch_up(agent)
    trial.stop(agent)
    with pytest.raises(AssertionError, match="differ"):
        trial.check()

    registry.schemas.update(withheld)
    replay = "dead-letters", "replay", "--db", trial.db, "--registry", registry.url, "--json"
    assert run(*replay).json["replayed"] > 100
    assert run(*replay).json["replayed"] == 0
    trial.check()
