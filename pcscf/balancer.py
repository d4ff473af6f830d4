"""Working behind a balancer, which passes whole datagrams on and names the real peer in one header.

The header exists only between the balancer and us, so the layers above see each peer as if it were next door.
"""

from __future__ import annotations

import re
from collections.abc import Callable

from ims_stack.address import ip_of
from ims_stack.runtime import StartupError
from ims_stack.sip.errors import SipError
from ims_stack.sip.listener import WILDCARDS, Listener
from ims_stack.sip.message import Request
from ims_stack.sip.parser import parse
from ims_stack.sip.udp import UdpListener
from ims_stack.trust import Source, SourceList

_HEADER = b"Prioshare-Peer: "
_PEER = re.compile(_HEADER + rb"\[?([0-9A-Fa-f:.]{2,45})\]? ([0-9]{1,5})\r\n")

Peer = tuple[str, int]


def stand_behind(balancers: tuple[Source, ...], listeners: list[Listener]) -> None:
    """Make every listener send and receive through the balancer, if there is one. Raises StartupError."""
    for listener in listeners if balancers else ():
        if (
            not isinstance(listener, UdpListener)
            or listener.source_for is not None
            or listener.advertised == listener.bound
            or not ip_of(listener.advertised.host)
        ):
            raise StartupError(
                f"pcscf.balancers is set, so the listener {listener.transport}:{listener.bound} "
                "must be UDP and advertise the balancer's IP address and port"
            )
        link = _Link(SourceList(balancers), listener)
        listener.datagrams.write, listener.datagrams.unwrap = link.write, link.unwrap


class _Link:
    def __init__(self, balancers: SourceList, listener: UdpListener) -> None:
        host, port = listener.bound
        self._balancers = balancers
        self._report = listener.report
        self._write: Callable[[bytes, Peer], object] = listener.datagrams.write
        self._balancer: Peer = (listener.advertised.host, listener.advertised.port)
        self._ourselves: Peer = (WILDCARDS.get(host, host), port)

    def write(self, data: bytes, peer: Peer) -> None:
        if peer == self._ourselves:
            self._write(data, peer)
            return
        start, _, rest = data.partition(b"\r\n")
        self._write(b"%b\r\n%b%b %d\r\n%b" % (start, _HEADER, peer[0].encode(), peer[1], rest), self._balancer)

    def unwrap(self, data: bytes, source: Peer) -> tuple[bytes, Peer] | None:
        """The message as its real source sent it, and that source; or None if there is nothing more to do."""
        # The balancer always adds one. Any other, however it is placed, could be taken for it here or on the way out.
        count = data.lower().count(b"prioshare-peer")
        if not self._balancers.includes(source[0], source[1]):
            if not count:
                return data, source
            cause = "it has a Prioshare-Peer, but its source is not in pcscf.balancers"
        elif not count and self._answer_probe(data, source):
            return None
        else:
            named = _PEER.search(data) if count == 1 else None
            if named and (host := ip_of(named[1].decode())) and 0 < int(named[2]) < 65536:
                return data[: named.start()] + data[named.end() :], (host, int(named[2]))
            cause = "a balancer must name the real source in exactly one 'Prioshare-Peer: ADDRESS PORT'"
        self._report("dropped", f"dropped a message from {source[0]} port {source[1]}: {cause}", level="warning")
        return None

    def _answer_probe(self, data: bytes, source: Peer) -> bool:
        try:
            probe = parse(data)
            if not isinstance(probe, Request) or probe.method != "OPTIONS":
                return False
            self._write(probe.reply(200).to_bytes(), source)
        except (SipError, OSError):
            return False
        return True
