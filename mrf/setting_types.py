"""What the tables [mrfc] and [mrfp] have in common."""

from __future__ import annotations

from typing import Annotated

from pydantic import AfterValidator, Field

from ims_stack.address import Address, ip_of
from ims_stack.settings import HostPort


def _numeric(address: Address) -> Address:
    if ip_of(address.host) is None:
        raise ValueError(f"{address.host!r} is not an IP address; write it like 127.0.0.1:{address.port}")
    return address


IpPort = Annotated[HostPort, AfterValidator(_numeric)]
Dscp = Annotated[int, Field(ge=0, le=63)]
