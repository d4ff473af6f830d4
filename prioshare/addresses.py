"""How this machine reaches its own listeners."""

from __future__ import annotations

from ims_stack.address import Address
from ims_stack.sip.listener import WILDCARDS


def reachable(address: Address) -> Address:
    """A listener on every address is reached on loopback, and answers from there."""
    return Address(WILDCARDS.get(address.host, address.host), address.port)
