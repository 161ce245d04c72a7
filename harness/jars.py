"""Fetches the jars of Kafka and the other Java servers with Maven, and builds the commands that run them."""

import fcntl
import functools
import hashlib
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

from harness.errors import MissingToolError

_POM = Path(__file__).with_name("kafka.pom.xml")
_COPY = "org.apache.maven.plugins:maven-dependency-plugin:3.6.1:copy-dependencies"
# The broker shares a few cores with what is being tested: one collector thread, and the quick compiler only.
_LIGHT = ("-Xmx512m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-XX:-UsePerfData")


def java(main_class: str, *args: object, log_level: str = "warn", pom: Path = _POM) -> list[str]:
    """The command that runs a class from the jars that `pom` lists."""
    properties = [f"-Dorg.slf4j.simpleLogger.defaultLogLevel={log_level}", "-Djava.net.preferIPv4Stack=true"]
    return ["java", *_LIGHT, *properties, "-cp", f"{fetch_jars(pom)}/*", main_class, *map(str, args)]


@functools.cache
def fetch_jars(pom: Path = _POM) -> Path:
    if _java_version() < 17:
        raise MissingToolError("Kafka needs Java 17 or later: apt-get install default-jre-headless")
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "lensq"
    cache.mkdir(parents=True, exist_ok=True)
    name = pom.name.partition(".")[0]
    jars = cache / f"{name}-{hashlib.sha256(pom.read_bytes()).hexdigest()[:12]}"
    with (cache / f"{name}.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not jars.is_dir():
            _download(pom, jars)
    return jars


def _download(pom: Path, jars: Path) -> None:
    if not shutil.which("mvn"):
        raise MissingToolError(f"fetching {pom.name} needs Maven: apt-get install maven")
    print(f"Fetching the jars of {pom.name} into {jars}", file=sys.stderr)
    partial = jars.with_suffix(".partial")
    partial.mkdir(exist_ok=True)
    shutil.copy(pom, partial / "pom.xml")
    command = ["mvn", "--batch-mode", "--quiet", _COPY, f"-DoutputDirectory={partial}"]
    done = subprocess.run(command, cwd=partial, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    if done.returncode:
        raise MissingToolError(f"Maven could not fetch {pom.name}:\n{done.stdout[-2000:]}")
    partial.rename(jars)


def _java_version() -> int:
    if not shutil.which("java"):
        return 0
    found = re.search(
        r'version "(\d+)', subprocess.run(["java", "-version"], capture_output=True, text=True).stderr
    )
    return int(found[1]) if found else 0
