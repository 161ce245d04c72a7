"""Agents that die, freeze, fail, join and leave. Every check compares the export with the events sent."""

import signal

import pytest

from harness import faults
from lensq.store import schema

# Raising when the offsets advance fails a batch after its entries and tree pages have been written.
_BREAK = {
    "sqlite": "CREATE TRIGGER fault BEFORE UPDATE ON {} BEGIN SELECT RAISE(ABORT, 'injected'); END",
    "postgres": """
        CREATE FUNCTION fault() RETURNS trigger LANGUAGE plpgsql
            AS $$ BEGIN RAISE check_violation USING MESSAGE = 'injected'; END $$;
        CREATE TRIGGER fault BEFORE UPDATE ON {} FOR EACH ROW EXECUTE FUNCTION fault()
    """,
}
_MEND = {"sqlite": "DROP TRIGGER fault", "postgres": "DROP FUNCTION fault CASCADE"}


def test_sigkill_and_sigterm_at_random_moments(trial):
    for fault in (faults.terminate, faults.kill):
        fault(trial)
    trial.finish(trial.agent())
    trial.check_by_commands()


def test_an_exception_in_mid_batch_commits_none_of_it(trial):
    database = "postgres" if trial.postgres else "sqlite"
    agent = trial.agent()
    trial.wait_for_progress(agent)
    with trial.store.write() as tx:
        tx.session.run(_BREAK[database].format(schema.offsets.name))
    trial.top_up()

    assert agent.wait() == 1
    assert "injected" in agent.output.splitlines()[-1]
    assert trial.backlog() > 0
    trial.check()

    with trial.store.write() as tx:
        tx.session.run(_MEND[database])
    trial.finish(trial.agent())


def test_two_agents_write_the_same_users_and_one_is_killed(trial):
    faults.kill_one_of_two(trial)


def test_a_frozen_agent_wakes_after_another_has_done_its_work(trial):
    sleeper = trial.agent()
    trial.wait_for_progress(sleeper)
    trial.freeze(sleeper)
    trial.top_up()
    other = trial.agent()
    trial.catch_up(other)

    sleeper.send(signal.SIGCONT)
    sleeper.wait_until(lambda: len(faults.assigned(sleeper)) == 2, "the woken agent to join again")
    trial.top_up()
    trial.stop(other)
    trial.finish(sleeper)


def test_the_check_notices_an_event_counted_twice(sqlite_trial):
    trial = sqlite_trial
    trial.workload.produce(100)
    trial.finish(trial.agent())
    (user, item), value = trial.workload.expected().ratings.popitem()
    trial.store.record([{"op": "add", "user": user, "item": item, "value": value}])
    with pytest.raises(AssertionError, match="ratings differ"):
        trial.check()
