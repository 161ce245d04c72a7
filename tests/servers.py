"""Fixtures for real servers. Each pytest process starts its own, the first time that a test asks."""

import os

import pytest

from harness.errors import MissingToolError
from harness.kafka import Kafka
from harness.pgbouncer import PgBouncer
from harness.postgres import Postgres
from harness.proxy import Proxy


def _installed(server_class, **options):
    try:
        return server_class(**options)
    except MissingToolError as error:
        if os.environ.get("CI", "").lower() in ("true", "1"):
            pytest.fail(str(error), pytrace=False)
        pytest.skip(str(error))


@pytest.fixture(scope="session")
def kafka():
    with _installed(Kafka, secure=True) as server:
        yield server


@pytest.fixture(scope="session")
def postgres():
    with _installed(Postgres, durable=False) as server:
        yield server


@pytest.fixture
def postgres_url(postgres):
    url = postgres.create_database()
    yield url
    postgres.drop_database(url)


@pytest.fixture
def pgbouncer(postgres):
    with _installed(PgBouncer, server=postgres) as pooler:
        yield pooler


@pytest.fixture
def proxy(postgres):
    with Proxy(postgres.port) as running:
        yield running
