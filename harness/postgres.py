"""A private Postgres on a free loopback port."""

import os
import pwd
import secrets
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path
from typing import Any, Self

import psycopg
from psycopg import sql

from harness.errors import MissingToolError
from harness.processes import Process, free_port, wait_until

_USER = "lensq"


class Postgres:
    """Runs inside its context. Without `durable` it skips fsync, which only a power cut would notice."""

    def __init__(self, *, durable: bool = True) -> None:
        self._programs = _find_programs()
        self._durable = durable
        self.port = free_port()
        self.password = secrets.token_hex(12)

    def __enter__(self) -> Self:
        self._folder = Path(tempfile.mkdtemp(prefix="lensq-postgres-"))
        self._options: dict[str, Any] = {"cwd": self._folder}
        if os.geteuid() == 0:  # Postgres refuses to run as root.
            nobody = pwd.getpwnam("nobody")
            os.chown(self._folder, nobody.pw_uid, nobody.pw_gid)
            self._options |= {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}
        password = self._folder / "password"
        password.write_text(self.password)
        password.chmod(0o644)
        arguments = f"-D data -U {_USER} -A scram-sha-256 --pwfile password -E UTF8 --no-locale --no-sync"
        command = [self._programs / "initdb", *arguments.split()]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL, **self._options)
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop(crash=True)
        shutil.rmtree(self._folder)

    def start(self) -> None:
        settings = {
            "listen_addresses": "127.0.0.1",
            "port": self.port,
            "unix_socket_directories": "",
            "fsync": "on" if self._durable else "off",
        }
        command = [self._programs / "postgres", "-D", "data", *(f"--{k}={v}" for k, v in settings.items())]
        self._process = Process(command, self._folder / "log", **self._options)
        self._process.wait_until(self._accepts, "Postgres to start")

    def stop(self, *, crash: bool = False) -> None:
        """Disconnect every client and stop. After a `crash`, the next start recovers from the WAL."""
        self._process.send(signal.SIGQUIT if crash else signal.SIGINT)
        self._process.wait()

    def restart(self, *, crash: bool = False) -> None:
        self.stop(crash=crash)
        self.start()

    def create_database(self) -> str:
        """The URL of a new, empty database."""
        name = f"lensq_{secrets.token_hex(6)}"
        self._execute("CREATE DATABASE {}", name)
        return self._url(name)

    def drop_database(self, url: str) -> None:
        self._execute("DROP DATABASE IF EXISTS {} WITH (FORCE)", url.rpartition("/")[2])

    def dump(self, url: str, archive: Path) -> None:
        subprocess.run([self._programs / "pg_dump", "--format=custom", "--file", archive, url], check=True)

    def restore(self, url: str, archive: Path) -> None:
        """Put a dump back in one transaction, over whatever the database now holds."""
        options = ["--clean", "--if-exists", "--single-transaction", "--dbname", url]
        command = [self._programs / "pg_restore", *options, archive]
        # Beside a live writer the restore may be picked as a deadlock's victim.
        wait_until(lambda: subprocess.run(command).returncode == 0, "pg_restore to succeed", timeout=30)

    def _url(self, database: str) -> str:
        return f"postgresql://{_USER}:{self.password}@127.0.0.1:{self.port}/{database}"

    def _execute(self, statement: str, name: str) -> None:
        with psycopg.connect(self._url("postgres"), autocommit=True) as connection:
            connection.execute(sql.SQL(statement).format(sql.Identifier(name)))

    def _accepts(self) -> bool:
        try:
            psycopg.connect(self._url("postgres")).close()
        except psycopg.OperationalError:
            return False
        return True


def _find_programs() -> Path:
    if found := shutil.which("initdb"):
        return Path(found).resolve().parent
    # Debian and Ubuntu keep the server's programs off the PATH.
    if installed := list(Path("/usr/lib/postgresql").glob("*/bin/initdb")):
        return max(installed, key=lambda path: float(path.parts[-3])).parent
    raise MissingToolError(
        "Postgres is not installed: apt-get install postgresql, or brew install postgresql"
    )
