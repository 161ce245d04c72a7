"""Agent, refitter and sampler stay up through the soak's faults. `Stack.check` says what must hold."""

from contextlib import ExitStack

import pytest

from harness.lanes import Lanes


@pytest.fixture
def lanes(kafka, postgres, tmp_path):
    with ExitStack() as resources:
        yield Lanes(resources, kafka, tmp_path, seed=1)


def put(lane, *faults):
    for fault in faults:
        with lane.stack.load(*lane.writers):
            lane.faults[fault][1](lane.stack)
        lane.stack.check()
    assert lane.stack.answers


def test_a_standby_is_promoted_level_and_then_behind_and_a_backup_is_restored(lanes):
    put(lanes.failover(), "failover, level", "failover, behind", "restore")


def test_sqlite_is_restored_under_running_services(lanes):
    put(lanes.sqlite(own_broker=False), "restore")


def test_connections_to_a_pooler_fall_silent(lanes):
    put(lanes.pooler(), "database connections silenced")


def test_three_agents_an_import_and_record_write_the_same_users(lanes):
    lane = lanes.writers()
    put(lane, "connections ended")
    assert lane.stack.trial.besides
