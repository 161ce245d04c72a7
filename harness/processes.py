"""Child processes: lensq's commands and services, and the servers that they talk to."""

import os
import random
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self, TypeVar

T = TypeVar("T")

LENSQ = (sys.executable, "-m", "lensq_services")
# Below the range that the kernel gives to outgoing connections, which could take a restarting server's port.
_PORTS = range(15_000, 32_000)
_handed_out: set[int] = set()


def free_port() -> int:
    while True:
        port = random.SystemRandom().choice(_PORTS)
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                continue
        if port not in _handed_out:
            _handed_out.add(port)
            return port


def wait_until(condition: Callable[[], T], what: str, timeout: float = 120, pause: float = 0.05) -> T:
    """Poll until `condition` gives something true, and return that."""
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {timeout:g} s for {what}")
        time.sleep(pause)
    return result


def environment(extra: Mapping[str, str] | None = None) -> dict[str, str]:
    """This process's environment, without the developer's own lensq settings."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("LENSQ_")}
    return inherited | dict(extra or {})


def lensq(
    *args: object, check: bool = True, env: Mapping[str, str] | None = None, timeout: float = 300
) -> subprocess.CompletedProcess[str]:
    """Run one lensq command to its end."""
    command = [*LENSQ, *map(str, args)]
    done = subprocess.run(command, capture_output=True, text=True, env=environment(env), timeout=timeout)
    if check and done.returncode:
        raise RuntimeError(f"lensq {args[0]} exited with {done.returncode}:\n{done.stderr}")
    return done


class Process:
    """A running child whose output goes to the end of the file `log`. Leaving its context kills it."""

    def __init__(
        self, command: Sequence[object], log: Path, env: Mapping[str, str] | None = None, **options: Any
    ) -> None:
        self._log = log
        with log.open("ab") as out:
            self._log_start = out.tell()
            self._child = subprocess.Popen(
                list(map(str, command)),
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=out,
                env=environment(env),
                **options,
            )
        self.pid = self._child.pid

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()

    @property
    def running(self) -> bool:
        return self._child.poll() is None

    @property
    def output(self) -> str:
        with self._log.open("rb") as log:
            log.seek(self._log_start)
            return log.read().decode(errors="replace")

    def send(self, number: signal.Signals) -> None:
        self._child.send_signal(number)

    def wait(self, timeout: float = 120) -> int:
        """The exit code."""
        try:
            return self._child.wait(timeout)
        except subprocess.TimeoutExpired:
            raise TimeoutError(f"still running after {timeout:g} s:\n{self.output[-4000:]}") from None

    def stop(self, timeout: float = 120) -> int:
        """Send SIGTERM, and return the exit code."""
        self.send(signal.SIGTERM)
        return self.wait(timeout)

    def kill(self) -> None:
        self._child.kill()
        self._child.wait()

    def wait_until(self, condition: Callable[[], T], what: str, timeout: float = 120) -> T:
        """Like `wait_until`, but fails at once if this process ends, and shows its output on failure."""

        def check() -> T:
            alive = self.running
            result = condition()
            if not result and not alive:
                code = self._child.returncode
                raise RuntimeError(f"exited with {code} before {what}:\n{self.output[-4000:]}")
            return result

        try:
            return wait_until(check, what, timeout)
        except TimeoutError as error:
            raise TimeoutError(f"{error}:\n{self.output[-4000:]}") from None

    def wait_for_output(self, text: str, timeout: float = 120) -> None:
        self.wait_until(lambda: text in self.output, f"the output {text!r}", timeout)


def service(*args: object, log: Path, env: Mapping[str, str] | None = None) -> Process:
    """Start a lensq service, such as `service("refitter", "--db", db, log=path)`."""
    return Process([*LENSQ, *args], log, env)
