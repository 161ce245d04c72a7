"""Debezium's Postgres connector on a real Kafka Connect, in standalone mode."""

from collections.abc import Mapping
from pathlib import Path

import psycopg
from psycopg.conninfo import conninfo_to_dict

from harness.jars import java
from harness.kafka import Kafka
from harness.postgres import Postgres
from harness.processes import Process, free_port

_POM = Path(__file__).with_name("debezium.pom.xml")
_JSON = "org.apache.kafka.connect.json.JsonConverter"


def logical_database(postgres: Postgres) -> str:
    """The URL of a new database that Debezium can follow. This restarts the server."""
    url = postgres.create_database()
    with psycopg.connect(url, autocommit=True) as connection:
        connection.execute("ALTER SYSTEM SET wal_level = logical")
    postgres.restart()
    return url


def connect(kafka: Kafka, url: str, connectors: Mapping[str, Mapping[str, object]], folder: Path) -> Process:
    """Start a connector for each name, with its extra settings. A table's topic is NAME.public.TABLE.

    Started again with the same folder, each resumes from the last offset that it flushed.
    """
    worker = {
        "bootstrap.servers": kafka.address,
        "listeners": f"http://127.0.0.1:{free_port()}",
        "key.converter": _JSON,
        "value.converter": _JSON,
        "offset.storage.file.filename": folder / "offsets",
        "offset.flush.interval.ms": 2000,
        "plugin.discovery": "service_load",
    }
    database = conninfo_to_dict(url)
    files = [_write(folder / "worker.properties", worker)]
    for name, extra in connectors.items():
        settings = {
            "name": name,
            "connector.class": "io.debezium.connector.postgresql.PostgresConnector",
            "plugin.name": "pgoutput",
            "database.hostname": database["host"],
            **{f"database.{key}": database[key] for key in ("port", "user", "password", "dbname")},
            **dict.fromkeys(("topic.prefix", "slot.name", "publication.name"), name),
            **extra,
        }
        files.append(_write(folder / f"{name}.properties", settings))
    return Process(
        java("org.apache.kafka.connect.cli.ConnectStandalone", *files, pom=_POM), folder / "connect.log"
    )


def _write(path: Path, settings: Mapping[str, object]) -> Path:
    path.write_text("".join(f"{name}={value}\n" for name, value in settings.items()))
    return path
