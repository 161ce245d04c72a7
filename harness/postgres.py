"""A private Postgres on a free loopback port, and streaming standbys of it."""

import os
import pwd
import re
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

USER = "lensq"


def through(url: str, *ports: int) -> str:
    """The URL of the same database at another port, or the multi-host URL for several."""
    return re.sub(r"@[^/]*/", f"@{','.join(f'127.0.0.1:{port}' for port in ports)}/", url)


def unprivileged(folder: Path) -> dict[str, Any]:
    """Options that run a process in `folder`. Postgres and PgBouncer refuse to run as root."""
    if os.geteuid():
        return {"cwd": folder}
    nobody = pwd.getpwnam("nobody")
    os.chown(folder, nobody.pw_uid, nobody.pw_gid)
    return {"cwd": folder, "user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}


def accepts(url: str) -> bool:
    try:
        psycopg.connect(url).close()
    except psycopg.OperationalError:
        return False
    return True


class Postgres:
    """Runs inside its context. Without `durable` it skips fsync, which only a power cut would notice."""

    def __init__(self, *, durable: bool = True, port: int | None = None) -> None:
        self._programs = _find_programs()
        self._durable = durable
        self.port = port or free_port()
        self.password = secrets.token_hex(12)

    def __enter__(self) -> Self:
        self._folder = Path(tempfile.mkdtemp(prefix="lensq-postgres-"))
        self._options = unprivileged(self._folder)
        self._create()
        self.start()
        return self

    def _create(self) -> None:
        password = self._folder / "password"
        password.write_text(self.password)
        password.chmod(0o644)
        arguments = f"-D data -U {USER} -A scram-sha-256 --pwfile password -E UTF8 --no-locale --no-sync"
        command = [self._programs / "initdb", *arguments.split()]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL, **self._options)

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
        self._process.wait_until(lambda: accepts(self.url()), "Postgres to start")

    @property
    def pid(self) -> int:
        return self._process.pid

    def stop(self, *, crash: bool = False) -> None:
        """Disconnect every client and stop. After a `crash`, the next start recovers from the WAL."""
        self._process.send(signal.SIGQUIT if crash else signal.SIGINT)
        self._process.wait()

    def restart(self, *, crash: bool = False) -> None:
        self.stop(crash=crash)
        self.start()

    def standby(self, port: int | None = None) -> "Standby":
        """A streaming replica, to be entered as a context. It may take the port of a server that is gone."""
        return Standby(self, port)

    def create_database(self, encoding: str = "UTF8") -> str:
        """The URL of a new, empty database."""
        name = f"lensq_{secrets.token_hex(6)}"
        self._execute(f"CREATE DATABASE {{}} TEMPLATE template0 ENCODING {encoding}", name)
        return self.url(name)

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

    def url(self, database: str = "postgres") -> str:
        return f"postgresql://{USER}:{self.password}@127.0.0.1:{self.port}/{database}"

    def ask(self, statement: Any) -> Any:
        """Run one statement as the superuser, and return the first value that it gives."""
        with psycopg.connect(self.url(), autocommit=True) as connection:
            cursor = connection.execute(statement)
            return cursor.fetchall()[0][0] if cursor.description else None

    def _execute(self, statement: str, name: str) -> None:
        self.ask(sql.SQL(statement).format(sql.Identifier(name)))


class Standby(Postgres):
    """Follows its primary, and serves reads. Once promoted it is a Postgres like any other."""

    def __init__(self, primary: Postgres, port: int | None) -> None:
        super().__init__(durable=primary._durable, port=port)
        self.password = primary.password
        self._primary = primary

    def _create(self) -> None:
        options = ["-D", "data", "--write-recovery-conf", "--checkpoint=fast", "--no-sync", "--no-manifest"]
        command = [self._programs / "pg_basebackup", *options, "--dbname", self._primary.url()]
        subprocess.run(command, check=True, **self._options)

    def catch_up(self) -> None:
        """Wait until all that the primary has committed so far can be read here."""
        written = self._primary.ask("SELECT pg_current_wal_flush_lsn()::text")
        wait_until(lambda: self.ask(f"SELECT pg_last_wal_replay_lsn() >= '{written}'"), "the standby")

    def hold_back(self) -> None:
        """Stop receiving for good, so that a promotion loses what the primary commits from now on."""
        self.ask("ALTER SYSTEM SET primary_conninfo = ''")
        self.ask("SELECT pg_reload_conf()")
        wait_until(lambda: not self.ask("SELECT count(*) FROM pg_stat_wal_receiver"), "streaming to stop")

    def promote(self) -> None:
        assert self.ask("SELECT pg_promote(true, 120)")


def _find_programs() -> Path:
    if found := shutil.which("initdb"):
        return Path(found).resolve().parent
    # Debian and Ubuntu keep the server's programs off the PATH.
    if installed := list(Path("/usr/lib/postgresql").glob("*/bin/initdb")):
        return max(installed, key=lambda path: float(path.parts[-3])).parent
    raise MissingToolError(
        "Postgres is not installed: apt-get install postgresql, or brew install postgresql"
    )
