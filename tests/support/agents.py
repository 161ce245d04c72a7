"""The agent on a thread of the test's own process."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from confluent_kafka import ConsumerGroupTopicPartitions

from harness.processes import wait_until
from lensq_stream.agent import run_agent
from lensq_stream.health import STALL_SECONDS, Health
from lensq_stream.settings import AgentSettings


class RunningAgent:
    def __init__(self, future, ready):
        self._future = future
        self.ready = ready

    def wait_until(self, condition, what):
        """Raises what the agent raised, if it ends first."""
        wait_until(lambda: self._future.done() or condition(), what)
        if self._future.done():
            self._future.result()


@contextmanager
def running_agent(store, kafka_settings, stall_seconds=STALL_SECONDS, **settings):
    stop, ready = threading.Event(), Health(stall_seconds)
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(
            run_agent, store, kafka_settings, AgentSettings(**settings), stop=stop, ready=ready
        )
        try:
            yield RunningAgent(future, ready)
        finally:
            stop.set()
        future.result()


def group_offsets(kafka, group):
    admin = kafka.admin()
    found = admin.list_consumer_group_offsets([ConsumerGroupTopicPartitions(group)])[group].result()
    return {each.partition: each.offset for each in found.topic_partitions}
