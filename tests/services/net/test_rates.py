from types import SimpleNamespace

import pytest

from lensq_services.net import rates
from lensq_services.net.rates import Rates, network_of


def test_a_burst_is_allowed_and_then_the_rate_for_each_caller_apart(monkeypatch):
    clock = SimpleNamespace(monotonic=lambda: 0.0)
    monkeypatch.setattr(rates, "time", clock)
    limit = Rates(2)
    assert [limit.spend("ada", 1) for _ in range(23)] == [0] * 21 + [0.5] * 2
    assert limit.spend("bob", 60) == 0
    clock.monotonic = lambda: 1.0
    assert [limit.spend("ada", 1) for _ in range(3)] == [0, 0, 0.5]
    assert limit.spend("bob", 1) == 19


@pytest.mark.parametrize(
    ("forwarded", "proxies", "same_as"),
    [
        (["192.0.2.9"], 0, "10.0.0.1"),
        (["claimed, 192.0.2.9"], 1, "192.0.2.9"),
        (["claimed", "192.0.2.9:4711, 10.0.0.7"], 2, "192.0.2.9"),
        ([], 1, "10.0.0.1"),
        (["::ffff:192.0.2.9"], 1, "192.0.2.9"),
        (["[2001:db8::1]:4711"], 1, "2001:db8::2"),
    ],
)
def test_only_our_own_proxies_say_where_a_call_came_from(forwarded, proxies, same_as):
    assert network_of("10.0.0.1", forwarded, proxies) == network_of(same_as, [], 0) is not None
