"""What the layers above know of a socket: where we listen, and the path to one peer."""

from __future__ import annotations

import copy
import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from mypy_extensions import mypyc_attr
from twisted.internet.defer import Deferred
from twisted.internet.error import CannotListenError

from ims_stack.address import Address, bracketed
from ims_stack.sip.settings import Listen

WILDCARDS = {"0.0.0.0": "127.0.0.1", "::": "::1"}
"""Each with an address that is sure to reach it."""


class Destination(NamedTuple):
    transport: str
    host: str
    """An IP address."""
    port: int
    name: str = ""
    """For TLS, what the certificate must name, if not the address."""


@mypyc_attr(native_class=False)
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


@mypyc_attr(allow_interpreted_subclasses=True)
class Flow:
    """The path between one listener and one peer: a pair of UDP addresses, or a connection."""

    __slots__ = ("host", "listener", "opened_by_us", "port", "reliable")

    def __init__(self, listener: Listener, host: str, port: int, reliable: bool = False) -> None:
        self.listener = listener
        self.host = host
        self.port = port
        self.reliable = reliable
        self.opened_by_us = False

    def __str__(self) -> str:
        return f"{self.listener.transport}:{bracketed(self.host)}:{self.port}"

    def send(self, data: bytes) -> str | None:
        """Send one message. Returns the cause if that is known at once to have failed."""
        raise NotImplementedError

    def current(self) -> Flow:
        """This flow or, for a connection that has closed, the one that takes its place."""
        return self

    def heard(self, host: str, port: int | None) -> None:
        """A request has come by this flow, with this sent-by in its Via."""

    def hold(self) -> None:
        """Keep the flow open, however idle, until `release`."""

    def release(self) -> None:
        """Take back one `hold`."""

    def watch(self, failed: Callable[[str], None]) -> None:
        """Ask to be told, with the cause, if the flow fails later."""

    def unwatch(self, failed: Callable[[str], None]) -> None:
        """Take back a `watch`."""


Receiver = Callable[[bytes, Flow], None]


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
