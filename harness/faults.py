"""Faults for agents alone. Each leaves no agent running, and checks the result."""

from harness.processes import Process
from harness.trial import PARTITIONS, Trial


def kill(trial: Trial) -> None:
    """SIGKILL at a random moment of a busy agent's work."""
    agent = trial.agent()
    trial.wait_for_progress(agent)
    agent.kill()
    trial.check()


def terminate(trial: Trial) -> None:
    """SIGTERM at a random moment of a busy agent's work."""
    agent = trial.agent()
    trial.wait_for_progress(agent)
    trial.stop(agent)
    trial.check()


def kill_one_of_two(trial: Trial) -> None:
    """An agent joins, both write the same users from different partitions, and one is killed."""
    agents = two_agents(trial)
    trial.random.shuffle(agents)
    victim, survivor = agents
    trial.wait_for_progress(victim)
    victim.kill()
    trial.finish(survivor)


def restart_postgres(trial: Trial, *, crash: bool) -> None:
    assert trial.postgres
    agent = trial.agent()
    trial.wait_for_progress(agent)
    trial.postgres.stop(crash=crash)
    try:
        agent.wait_for_output("waiting: cannot use postgresql://")
    finally:
        trial.postgres.start()
    trial.finish(agent)
    assert trial.postgres.password not in agent.output


def restore(trial: Trial) -> None:
    """The database goes back to an older backup while the agent is stopped, and the topic catches it up."""
    agent = trial.agent()
    trial.wait_for_progress(agent)
    backup = trial.back_up()
    trial.top_up()
    trial.catch_up(agent)
    trial.stop(agent)
    trial.restore(backup)
    assert trial.backlog() > 0
    trial.check()
    trial.finish(trial.agent())


def assigned(agent: Process) -> list[str]:
    """The partitions that the agent last said it has."""
    _, found, rest = agent.output.rpartition("assigned partitions [")
    return rest.partition("]")[0].replace(",", " ").split() if found else []


def two_agents(trial: Trial) -> list[Process]:
    """One agent starts work, and another joins it. Returns once each has half of the partitions."""
    first = trial.agent()
    trial.wait_for_progress(first)
    second = trial.agent()

    def shared() -> bool:
        trial.top_up()
        return len(assigned(first)) == len(assigned(second)) == PARTITIONS // 2

    second.wait_until(shared, "the agents to share the partitions")
    return [first, second]
