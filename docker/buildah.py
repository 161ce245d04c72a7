"""Builds and runs the image with buildah alone: no engine, no registry and no privileges but root's."""

import json
import os
import shutil
import signal
import subprocess
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import psutil

from harness.processes import Process

ROOT = Path(__file__).parents[1]
_SUITE = "bookworm"
_WRITABLE = ("/data", "/var/cache/lensq", "/tmp", "/var/tmp", "/run/lock")


class Container(NamedTuple):
    """With `scratch`, the root is read-only, and only those folders can be written."""

    arguments: Sequence[str]
    env: Mapping[str, str]
    entrypoint: Sequence[str] | None = None
    scratch: Sequence[str] | None = None


def make_base(folder: Path) -> None:
    """A minimal Debian from this machine's mirror, whose pip trusts and asks what this machine's does."""
    targets = ["apt-get", "indextargets", "--format", "$(REPO_URI)", "Origin: Debian", "Label: Debian"]
    mirror = subprocess.check_output(targets, text=True).split()[:1]
    subprocess.run(["debootstrap", "--variant=minbase", _SUITE, folder, *mirror], check=True)
    settings = ["[global]"]
    if authorities := os.environ.get("PIP_CERT"):
        shutil.copy(authorities, folder / "etc/pip.crt")
        settings.append("cert = /etc/pip.crt")
    if index := os.environ.get("PIP_INDEX_URL"):
        settings.append(f"index-url = {index}")
    (folder / "etc/pip.conf").write_text("\n".join(settings) + "\n")


class Image:
    """The real Dockerfile, built on `base`. Everything that buildah stores stays in `folder`."""

    def __init__(self, folder: Path, base: Path) -> None:
        self._folder = folder
        self._volumes: dict[str, list[str]] = {}
        self._buildah = [
            "buildah",
            "--storage-driver=vfs",
            f"--root={folder}/store",
            f"--runroot={folder}/run",
        ]
        empty = self._call("from", "scratch")
        self._call("add", empty, base, "/")
        self._call("commit", "--rm", empty, "localhost/base")
        # The OCI format has no health check.
        options = ["--isolation=chroot", "--format=docker", "--pull-never", "--build-arg=BASE=localhost/base"]
        files = ["--file=docker/Dockerfile", "--ignorefile=docker/Dockerfile.dockerignore"]
        subprocess.run([*self._buildah, "build", *options, *files, "--tag=lensq", "."], cwd=ROOT, check=True)
        self.config: dict[str, Any] = json.loads(self._call("inspect", "lensq"))["Docker"]["config"]

    @contextmanager
    def start(self, name: str, container: Container) -> Iterator[Process]:
        """Run a new container, as the image's user and on this machine's network."""
        self._call("from", "--pull-never", "--name", name, "lensq")
        self._call("config", *(f"--env={key}={value}" for key, value in container.env.items()), name)
        self._volumes[name] = []
        if container.scratch is not None:
            # buildah cannot mount the root read-only, so this covers each folder that the user could write.
            root = self._call("mount", name)
            self._volumes[name] += [
                f"--volume={root}{path}:{path}:ro" for path in _WRITABLE if path not in container.scratch
            ]
            for path in container.scratch:
                os.chmod(empty := tempfile.mkdtemp(dir=self._folder), 0o777)
                self._volumes[name].append(f"--volume={empty}:{path}")
        command = self._run(
            name, [*(container.entrypoint or self.config["Entrypoint"]), *container.arguments]
        )
        with Process(command, self._folder / f"{name}.log") as process:
            try:
                yield process
            finally:
                for child in _descendants(process):
                    with suppress(psutil.NoSuchProcess):
                        child.kill()

    def execute(self, name: str, command: Sequence[str]) -> subprocess.CompletedProcess[str]:
        return subprocess.run(
            self._run(name, command), stdin=subprocess.DEVNULL, capture_output=True, text=True
        )

    def _run(self, name: str, command: Sequence[str]) -> list[str]:
        return [
            *self._buildah,
            "run",
            "--isolation=chroot",
            "--cap-drop=all",
            *self._volumes[name],
            name,
            "--",
            *command,
        ]

    def _call(self, *arguments: str | Path) -> str:
        return subprocess.check_output([*self._buildah, *arguments], text=True).strip()


def main_process(process: Process) -> psutil.Process:
    """The entry point itself, below buildah's own processes."""
    return next(child for child in _descendants(process) if child.name() == "lensq")


def stop(process: Process) -> int:
    """Send SIGTERM where an engine would, and return the exit code."""
    main_process(process).send_signal(signal.SIGTERM)
    return process.wait()


def _descendants(process: Process) -> list[psutil.Process]:
    return psutil.Process(process.pid).children(recursive=True) if process.running else []
