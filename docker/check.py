"""Builds the image, and runs the services of the compose file and the Kubernetes base against local servers.

Run it as root on Debian, with debootstrap, buildah and kubectl installed: `python -m docker.check`.
Commands, environments and health checks are those files' own, and so are the broker's settings.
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
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from http.client import HTTPConnection, HTTPException
from pathlib import Path
from typing import Any

import yaml

from docker import buildah, manifests
from docker.buildah import Container
from harness.kafka import Kafka
from harness.postgres import Postgres
from harness.processes import Process, free_port
from lensq.client import Client
from lensq.errors import AccessError

SERVICES: dict[str, Any] = yaml.safe_load((buildah.ROOT / "docker/compose.yaml").read_text())["services"]


class Deployment:
    """The files' containers, with their variables filled in and their addresses made local."""

    def __init__(self, postgres: Postgres) -> None:
        self.secrets = {
            "POSTGRES_PASSWORD": postgres.password,
            "PGPASSWORD": postgres.password,
            "LENSQ_READ_TOKEN": secrets.token_hex(24),
            "LENSQ_WRITE_TOKEN": secrets.token_hex(24),
        }
        self.ports: dict[str, int] = defaultdict(free_port)
        self._postgres = postgres
        self.empty_database()

    def empty_database(self) -> None:
        self._database = self._postgres.create_database().rpartition("@")[2]

    def composed(self, name: str) -> Container:
        service = SERVICES[name]
        return self.local(
            Container(service.get("command", []), service["environment"], service.get("entrypoint"))
        )

    def local(self, container: Container) -> Container:
        env = {name: self._local(value) for name, value in container.env.items()}
        return container._replace(arguments=list(map(self._local, container.arguments)), env=env)

    def _local(self, value: str) -> str:
        value = value.replace("${LENSQ_CLUSTER:-}", "tcp://scheduler:8786")
        listener = r"(?:kafka|scheduler|0\.0\.0\.0|127\.0\.0\.1|(?<=://)):(\d+)"
        value = re.sub(listener, lambda found: f"127.0.0.1:{self.ports[found[1]]}", value)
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
    with Postgres() as postgres:
        deployment = Deployment(postgres)
        with ComposeKafka(deployment.composed("kafka").env):
            check_compose(image, deployment)
            deployment.empty_database()
            check_kubernetes(image, deployment)


def check_compose(image: buildah.Image, deployment: Deployment) -> None:
    def healthy(name: str) -> bool:
        test = SERVICES[name].get("healthcheck", {}).get("test") or image.config["Healthcheck"]["Test"]
        return image.execute(name, test[1:]).returncode == 0

    def work() -> None:
        expect(start("demo").wait(600) == 0, "demo publishes its events and ends")
        check_answers(deployment, running["sampler"])
        refit = image.execute("refitter", ["lensq", "refit", "--budget", "all"])
        expect(refit.returncode == 0 and "Receive client" in dask.output, "a refit runs on the Dask worker")

    with ExitStack() as stack:

        def start(name: str) -> Process:
            return stack.enter_context(image.start(name, deployment.composed(name)))

        dask = start("scheduler")
        for name, process in (("scheduler", dask), ("worker", start("worker"))):
            process.wait_until(lambda name=name: healthy(name), f"{name} to be healthy", 600)
        running = {name: start(name) for name in manifests.SERVICES}
        check_services(deployment, running, healthy, work)


def check_kubernetes(image: buildah.Image, deployment: Deployment) -> None:
    """The topic already holds the demo's events, and the database is new."""
    pods = manifests.pods(manifests.build(), deployment.secrets)

    def healthy(name: str) -> bool:
        return all(
            answers(deployment.ports[str(port)], path)
            for port, path in pods[name.removeprefix("pod-")].probes
        )

    def work() -> None:
        check_answers(deployment, running["pod-sampler"])
        search = ["find", "/", "-xdev", "-type", "d", "-writable", "-prune"]
        writable = image.execute("pod-agent", search).stdout.split()
        expect(writable == ["/tmp"], f"only /tmp can be written (found {', '.join(writable)})")
        expect(
            image.execute("pod-sampler", pods["sampler"].before_stop).returncode == 0, "the stop hook runs"
        )
        demo = image.execute(
            "pod-refitter", ["env", "-i", "NUMBA_DEBUG_CACHE=1", *image.config["Env"], "lensq", "demo"]
        )
        expect(
            "data loaded" in demo.stdout and "data saved" not in demo.stdout, "no kernel is compiled again"
        )

    with ExitStack() as stack:
        running = {
            f"pod-{name}": stack.enter_context(image.start(f"pod-{name}", deployment.local(pod.container)))
            for name, pod in pods.items()
        }
        check_services(deployment, running, healthy, work)


def answers(port: int, path: str) -> bool:
    with closing(HTTPConnection("127.0.0.1", port, timeout=5)) as connection:
        try:
            # A kubelet names the pod, and not loopback, as the host.
            connection.request("GET", path, headers={"Host": f"pod.invalid:{port}"})
            return connection.getresponse().status == 200
        except (OSError, HTTPException):
            return False


def check_services(
    deployment: Deployment,
    running: Mapping[str, Process],
    healthy: Callable[[str], bool],
    work: Callable[[], None],
) -> None:
    for name, process in running.items():
        process.wait_until(lambda name=name: healthy(name), f"{name} to be healthy", 600)
        user = buildah.main_process(process).uids().effective
        expect(user != 0, f"{name} is healthy, and runs as user {user}")
    work()
    for name, process in running.items():
        expect(buildah.stop(process) == 0, f"{name} exits with 0 on SIGTERM")
        leaked = any(secret in process.output for secret in deployment.secrets.values())
        expect(not leaked, f"{name} logged no secret")
    expect(not any(map(healthy, running)), "a stopped service fails its health check")


def check_answers(deployment: Deployment, sampler: Process) -> None:
    address = f"127.0.0.1:{deployment.ports['50051']}"

    def refused(token: str | None) -> bool:
        with Client(address, token=token) as caller:
            try:
                caller.record([{"user": "newcomer", "item": "horror-1"}])
            except AccessError:
                return True
        return False

    with Client(address, token=deployment.secrets["LENSQ_READ_TOKEN"]) as client:
        sampler.wait_until(
            lambda: client.recommend("viewer-1").strategy != "popular", "a personal answer", 600
        )
        answer, status = client.recommend("viewer-1"), client.status()
    expect(
        len(answer.items) == 10 and answer.items[0].title,
        f"{status.ratings:,} demo ratings went through Kafka, and description {answer.description} answers",
    )
    tokens = (None, deployment.secrets["LENSQ_READ_TOKEN"], deployment.secrets["LENSQ_WRITE_TOKEN"])
    expect(list(map(refused, tokens)) == [True, True, False], "only the write token records")
    public = deployment.ports["8090"]
    expect(answers(public, "/readyz") and not answers(public, "/metrics"), "the public port has no metrics")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--base", type=Path, help="where to keep the Debian base between runs")
    kept = parser.parse_args().base
    if os.geteuid() != 0 or not all(map(shutil.which, ("buildah", "debootstrap", "kubectl"))):
        sys.exit("Run this as root, after: apt-get install buildah debootstrap kubernetes-client")
    with tempfile.TemporaryDirectory(prefix="lensq-image-") as folder:
        base = (kept or Path(folder, "base")).resolve()
        if not base.exists():
            buildah.make_base(base)
        check(buildah.Image(Path(folder), base))


if __name__ == "__main__":
    main()
