import zlib

import pytest

from harness.trial import Trial


def _trial(request, database):
    postgres = request.getfixturevalue("postgres") if database == "postgres" else None
    seed = zlib.crc32(request.node.name.encode())
    folder = request.getfixturevalue("tmp_path_factory").mktemp(database)
    with Trial(request.getfixturevalue("kafka"), postgres, folder, seed) as trial:
        yield trial


@pytest.fixture(params=["sqlite", "postgres"])
def trial(request):
    yield from _trial(request, request.param)


@pytest.fixture
def sqlite_trial(request):
    yield from _trial(request, "sqlite")


@pytest.fixture
def postgres_trial(request):
    yield from _trial(request, "postgres")
