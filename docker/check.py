"""Builds the Dockerfile, and runs the compose file's services from it against local Kafka and Postgres.

Run it as root on Debian, with debootstrap and buildah installed: `python -m docker.check`.
Commands, environments and health checks are the compose file's own, and so are the broker's settings.
Only addresses change, each to a free port on loopback.
"""

import argparse
import os
import re
import secrets
import shutil
import sys
import tempfile
from collections import defaultdict
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import yaml

from docker import buildah
from harness.kafka import Kafka
from harness.postgres import Postgres
from harness.processes import Process, free_port
from lensq.client import Client
from lensq.errors import AccessError

SERVICES: dict[str, Any] = yaml.safe_load((buildah.ROOT / "docker/compose.yaml").read_text())["services"]


class Deployment:
    """The compose file's environments, with its variables filled in and its addresses made local."""

    def __init__(self, postgres: Postgres) -> None:
        self.secrets = {
            "POSTGRES_PASSWORD": postgres.password,
            "LENSQ_READ_TOKEN": secrets.token_hex(24),
            "LENSQ_WRITE_TOKEN": secrets.token_hex(24),
        }
        self._database = postgres.create_database().rpartition("@")[2]
        self._ports: dict[str, int] = defaultdict(free_port)

    def environment(self, service: str) -> dict[str, str]:
        return {name: self._local(value) for name, value in SERVICES[service]["environment"].items()}

    def _local(self, value: str) -> str:
        listener = r"(?:kafka|0\.0\.0\.0|127\.0\.0\.1|(?<=://)):(\d+)"
        value = re.sub(listener, lambda found: f"127.0.0.1:{self._ports[found[1]]}", value)
        value = value.replace("postgres:5432/lensq", self._database)
        value = re.sub(r"\$\{(\w+):\?.*?\}", lambda found: self.secrets[found[1]], value)
        return re.sub(r"\$\{\w+:-(.*?)\}", r"\1", value)


class ComposeKafka(Kafka):
    """A broker set up from KAFKA_* variables, as Kafka's image does it."""

    def __init__(self, environment: Mapping[str, str]) -> None:
        super().__init__()
        self._environment = environment

    def _settings(self) -> dict[str, object]:
        settings = {
            name.removeprefix("KAFKA_").lower().replace("_", "."): value
            for name, value in self._environment.items()
        }
        return {**settings, "log.dirs": self._folder / "data"}


def expect(holds: object, claim: str) -> None:
    if not holds:
        sys.exit(f"FAILED: {claim}")
    print(f"ok: {claim}", flush=True)


def check(image: buildah.Image) -> None:
    with ExitStack() as stack:
        deployment = Deployment(stack.enter_context(Postgres()))
        stack.enter_context(ComposeKafka(deployment.environment("kafka")))
        running: dict[str, Process] = {}

        def start(name: str) -> Process:
            container = image.start(name, SERVICES[name]["command"], deployment.environment(name))
            running[name] = stack.enter_context(container)
            return running[name]

        def healthy(name: str) -> bool:
            test = SERVICES[name].get("healthcheck", {}).get("test") or image.config["Healthcheck"]["Test"]
            return image.execute(name, test[1:]).returncode == 0

        services = ("agent", "refitter", "sampler")
        for name in services:
            start(name)
        for name in services:
            running[name].wait_until(lambda name=name: healthy(name), f"{name} to be healthy")
            user = buildah.main_process(running[name]).uids().effective
            expect(user != 0, f"{name} is healthy, and runs as user {user}")
        expect(start("demo").wait() == 0, "demo publishes its events and ends")
        check_answers(deployment, running["sampler"])

        for name in services:
            expect(buildah.stop(running[name]) == 0, f"{name} exits with 0 on SIGTERM")
            leaked = any(secret in running[name].output for secret in deployment.secrets.values())
            expect(not leaked, f"{name} logged no secret")
        expect(not any(map(healthy, services)), "a stopped service fails its health check")


def check_answers(deployment: Deployment, sampler: Process) -> None:
    address = deployment.environment("sampler")["LENSQ_LISTEN"]

    def refused(token: str | None) -> bool:
        with Client(address, token=token) as caller:
            try:
                caller.record([{"user": "newcomer", "item": "horror-1"}])
            except AccessError:
                return True
        return False

    with Client(address, token=deployment.secrets["LENSQ_READ_TOKEN"]) as client:
        sampler.wait_until(lambda: client.recommend("viewer-1").strategy != "popular", "a personal answer")
        answer, status = client.recommend("viewer-1"), client.status()
    expect(
        len(answer.items) == 10 and answer.items[0].title,
        f"{status.ratings:,} demo ratings went through Kafka, and description {answer.description} answers",
    )
    tokens = (None, deployment.secrets["LENSQ_READ_TOKEN"], deployment.secrets["LENSQ_WRITE_TOKEN"])
    expect(list(map(refused, tokens)) == [True, True, False], "only the write token records")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--base", type=Path, help="where to keep the Debian base between runs")
    kept = parser.parse_args().base
    if os.geteuid() != 0 or not all(map(shutil.which, ("buildah", "debootstrap"))):
        sys.exit("Run this as root, after: apt-get install buildah debootstrap")
    with tempfile.TemporaryDirectory(prefix="lensq-image-") as folder:
        base = (kept or Path(folder, "base")).resolve()
        if not base.exists():
            buildah.make_base(base)
        check(buildah.Image(Path(folder), base))


if __name__ == "__main__":
    main()
