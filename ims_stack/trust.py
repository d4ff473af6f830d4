"""Lists of the sources that a node trusts."""

from __future__ import annotations

import ipaddress
from collections.abc import Iterable
from typing import Annotated, Final, NamedTuple

from ims_stack.address import Address, ip_of, is_loopback
from ims_stack.settings import AS_TEXT, from_text

_MAX_REMEMBERED: Final = 10_000


class Source(NamedTuple):
    """A network, which may be one address, and perhaps one port."""

    network: ipaddress.IPv4Network | ipaddress.IPv6Network
    port: int | None = None

    def __str__(self) -> str:
        host = str(self.network.network_address)
        if self.port is not None:
            return str(Address(host, self.port))
        return host if self.network.num_addresses == 1 else str(self.network)

    @classmethod
    def parse(cls, text: str) -> Source:
        """Read `10.0.0.5`, `10.0.0.5:6060` or `10.0.0.0/24`, or raise ValueError."""
        try:
            if "/" in text or ip_of(text):
                return cls(ipaddress.ip_network(text, strict=False))
            host, port = Address.parse(text, 0)
            return cls(ipaddress.ip_network(host), port or None)
        except ValueError:
            raise ValueError(
                f"{text!r} is not an IP address, address:port or network; write it like 10.0.0.5:6060 or 10.0.0.0/24"
            ) from None

    @classmethod
    def of_peer(cls, host: str, port: int) -> Source:
        """A peer's address; on loopback, where every local program has that address too, its port as well."""
        return cls(ipaddress.ip_network(host), port if is_loopback(host) else None)


TrustedSource = Annotated[Source, from_text(Source, Source.parse), AS_TEXT]


class SourceList:
    """Answers for a host that it has seen from a table of bounded size."""

    def __init__(self, sources: Iterable[Source]) -> None:
        self._sources = tuple(sources)
        self._ports: dict[str, frozenset[int | None]] = {}

    def includes(self, host: str, port: int) -> bool:
        ports = self._ports.get(host)
        if ports is None:
            if len(self._ports) >= _MAX_REMEMBERED:
                self._ports.clear()
            address = ipaddress.ip_address(host)
            ports = self._ports[host] = frozenset(each.port for each in self._sources if address in each.network)
        return port in ports or None in ports
