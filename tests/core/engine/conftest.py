import pytest

from lensq.engine import Sampler
from tests.support.answering import open_shop


@pytest.fixture
def matrix(sqlite_store):
    return open_shop(sqlite_store)


@pytest.fixture
def sampler(sqlite_store):
    return Sampler(sqlite_store)
