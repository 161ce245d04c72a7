"""A database that goes back in time, and a topic that does not continue from it."""

import signal

from confluent_kafka import TopicPartition

from harness import faults
from harness.trial import PARTITIONS
from harness.workload import Workload
from tests.support.oracle import values

ADVICE = "pass --on-gap earliest to go on from the oldest record, or --on-gap latest"


def expire(trial, partition, below):
    """Delete the start of a partition, as retention does."""
    admin = trial.kafka.admin()
    for deleted in admin.delete_records([TopicPartition(trial.topic, partition, below)]).values():
        deleted.result()


def forget(trial, partition, offsets):
    for offset in offsets:
        del trial.workload.log[partition][offset]


def refusal(agent):
    assert agent.wait() == 1
    assert "Traceback" not in agent.output
    line = agent.output.splitlines()[-1]
    assert ADVICE in line
    return line


def test_a_restored_backup_is_caught_up(trial):
    faults.restore(trial)


def test_a_backup_restored_under_an_idle_agent_is_caught_up(trial):
    agent = trial.agent()
    trial.wait_for_progress(agent)
    backup = trial.back_up()
    trial.top_up()
    trial.catch_up(agent)
    trial.freeze(agent)
    trial.restore(backup)
    assert trial.backlog() > 0
    agent.send(signal.SIGCONT)
    trial.finish(agent)


def test_offsets_lost_to_retention_are_refused_until_a_flag_says_how_to_go_on(postgres_trial):
    trial = postgres_trial
    trial.workload.produce(200)
    agent = trial.agent()
    trial.catch_up(agent)
    trial.stop(agent)
    read = trial.offsets()
    trial.workload.produce(400)
    expire(trial, 2, read[2] + 30)

    gap = f"topic {trial.topic} partition 2 no longer has offsets {read[2]} to {read[2] + 29}"
    assert gap in refusal(trial.agent())
    assert trial.offsets() == read

    forget(trial, 2, range(read[2], read[2] + 30))
    agent = trial.agent("--on-gap", "earliest")
    trial.finish(agent)
    assert f"{gap}, which the database has not read; going on from the earliest offset" in agent.output


def test_retention_that_overtakes_a_running_agent_is_refused(sqlite_trial):
    trial = sqlite_trial
    agent = trial.agent()
    trial.wait_for_progress(agent)
    with trial.store.write():
        # More than the agent can hold: one poll, and the fetch that it makes ahead.
        trial.workload.produce(3000, padding=10_000)
        expire(trial, 0, trial.workload.ends()[0])
    assert "partition 0 no longer has offsets" in refusal(agent)
    trial.check()


def test_a_recreated_topic_is_refused_even_when_it_has_grown_past_the_stored_offsets(sqlite_trial):
    trial = sqlite_trial
    trial.workload.produce(200)
    agent = trial.agent()
    trial.catch_up(agent)
    trial.freeze(agent)
    old = trial.workload.expected().ratings
    trial.kafka.delete_topic(trial.topic)
    trial.kafka.create_topic(PARTITIONS, name=trial.topic)
    new = Workload(trial.kafka, trial.topic, PARTITIONS, seed=1)
    new.produce(600)
    assert all(new.ends()[partition] > offset for partition, offset in trial.offsets().items())

    agent.send(signal.SIGCONT)
    assert f"topic {trial.topic} was deleted and created again" in refusal(agent)
    assert values(trial.store) == old

    agent = trial.agent("--on-gap", "earliest")
    agent.wait_until(lambda: trial.offsets() == new.ends(), "the new topic to be read")
    added = new.expected().ratings
    assert values(trial.store) == {key: old.get(key, 0) + added.get(key, 0) for key in old | added}
