"""The soak's deployments. Each builds a stack, and says which faults it can be given, and how often."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from harness import outages
from harness.kafka import Kafka
from harness.pgbouncer import PgBouncer
from harness.postgres import Postgres, through
from harness.proxy import Proxy
from harness.stack import Stack
from harness.trial import PARTITIONS, Trial
from harness.writers import Writers
from lensq.store import Store

Faults = dict[str, tuple[int, Callable[[Stack], None]]]

_PROCESSES: Faults = {
    "SIGKILL": (3, outages.kill),
    "SIGTERM": (1, outages.terminate),
    "freeze": (7, outages.freeze),
    "lock": (4, outages.lock),
}
_POSTGRES: Faults = {
    "Postgres restart or crash": (5, outages.restart_postgres),
    "connections ended": (6, outages.end_connections),
}
_RESTORE: Faults = {"restore": (7, outages.restore)}
# lensq's own timers, but for a refit that comes soon.
_REAL = {"LENSQ_INTERVAL": "4"}


@dataclass(frozen=True)
class Lane:
    stack: Stack
    faults: Faults
    writers: Sequence[Callable[[], None]] = ()


class Lanes:
    """Whatever a lane starts ends with `resources`. `kafka` is shared with others, and is left in peace."""

    def __init__(self, resources: ExitStack, kafka: Kafka, folder: Path, seed: int) -> None:
        self._enter = resources.enter_context
        self._kafka, self._folder, self._seed = kafka, folder, seed

    def sqlite(self, *, own_broker: bool = True) -> Lane:
        kafka = self._enter(Kafka()) if own_broker else self._kafka
        stack = self._enter(Stack(self._trial(None, kafka), kafka=kafka.proxied_address))
        broker: Faults = {"broker restart or SIGKILL": (1, outages.restart_broker)}
        return Lane(stack, _PROCESSES | _RESTORE | broker | _network("broker", kafka.proxy))

    def failover(self) -> Lane:
        pair = self._enter(outages.Pair())
        trial = self._trial(pair.primary)
        failovers: Faults = {
            "failover, level": (3, partial(pair.fail_over, behind=False)),
            "failover, behind": (5, partial(pair.fail_over, behind=True)),
        }
        stack = self._enter(Stack(trial, through(trial.db, *pair.ports)))
        return Lane(stack, _PROCESSES | _POSTGRES | _RESTORE | failovers)

    def pooler(self) -> Lane:
        trial = self._trial(self._enter(Postgres(durable=False)))
        pooler = self._enter(PgBouncer(trial.postgres))
        proxy = self._enter(Proxy(pooler.port))
        restart: Faults = {"PgBouncer killed": (6, partial(outages.restart_pooler, pooler))}
        stack = self._enter(Stack(trial, through(trial.db, proxy.port)))
        return Lane(stack, _PROCESSES | _POSTGRES | _RESTORE | restart | _network("database", proxy))

    def writers(self) -> Lane:
        """It has no rewinds, which would lose what did not come through Kafka."""
        trial = self._trial(self._enter(Postgres(durable=False)))
        proxy = self._enter(Proxy(trial.postgres.port))
        stack = self._enter(Stack(trial, through(trial.db, proxy.port), agents=3))
        writers = Writers(stack, self._enter(Store(trial.db)))
        faults = _PROCESSES | _POSTGRES | _network("database", proxy)
        return Lane(stack, faults, (writers.record, writers.import_))

    def long_outages(self, seconds: float) -> Lane:
        trial = self._trial(self._enter(Postgres(durable=False)), self._enter(Kafka()))
        kinds = {"locked": outages.locked, "down": outages.postgres_down, "no broker": outages.broker_down}
        faults: Faults = {
            f"{name} for {seconds:g} s": (1, partial(outages.outlast, seconds, outage))
            for name, outage in kinds.items()
        }
        return Lane(self._enter(Stack(trial, timers=_REAL)), faults)

    def long_standby(self, seconds: float) -> Lane:
        stack = self._enter(Stack(self._trial(None, partitions=1), agents=2, timers=_REAL))
        return Lane(stack, {f"standby for {seconds:g} s": (1, partial(outages.take_over, seconds))})

    def _trial(
        self, postgres: Postgres | None, kafka: Kafka | None = None, partitions: int = PARTITIONS
    ) -> Trial:
        where = (kafka or self._kafka, postgres, self._folder)
        return self._enter(Trial(*where, self._seed, shop=True, partitions=partitions))


def _network(peer: str, proxy: Proxy) -> Faults:
    return {
        f"{peer} connections cut": (7, partial(outages.cut, proxy)),
        f"{peer} connections silenced": (3, partial(outages.silence, proxy)),
    }
