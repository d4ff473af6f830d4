"""Where we listen. This module stays uncompiled, since a listener is copied and has uncompiled subclasses."""

from __future__ import annotations

import copy
import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from twisted.internet.defer import Deferred
from twisted.internet.error import CannotListenError

from ims_stack.address import Address
from ims_stack.sip.flow import Destination, Flow
from ims_stack.sip.settings import Listen

WILDCARDS = {"0.0.0.0": "127.0.0.1", "::": "::1"}
"""Each with an address that is sure to reach it."""


class Listener:
    """One listening socket, and the name under which peers reach it."""

    def __init__(self, place: Listen, port: int) -> None:
        self.transport = place.transport
        self.bound = Address(place.address.host, port)
        self.source_for: Callable[[str], str | None] | None = None
        """Set for a wildcard that advertises nothing: finds our address towards a host."""
        self._suffix = "" if self.transport == "udp" else f";transport={self.transport}"
        self._faces: dict[str, Listener] = {}
        host, public_port = place.advertise or (WILDCARDS.get(self.bound.host, self.bound.host), 0)
        self._name(Address(host, public_port or port))

    def _name(self, advertised: Address) -> None:
        self.advertised = advertised
        self.via = f"SIP/2.0/{self.transport.upper()} {advertised}"
        self.route = f"<{self.uri()};lr>"

    def facing(self, host: str) -> Listener:
        """This listener as a host sees it. A wildcard has one face for each address of the machine."""
        if self.source_for is None:
            return self
        ours = self.source_for(host) or self.advertised.host
        if ours not in self._faces:
            face = self._faces[ours] = copy.copy(self)
            face._name(Address(ours, self.bound.port))
        return self._faces[ours]

    def uri(self, user: str = "") -> str:
        return f"sip:{user}{'@' if user else ''}{self.advertised}{self._suffix}"

    def flow_to(self, destination: Destination) -> Flow:
        raise NotImplementedError

    def stop(self) -> Deferred[None]:
        raise NotImplementedError


@contextmanager
def ipv6_only(kind: int, port: int) -> Iterator[socket.socket]:
    """A socket on `::` for the reactor to adopt. Its own would take IPv4 too, and clash with one on 0.0.0.0."""
    try:
        with socket.socket(socket.AF_INET6, kind) as bound:
            bound.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
            bound.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, kind == socket.SOCK_STREAM)
            bound.setblocking(False)
            bound.bind(("::", port))
            yield bound
    except OSError as error:
        raise CannotListenError("::", port, error) from None  # type: ignore[no-untyped-call]
