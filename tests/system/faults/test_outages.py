"""A broker or database that is away for a while. The agent says what it waits for, and then goes on."""

import sqlite3
from contextlib import closing

import psutil
import pytest

from harness import faults


def test_the_broker_restarts_under_one_agent_and_is_not_up_yet_for_another(
    kafka, postgres_trial, sqlite_trial
):
    working = postgres_trial.agent()
    postgres_trial.wait_for_progress(working)
    sqlite_trial.top_up()
    kafka.stop()
    try:
        early = sqlite_trial.agent()
        for agent in (working, early):
            agent.wait_for_output(f"waiting: cannot reach Kafka at {kafka.address}: Connection refused")
    finally:
        kafka.start()
    for trial, agent in ((postgres_trial, working), (sqlite_trial, early)):
        trial.workload.produce(500)
        trial.finish(agent)


def test_postgres_crashes_and_restarts(postgres_trial):
    faults.restart_postgres(postgres_trial, crash=True)


def test_sqlite_is_locked_for_longer_than_a_write_waits(sqlite_trial):
    trial = sqlite_trial
    agent = trial.agent(LENSQ_DB_TIMEOUT="2")
    trial.wait_for_progress(agent)
    with closing(sqlite3.connect(trial.db, timeout=60)) as other:
        other.execute("BEGIN IMMEDIATE")
        trial.top_up()
        agent.wait_for_output(f"waiting: cannot use {trial.db}: database is locked")
    trial.finish(agent)


@pytest.mark.skipif(not hasattr(psutil, "RLIMIT_FSIZE"), reason="needs Linux, to limit a running process")
def test_sqlite_cannot_grow(sqlite_trial):
    trial = sqlite_trial
    agent = trial.agent()
    trial.wait_for_progress(agent)
    # Past this limit a write fails half done, as on a full disk. The agent's own log stays below it.
    process = psutil.Process(agent.pid)
    soft, hard = process.rlimit(psutil.RLIMIT_FSIZE)
    process.rlimit(psutil.RLIMIT_FSIZE, (50_000, hard))
    trial.top_up()
    agent.wait_for_output(f"waiting: cannot use {trial.db}: disk I/O error")
    trial.check()

    process.rlimit(psutil.RLIMIT_FSIZE, (soft, hard))
    trial.finish(agent)
