"""The MRFP's settings: the TOML table [mrfp]."""

from __future__ import annotations

import ipaddress
import re
from typing import Annotated, Literal, NamedTuple, Self

from pydantic import AfterValidator, Field, model_validator

from ims_stack.address import Address, ip_of
from ims_stack.h248.mp import EcnNames
from ims_stack.settings import AS_TEXT, Limit, Seconds, Section, Several, from_text
from mrf.setting_types import Dscp, IpPort

_RANGE = re.compile(r"([0-9]{1,5}) *- *([0-9]{1,5})")


class PortRange(NamedTuple):
    first: int
    last: int

    def __str__(self) -> str:
        return f"{self.first}-{self.last}"

    @property
    def pairs(self) -> range:
        """The even port of each pair; RTCP takes the next (RFC 3550 11)."""
        return range(self.first + self.first % 2, self.last, 2)

    @classmethod
    def parse(cls, text: str) -> PortRange:
        match = _RANGE.fullmatch(text.strip())
        if match is None or not 0 < int(match[1]) <= int(match[2]) <= 65535:
            raise ValueError(f'{text!r} is not a range of ports; write it like "20000-29999"')
        ports = cls(int(match[1]), int(match[2]))
        if not ports.pairs:
            raise ValueError(f"{text!r} holds no even port with the odd one after it; widen the range")
        return ports


def _unicast(text: str) -> str:
    host = ip_of(text)
    if host is None or ipaddress.ip_address(host).is_unspecified or ipaddress.ip_address(host).is_multicast:
        raise ValueError(f"{text!r} is not an address that peers can send to; give one of this machine, like 10.0.0.5")
    return host


def _one_per_family(hosts: tuple[str, ...]) -> tuple[str, ...]:
    if len({":" in host for host in hosts}) < len(hosts):
        raise ValueError("give at most one IPv4 and one IPv6 address")
    return hosts


class MrfpSettings(Section):
    listen: IpPort = Address("127.0.0.1", 2946)
    """This MRFP's H.248 address."""
    mrfc: IpPort = Address("127.0.0.1", 2944)
    """The H.248 address of the MRFC. The MRFP registers there, and obeys nobody else."""
    transport: Literal["udp", "tcp"] = "udp"
    """What carries H.248."""
    control_dscp: Dscp = 0
    """The Diffserv code point of the H.248 messages that this MRFP sends."""
    media_address: Annotated[Several[Annotated[str, AfterValidator(_unicast)]], AfterValidator(_one_per_family)] = ()
    """Where media arrives: an IPv4 address, an IPv6 address, or one of each. With none, the address of `listen`."""
    ports: Annotated[PortRange, from_text(PortRange, PortRange.parse), AS_TEXT] = PortRange(20000, 29999)
    """The UDP ports for media. Each stream takes a pair; those that other programs hold are passed over."""
    capacity: Limit = 200
    """The most terminations at one time. Each party to a conference is one."""
    reserve: Annotated[int, Field(ge=0)] | None = None
    """How much of the capacity only priority contexts may use. Without it, a tenth, rounded down."""
    reserve_priority: Annotated[int, Field(ge=1, le=15)] = 1
    """The lowest H.248 priority that may use the reserve; 15 is the highest. An emergency context always may."""
    priority: bool = True
    """Whether a context may have a priority. With false there is no reserve either."""
    dscp: bool = True
    """Whether the MRFC may ask for a Diffserv code point on media (package ds)."""
    ecn: bool = True
    """Whether the MRFC may ask for ECN on media (package ecnrous)."""
    ecn_names: EcnNames = EcnNames()
    """The H.248 names of ECN Enable, its initiation method and its failure event. They must match the MRFC's."""
    media_timeout: Seconds | None = None
    """Report a bearer as released after this many seconds with no RTP or RTCP. Push-to-talk is silent for long."""
    keepalive: Seconds = 30
    """After this many seconds without a word from the MRFC, check that it is there and still knows this MRFP."""
    orphan_timeout: Seconds = 60
    """How many seconds media goes on after the MRFC is lost. Registering again frees every context at once."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.reserve is not None and self.reserve > self.capacity:
            raise ValueError(f"the reserve ({self.reserve}) is part of the capacity ({self.capacity}); lower it")
        if len(self.ports.pairs) < self.capacity:
            raise ValueError(
                f"ports {self.ports} hold {len(self.ports.pairs)} pairs, too few for a capacity of {self.capacity};"
                " widen the range or lower the capacity"
            )
        if not self.media_address and ipaddress.ip_address(self.listen.host).is_unspecified:
            raise ValueError(f"peers cannot send media to {self.listen.host}; set media_address as well")
        if (":" in self.listen.host) != (":" in self.mrfc.host):
            raise ValueError("listen and mrfc must both be IPv4 or both be IPv6")
        return self

    @property
    def media_hosts(self) -> tuple[str, ...]:
        return self.media_address or (self.listen.host,)

    @property
    def reserved(self) -> int:
        """The reserve in force."""
        if not self.priority:
            return 0
        return self.capacity // 10 if self.reserve is None else self.reserve
