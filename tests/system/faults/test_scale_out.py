"""More agents and samplers on one Postgres change nothing but the capacity."""

from contextlib import contextmanager

import numpy as np
import pytest

from harness import faults
from harness.processes import free_port, service
from lensq.client import Client
from lensq.fitting import FitSettings, refit
from lensq.ranking import RankingSettings
from lensq.store import Store
from lensq_stream.settings import KafkaSettings
from tests.support.agents import running_agent
from tests.support.oracle import contents

USERS = [f"u{number}" for number in range(5, 20)]
# The factors alone. Links are cut where they tie, and weights are chosen on a random split.
EXACT = FitSettings(ranking=RankingSettings(neighbour_weight=0))


@contextmanager
def sampler(db, folder):
    port = free_port()
    with service(
        "sampler", "--db", db, "--listen", f"127.0.0.1:{port}", log=folder / f"{port}.log"
    ) as process:
        process.wait_for_output("serving gRPC")
        with Client(f"127.0.0.1:{port}") as client:
            yield client


def scores(client):
    answers = client.recommend_many(USERS, 1000, goal="taste")
    assert {answer.strategy for answer in answers} == {"top"}
    return {(answer.user, each.item): each.score for answer in answers for each in answer.items}


def test_two_agents_and_two_samplers_give_the_same_result_as_one_of_each(postgres_trial, postgres_url):
    trial = postgres_trial
    agents = faults.two_agents(trial)
    trial.top_up()
    trial.catch_up(agents[0])
    for agent in agents:
        trial.stop(agent)

    with Store(postgres_url) as alone:
        with running_agent(alone, KafkaSettings(trial.kafka.address, trial.topic)) as agent:
            agent.wait_until(lambda: alone.offsets(trial.topic) == trial.offsets(), "the lone agent")
        assert contents(alone) == contents(trial.store)
        # The two databases met the ids in different orders, which only an exact fit does not notice.
        assert alone.status().users <= EXACT.ranking.rank
        for store in (alone, trial.store):
            refit(store, EXACT, np.random.default_rng(0))

    with (
        sampler(postgres_url, trial.folder) as single,
        sampler(trial.db, trial.folder) as first,
        sampler(trial.db, trial.folder) as second,
    ):
        assert scores(first) == scores(second) == pytest.approx(scores(single), abs=1e-4)

        event = {"user": USERS[0], "item": first.recommend(USERS[0], 1).items[0].item, "value": 5}
        for client in (first, single):
            client.record([event])
        assert (event["user"], event["item"]) not in scores(second)
        assert scores(first) == scores(second) == pytest.approx(scores(single), abs=1e-4)
