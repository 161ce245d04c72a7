"""Faults for a running stack. Each mends what it broke, and leaves the services to find that out."""

import signal
import sqlite3
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import Self

import psycopg

from harness.faults import assigned
from harness.pgbouncer import PgBouncer
from harness.postgres import Postgres
from harness.processes import Process, free_port
from harness.proxy import Proxy
from harness.stack import Service, Stack
from lensq.store import schema

_OTHERS = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = %s"


def _soon(stack: Stack) -> None:
    """Return at a random moment of the agents' work."""
    stack.next_commit()
    time.sleep(stack.trial.random.uniform(0, 0.1))


def _any(stack: Stack, services: list[Service] | None = None) -> Service:
    _soon(stack)
    return stack.trial.random.choice(services or stack.services)


def kill(stack: Stack) -> None:
    _any(stack, [*stack.agents * 3, *stack.services]).restart(Process.kill)


def terminate(stack: Stack) -> None:
    _any(stack).restart(stack.trial.stop)


def freeze(stack: Stack) -> None:
    """Often for longer than the agents' session, so that the partitions move."""
    process = _any(stack, [*stack.agents, *stack.services]).process
    process.send(signal.SIGSTOP)
    time.sleep(stack.trial.random.uniform(0.5, 3))
    process.send(signal.SIGCONT)


def restart_broker(stack: Stack) -> None:
    _soon(stack)
    stack.trial.kafka.restart(crash=stack.trial.random.random() < 0.5)


def restart_postgres(stack: Stack) -> None:
    _soon(stack)
    stack.trial.postgres.restart(crash=stack.trial.random.random() < 0.5)


def restart_pooler(pooler: PgBouncer, stack: Stack) -> None:
    _soon(stack)
    pooler.stop()
    pooler.start()


def end_connections(stack: Stack) -> None:
    _soon(stack)
    with psycopg.connect(stack.trial.postgres.url(), autocommit=True) as connection:
        connection.execute(_OTHERS, [stack.trial.db.rpartition("/")[2]])


def cut(proxy: Proxy, stack: Stack) -> None:
    _soon(stack)
    proxy.cut()


def silence(proxy: Proxy, stack: Stack) -> None:
    """The connections that are open stay silent until the services have got over it."""
    _soon(stack)
    proxy.silence()
    stack.next_commit()


def restore(stack: Stack) -> None:
    trial = stack.trial
    _soon(stack)
    backup = trial.back_up()
    stack.record_new_item()
    _soon(stack)
    trial.restore(backup)
    stack.record_new_item()


@contextmanager
def locked(stack: Stack) -> Iterator[None]:
    """No one can write."""
    trial = stack.trial
    if trial.postgres:
        with psycopg.connect(trial.db) as connection:
            connection.execute(f"LOCK {schema.state.name} IN EXCLUSIVE MODE")
            yield
    else:
        with closing(sqlite3.connect(trial.db, timeout=120)) as connection:
            connection.execute("BEGIN IMMEDIATE")
            yield


def lock(stack: Stack) -> None:
    _soon(stack)
    with locked(stack):
        time.sleep(stack.trial.random.uniform(0.2, 4))


@contextmanager
def postgres_down(stack: Stack) -> Iterator[None]:
    stack.trial.postgres.stop()
    try:
        yield
    finally:
        stack.trial.postgres.start()


@contextmanager
def broker_down(stack: Stack) -> Iterator[None]:
    stack.trial.kafka.stop()
    try:
        yield
    finally:
        stack.trial.kafka.start()


def outlast(seconds: float, outage: Callable[[Stack], object], stack: Stack) -> None:
    """Within 30 s an agent that cannot work says that it is not ready. Every service stays alive."""
    stack.trial.workload.produce(60)
    with outage(stack):
        started = time.monotonic()
        if outage is not broker_down:
            stack.trial.workload.produce(60)
        while (waited := time.monotonic() - started) < seconds:
            assert all(each.alive for each in stack.services), f"a service is not alive after {waited:.0f} s"
            assert waited < 30 or not any(each.ready for each in stack.agents), f"ready after {waited:.0f} s"
            time.sleep(min(5, seconds / 4))


def take_over(seconds: float, stack: Stack) -> None:
    """All is idle, with more agents than partitions. Then only the one that stood by is left."""
    time.sleep(seconds)
    (standby,) = (each for each in stack.agents if not assigned(each.process))
    assert standby.ready
    for each in [each for each in stack.agents if each is not standby]:
        stack.trial.stop(each.process)
        stack.agents.remove(each)
        stack.services.remove(each)


class Pair:
    """A primary and the port for its standby. After a failover the next standby takes the old primary's."""

    def __enter__(self) -> Self:
        self._running = ExitStack()
        self.primary = self._running.enter_context(Postgres(durable=False))
        self.ports = self.primary.port, free_port()
        return self

    def __exit__(self, *_: object) -> None:
        self._running.close()

    def fail_over(self, stack: Stack, *, behind: bool) -> None:
        (vacant,) = set(self.ports) - {self.primary.port}
        with ExitStack() as following:
            standby = following.enter_context(self.primary.standby(vacant))
            _soon(stack)
            if behind:
                standby.hold_back()
                stack.record_new_item()
                _soon(stack)
                written = stack.trial.store.status().events
            # A clean shutdown sends a streaming standby all that was committed.
            self.primary.stop(crash=behind)
            self._running.close()
            self._running, self.primary = following.pop_all(), standby
        if behind:
            stack.trial.follow(standby)
            assert stack.trial.store.status().events < written, "the standby is not behind"
        standby.promote()
        stack.trial.follow(standby)
        stack.record_new_item()
