"""An experiment whose events come through real Kafka, in no order, while agents are killed."""

import json

from harness.trial import PARTITIONS
from lensq.experiments.reporting import report
from tests.support.experiments import counted, launch, visits


def test_the_counts_are_exact_although_agents_are_killed(postgres_trial):
    trial = postgres_trial
    launch(trial.store)
    events, expected = visits(1500, seed=2)
    # A web server that times out sends its showings again.
    events += [event for event in events[::4] if event["op"] == "shown"]
    trial.random.shuffle(events)
    producer = trial.kafka.producer()
    for event in events:
        producer.produce(trial.topic, json.dumps(event), partition=trial.random.randrange(PARTITIONS))
    producer.flush()

    def applied():
        return sum(trial.offsets().values())

    for _ in range(2):
        before, agent = applied(), trial.agent()
        agent.wait_until(lambda before=before: applied() > before, "a commit")
        agent.kill()
        assert applied() < len(events)
    agent = trial.agent("--batch-records", 1000)
    agent.wait_until(lambda: applied() == len(events), "the agent to catch up")
    trial.stop(agent)
    assert counted(report(trial.store, "home")) == expected
    assert trial.store.status().rejected == 0
