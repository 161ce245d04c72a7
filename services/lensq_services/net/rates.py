"""Limits how often each caller may call."""

import ipaddress
import time
from collections import OrderedDict
from collections.abc import Hashable, Sequence

# A caller who has been quiet may spend this many seconds' worth at once.
BURST_SECONDS = 10
_REMEMBERED = 100_000


class Rates:
    """A token bucket for each of the callers that were heard from last. It is for one thread."""

    def __init__(self, per_second: float) -> None:
        self._per_second = per_second
        # When each caller's bucket will be full again.
        self._full_at: OrderedDict[Hashable, float] = OrderedDict()

    def spend(self, caller: Hashable, cost: float) -> float:
        """Returns 0, or else spends nothing and returns the seconds to wait. A large cost leaves a debt."""
        now = time.monotonic()
        full_at = max(self._full_at.pop(caller, now), now)
        wait = max(full_at - now - BURST_SECONDS, 0)
        self._full_at[caller] = full_at if wait else full_at + cost / self._per_second
        if len(self._full_at) > _REMEMBERED:
            self._full_at.popitem(last=False)
        return wait


def network_of(peer: str, forwarded_for: Sequence[str], proxies: int) -> Hashable:
    """Where a call came from. Each of the `proxies` adds its own caller to the end of X-Forwarded-For.

    What stands before those entries is the caller's own claim.
    """
    hops = [*(hop.strip() for header in forwarded_for for hop in header.split(",")), peer]
    hop = hops[max(len(hops) - 1 - proxies, 0)]
    # Some proxies add the caller's port.
    host = (
        hop[1:].partition("]")[0] if hop.startswith("[") else hop.partition(":")[0] if "." in hop[:4] else hop
    )
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return None
    if address.version == 4:
        return address
    # One household has a whole /64.
    return address.ipv4_mapped or address.packed[:8]
