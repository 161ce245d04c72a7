import pytest

from lensq.client import Client
from lensq.errors import AccessError, InvalidInputError
from lensq_services.access import Access, Grant
from lensq_services.net.port import Address


@pytest.mark.parametrize(
    ("listen", "bound"),
    [
        ("127.0.0.1:80", "127.0.0.1:80"),
        ("localhost:0", "127.0.0.1:0"),
        ("[::1]:9", "[::1]:9"),
        ("127.1:1", "127.0.0.1:1"),
    ],
)
def test_loopback_needs_no_token(listen, bound):
    assert str(Access().permit(listen)) == bound


@pytest.mark.parametrize("listen", ["0.0.0.0:80", "[::]:80", "0:80", "192.0.2.1:80"])
def test_any_other_address_needs_a_token_or_insecure(listen):
    with pytest.raises(AccessError, match="--insecure"):
        Access().permit(listen)
    for access in (Access(read_token="r"), Access(write_token="w"), Access(insecure=True)):
        assert access.permit(listen).port == 80


@pytest.mark.parametrize(
    "text", ["", "50051", ":50051", "localhost", "localhost:http", "localhost:65536", "localhost:²"]
)
def test_an_address_needs_a_host_and_a_port(text):
    with pytest.raises(InvalidInputError, match="HOST:PORT"):
        Address.parse(text)


@pytest.mark.parametrize("token", ["", "top secret", "secret\n", "secret\r\nx: y", "secreté", "secret" * 200])
def test_a_token_that_cannot_go_in_a_header_is_refused_without_being_shown(token):
    for make in (
        lambda: Access(read_token=token),
        lambda: Access(write_token=token),
        lambda: Client(token=token),
    ):
        with pytest.raises(InvalidInputError, match="token must be") as raised:
            make()
        assert "secret" not in str(raised.value)


def test_the_read_token_cannot_be_the_write_token():
    with pytest.raises(InvalidInputError, match="must differ"):
        Access("same", "same")


@pytest.mark.parametrize("offered", ["", "None", "R", "r ", "é", "\udcff"])
def test_only_the_exact_token_is_granted_anything(offered):
    assert Access(read_token="r").grant(offered) is Grant.NOTHING
