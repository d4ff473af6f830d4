"""SIP over UDP."""

from __future__ import annotations

import contextlib
import socket
from collections.abc import Callable
from typing import Any, Final

from mypy_extensions import mypyc_attr
from twisted.internet.defer import Deferred, maybeDeferred
from twisted.internet.protocol import DatagramProtocol

from ims_stack.events import Reporter
from ims_stack.sip.flow import Destination, Flow, Receiver
from ims_stack.sip.listener import Listener, ipv6_only
from ims_stack.sip.settings import Listen

_LARGEST_DATAGRAM: Final = 65535
_LARGEST_OVER_IPV4: Final = 65507
_LARGEST_OVER_IPV6: Final = 65527
# Room for a burst while the reactor is busy. The kernel caps it at net.core.rmem_max.
_RECEIVE_BUFFER: Final = 4 * 2**20
# Timers and the policy core's answers wait while a backlog is served.
_DATAGRAMS_PER_TURN: Final = 32


@mypyc_attr(native_class=False)
class UdpListener(Listener):
    def __init__(self, reactor: Any, place: Listen, report: Reporter, receive: Receiver) -> None:
        self.report = report
        protocol: Any = DatagramProtocol()
        protocol.noisy = False
        host, port = place.address
        if host == "::" and hasattr(reactor, "adoptDatagramPort"):
            with ipv6_only(socket.SOCK_DGRAM, port) as bound:
                self.port = reactor.adoptDatagramPort(bound.fileno(), socket.AF_INET6, protocol, _LARGEST_DATAGRAM)
        else:
            self.port = reactor.listenUDP(port, protocol, host, maxPacketSize=_LARGEST_DATAGRAM)
        with contextlib.suppress(AttributeError, OSError):
            self.port.getHandle().setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER)
        Listener.__init__(self, place, self.port.getHost().port)
        self.datagrams = Datagrams(self, receive)
        protocol.datagramReceived = self.datagrams.take
        if isinstance(self.port.getHandle(), socket.socket):
            self.port.doRead = self.datagrams.read

    def flow_to(self, destination: Destination) -> Flow:
        return UdpFlow(self, destination.host, destination.port, self.datagrams)

    def stop(self) -> Deferred[None]:
        self.datagrams.closed = True
        stopped: Deferred[None] = maybeDeferred(self.port.stopListening)
        return stopped


class Datagrams:
    """What goes in and out of one socket."""

    def __init__(self, listener: UdpListener, receive: Receiver) -> None:
        handle = listener.port.getHandle()
        self.report: Reporter = listener.report
        self.closed = False
        # Twisted's own `write` checks the address anew for each datagram.
        self.write: Callable[[bytes, tuple[str, int]], object] = getattr(handle, "sendto", listener.port.write)
        self.unwrap: Callable[[bytes, tuple[str, int]], tuple[bytes, tuple[str, int]] | None] | None = None
        """Set behind a balancer: gives the message and its real source, or None to drop it."""
        self.outbox: list[tuple[bytes, tuple[str, int]]] | None = None
        """While several datagrams are being served: what they have to send."""
        self._listener = listener
        self._receive = receive
        self._handle = handle
        # `recvfrom` would allocate this much for each datagram and then shrink it, which fragments the heap.
        self._room: Any = memoryview(bytearray(_LARGEST_DATAGRAM))

    def read(self) -> None:
        """Read what has come, serve it, and then send. Waking a peer costs less once than for each datagram."""
        receive, room = self._handle.recvfrom_into, self._room
        inbox: list[tuple[bytes, Any]] = []
        try:
            while len(inbox) < _DATAGRAMS_PER_TURN:
                size, source = receive(room)
                inbox.append((room[:size].tobytes(), source))
        except OSError:  # Nothing is left, or an earlier datagram has bounced.
            pass
        outbox: list[tuple[bytes, tuple[str, int]]] = []
        self.outbox = outbox if len(inbox) > 1 else None
        try:
            for datagram, source in inbox:
                self.take(datagram, source)
        finally:
            self.outbox = None
            for data, peer in outbox:
                try:  # noqa: SIM105
                    self.write(data, peer)
                except OSError:  # Here it counts as loss. The retransmission is sent alone, and reports the cause.
                    pass

    def take(self, datagram: bytes, source: Any) -> None:
        host: str = source[0]
        port: int = source[1]
        if self.unwrap is not None:
            inner = self.unwrap(datagram, (host, port))
            if inner is None:
                return
            datagram, (host, port) = inner
        listener: Listener = self._listener
        if listener.source_for is not None:
            listener = listener.facing(host)
        if self.report.taps:
            self.report.packet(False, "sip", "udp", listener.bound, (host, port), datagram)
        self._receive(datagram, UdpFlow(listener, host, port, self))


class UdpFlow(Flow):
    __slots__ = ("_datagrams",)

    def __init__(self, listener: Listener, host: str, port: int, datagrams: Datagrams) -> None:
        Flow.__init__(self, listener, host, port)
        self._datagrams = datagrams

    def send(self, data: bytes) -> str | None:
        datagrams = self._datagrams
        if datagrams.closed:
            return "the listener is closed"
        if len(data) > _LARGEST_OVER_IPV4 and (":" not in self.host or len(data) > _LARGEST_OVER_IPV6):
            return f"{len(data)} bytes do not fit in a datagram"
        peer = (self.host, self.port)
        if datagrams.outbox is not None:
            datagrams.outbox.append((data, peer))
        else:
            try:
                datagrams.write(data, peer)
            except BlockingIOError:
                return None  # A full send buffer is packet loss, which retransmission mends.
            except OSError as error:
                return str(error.strerror or error)
        if datagrams.report.taps:
            datagrams.report.packet(True, "sip", "udp", self.listener.bound, peer, data)
        return None
