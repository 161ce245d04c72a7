import shutil

import pytest

from lensq import Store
from tests.support.browser import chromium
from tests.support.serving import ITEMS, make_shop, running_sampler

PICTURE = "data:image/svg+xml,%3Csvg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 1 1'/%3E"


@pytest.fixture(scope="module")
def browser():
    with chromium() as opened:
        yield opened


@pytest.fixture
def server(tmp_path):
    """The small shop, with a picture for each item."""
    with Store(db := make_shop(tmp_path / "shop.db")) as store:
        store.record({"op": "item", "item": item, "texts": {"image": PICTURE}} for item in ITEMS)
    with running_sampler(db) as running:
        yield running


@pytest.fixture
def demo(fortnight, tmp_path):
    """The demo's shop, with its experiment under way."""
    with running_sampler(shutil.copy(fortnight, tmp_path / "demo.db")) as running:
        yield running
