import grpc
import pytest

from lensq.client import Client
from lensq.v1.sampler_pb2_grpc import SamplerServiceStub
from tests.support.serving import make_shop, running_sampler


@pytest.fixture
def shop(tmp_path):
    return make_shop(tmp_path / "shop.db")


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """Shared by a module's tests, so those that write use ids of their own."""
    with running_sampler(make_shop(tmp_path_factory.mktemp("shop") / "shop.db")) as running:
        yield running


@pytest.fixture
def client(server):
    with Client(server.address) as connected:
        yield connected


@pytest.fixture
def channel(server):
    with grpc.insecure_channel(server.address) as opened:
        yield opened


@pytest.fixture
def stub(channel):
    return SamplerServiceStub(channel)
