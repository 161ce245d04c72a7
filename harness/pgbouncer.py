"""PgBouncer in transaction mode, on a free loopback port."""

import shutil
import tempfile
from pathlib import Path
from typing import Self

from harness.errors import MissingToolError
from harness.postgres import USER, Postgres, accepts, through, unprivileged
from harness.processes import Process, free_port


class PgBouncer:
    """Runs inside its context. Each database gets `size` connections, to the server or to `port`."""

    def __init__(self, server: Postgres, *, size: int = 5, port: int | None = None) -> None:
        self._program = shutil.which("pgbouncer") or shutil.which("pgbouncer", path="/usr/sbin")
        if not self._program:
            raise MissingToolError("PgBouncer is not installed: apt-get install pgbouncer")
        self._server, self._size, self._behind = server, size, port or server.port
        self.port = free_port()

    def __enter__(self) -> Self:
        self._folder = Path(tempfile.mkdtemp(prefix="lensq-pgbouncer-"))
        settings = {
            "listen_addr": "127.0.0.1",
            "listen_port": self.port,
            "unix_socket_dir": "",
            "auth_type": "scram-sha-256",
            "auth_file": "users",
            "pool_mode": "transaction",
            "default_pool_size": self._size,
            # Successive transactions of one client then meet different connections.
            "server_round_robin": 1,
            "server_login_retry": 1,
        }
        lines = ["[databases]", f"* = host=127.0.0.1 port={self._behind}", "[pgbouncer]"]
        lines += [f"{name} = {value}" for name, value in settings.items()]
        for name, text in ("ini", "\n".join(lines)), ("users", f'"{USER}" "{self._server.password}"'):
            (self._folder / name).write_text(text + "\n")
            (self._folder / name).chmod(0o644)
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
        shutil.rmtree(self._folder)

    def start(self) -> None:
        self._process = Process([self._program, "ini"], self._folder / "log", **unprivileged(self._folder))
        self._process.wait_until(
            lambda: accepts(through(self._server.url(), self.port)), "PgBouncer to start"
        )

    def stop(self) -> None:
        self._process.kill()
