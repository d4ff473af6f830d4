"""Hosts and ports, as users write them."""

from __future__ import annotations

import ipaddress
import re
from typing import Final, NamedTuple

from ims_stack.memo import new_table, remember

_HOST_PORT: Final = re.compile(r"(?:\[([0-9A-Fa-f:.]+)\]|([A-Za-z0-9_.-]+))(?::([0-9]{1,5}))?")
_USUAL_IPV4: Final = re.compile(r"\.".join(["(?:25[0-5]|2[0-4][0-9]|1[0-9][0-9]|[1-9]?[0-9])"] * 4))
_LONGEST_IP: Final = 64  # with a zone

_ips: Final[dict[str, str]] = new_table()


class Address(NamedTuple):
    """A host name or an IP address (IPv6 without brackets), and a port."""

    host: str
    port: int

    def __str__(self) -> str:
        return f"{bracketed(self.host)}:{self.port}"

    @classmethod
    def parse(cls, text: str, default_port: int | None = None) -> Address:
        """Read `host:port` or `[ipv6]:port`, or raise ValueError."""
        match = _HOST_PORT.fullmatch(text.strip())
        if match is None or (match[1] and ip_of(match[1]) is None):
            raise ValueError(f"{text!r} is not HOST:PORT; write it like 127.0.0.1:5060 or [::1]:5060")
        port = int(match[3]) if match[3] else default_port
        if port is None:
            raise ValueError(f"{text!r} has no port; write it as HOST:PORT")
        if port > 65535:
            raise ValueError(f"port {port} is above 65535")
        host = match[1] or match[2]
        return cls(ip_of(host) or host.lower(), port)


def bracketed(host: str) -> str:
    return f"[{host}]" if ":" in host else host


def ip_of(host: str) -> str | None:
    """The usual spelling of an IP address, or None if the host is not one."""
    ip = _ips.get(host)
    if ip is None and len(host) <= _LONGEST_IP:
        ip = remember(_ips, host, _spelt(host))
    return ip or None


def _spelt(host: str) -> str:
    if ":" not in host:
        return host if _USUAL_IPV4.fullmatch(host) else ""
    try:
        return str(ipaddress.IPv6Address(host))
    except ValueError:
        return ""


def is_loopback(host: str) -> bool:
    return ipaddress.ip_address(host).is_loopback if ip_of(host) else host == "localhost"
