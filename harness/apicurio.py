"""The real Apicurio Registry, in memory. Maven Central has no later release that runs by itself."""

import tarfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from harness.jars import fetch_jars
from harness.processes import Process, free_port

_POM = Path(__file__).with_name("apicurio.pom.xml")


@contextmanager
def apicurio(folder: Path) -> Iterator[str]:
    """Gives the URL of its API for Confluent's clients."""
    with tarfile.open(next(fetch_jars(_POM).glob("*.tar.gz"))) as archive:
        archive.extractall(folder, filter="data")
    port = free_port()
    where = "-Dquarkus.http.host=127.0.0.1", f"-Dquarkus.http.port={port}"
    command = ["java", "-Xmx512m", *where, "-jar", next(folder.glob("*-runner.jar"))]
    with Process(command, folder / "log", cwd=folder) as server:
        server.wait_for_output("Listening on", timeout=300)
        yield f"http://127.0.0.1:{port}/apis/ccompat/v6"
