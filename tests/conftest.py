import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

pytest_plugins = ["tests.servers"]

# Examples are the same on every run, and a busy machine cannot fail one.
settings.register_profile(
    "lensq", deadline=None, derandomize=True, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("lensq")


@pytest.fixture(params=["sqlite", "postgres"])
def db_url(request, tmp_path):
    if request.param == "postgres":
        return request.getfixturevalue("postgres_url")
    return str(tmp_path / "lensq.db")


@pytest.fixture
def store(db_url):
    from lensq.store import Store

    with Store(db_url) as opened:
        yield opened


@pytest.fixture
def sqlite_store(tmp_path):
    from lensq.store import Store

    with Store(tmp_path / "lensq.db") as opened:
        yield opened


@pytest.fixture(scope="session")
def fortnight(tmp_path_factory):
    """The file of the demo's shop, after two weeks of visits. Copy it before you change it."""
    from lensq.store import Store
    from lensq_services.demo.fortnight import fill_store

    with Store(db := tmp_path_factory.mktemp("fortnight") / "shop.db") as store:
        fill_store(store)
    return db


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("LENSQ_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set LENSQ_DATA to a folder with the public data sets: see docs/tasks/development.md")
    return Path(folder)
