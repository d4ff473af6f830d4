"""SIP over TCP and TLS: the listeners, and a node's table of connections."""

from __future__ import annotations

import resource
import socket
from collections.abc import Callable
from functools import cached_property
from typing import Any

from twisted.internet.defer import Deferred, maybeDeferred, succeed
from twisted.internet.protocol import ClientFactory, Factory
from twisted.python.failure import Failure

from ims_stack.address import Address, ip_of
from ims_stack.events import Reporter
from ims_stack.runtime import Runtime
from ims_stack.sip.connection import Connection, Stream
from ims_stack.sip.errors import SipError
from ims_stack.sip.flow import Destination, Flow, Receiver
from ims_stack.sip.listener import Listener, ipv6_only
from ims_stack.sip.settings import DEFAULT_PORTS, Listen, SipSettings
from ims_stack.tls import Tls

_BACKLOG = 1024
_OTHER_FILES = 128
# Beyond the limit, so that a crowd of UEs cannot cut us off from the core.
_SPARE_FOR_OURS = 32


class Connections:
    def __init__(
        self,
        settings: SipSettings,
        runtime: Runtime,
        report: Reporter,
        receive: Receiver,
        refuse: Callable[[bytes, Flow, SipError], None],
    ) -> None:
        self.settings = settings
        self.reactor = runtime.reactor
        self.timers = runtime.timers
        self.report = report
        self.receive = receive
        self.refuse = refuse
        files = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        room = settings.max_connections if files == resource.RLIM_INFINITY else max(1, files - _OTHER_FILES)
        self._limit = min(settings.max_connections, room)
        self._all: set[Connection] = set()
        """Each that takes a file, those that are closing included."""
        self._by_peer: dict[Destination, Connection] = {}
        self._by_way_back: dict[Destination, dict[Connection, None]] = {}
        self._our_ends: set[tuple[Address, Address]] = set()
        self._stopping = False
        self._emptied: list[Deferred[None]] = []

    def __len__(self) -> int:
        return len(self._all)

    @cached_property
    def tls(self) -> Tls:
        return Tls(self.settings.tls, "sip.tls")

    def stop(self) -> Deferred[None]:
        self._stopping = True
        for connection in list(self._all):
            connection.close("the node is stopping")
        if not self._all:
            return succeed(None)
        self._emptied.append(Deferred())
        return self._emptied[-1]

    def is_from_us(self, flow: Flow) -> bool:
        """Whether we opened this accepted connection ourselves."""
        return isinstance(flow, Connection) and ((flow.host, flow.port), flow.local) in self._our_ends

    def to(self, listener: Listener, peer: Destination) -> Connection:
        """The open connection with a peer, or a new one. Raises SipError."""
        # With a name in the key, only a connection on which we checked that name is used again (RFC 5923 section 9).
        peer = peer._replace(name=(peer.name or peer.host) if peer.transport == "tls" else "")
        if known := self._by_peer.get(peer):
            return known
        if self._stopping:
            raise SipError(503, "the node is stopping")
        if len(self._all) >= self._limit + _SPARE_FOR_OURS:
            raise SipError(503, f"the limit of {self._limit} connections is reached")
        try:
            options = self.tls.client(peer.name) if peer.transport == "tls" else None
        except ValueError:
            raise SipError(503, f"no certificate can hold the name {peer.name!r}") from None
        connection = self._enter(Connection(self, listener, peer, opened_by_us=True))
        connection.connector = self.reactor.connectTCP(
            peer.host, peer.port, _Dialler(self, connection, options), None, (listener.bound.host, 0)
        )
        return connection

    def accept(self, listener: Listener, host: str, port: int) -> Connection | None:
        if len(self._all) >= self._limit:
            cause = "sip.max_connections" if self._limit == self.settings.max_connections else "the limit on open files"
            text = f"refused a connection from {Address(host, port)}: {cause} allows {self._limit}"
            self.report("refused", text, level="warning")
            return None
        return self._enter(Connection(self, listener, Destination(listener.transport, host, port), opened_by_us=False))

    def learn_way_back(self, connection: Connection, host: str, port: int | None) -> None:
        """From the sent-by of a request. We never connect to a host other than the one that connected to us."""
        if host == connection.host or not ip_of(host):
            transport = connection.listener.transport
            way = connection.way_back = Destination(transport, connection.host, port or DEFAULT_PORTS[transport], host)
            self._by_way_back.setdefault(way, {})[connection] = None

    def successor(self, closed: Connection) -> Connection | None:
        """The same peer's newest connection, or a new one to where it listens."""
        if closed.way_back is None or not closed.up:
            return None
        # Anyone on a server's host can claim its port in a Via, so what we opened is only ever opened again.
        if not closed.opened_by_us and (others := self._by_way_back.get(closed.way_back)):
            return next(reversed(others))
        try:
            return self.to(closed.listener, closed.way_back)
        except SipError:
            return None

    def protocol_for(self, connection: Connection, options: Any) -> Any:
        stream = Stream(connection)
        if options is None:
            return stream
        from twisted.protocols.tls import TLSMemoryBIOFactory

        inner: Any = Factory.forProtocol(lambda: stream)
        factory: Any = TLSMemoryBIOFactory(options, connection.opened_by_us, inner, self.reactor)
        return factory.buildProtocol(None)

    def attached(self, connection: Connection) -> None:
        if connection.opened_by_us:
            self._our_ends.add((connection.local, Address(connection.host, connection.port)))

    def retire(self, connection: Connection) -> None:
        if self._by_peer.get(connection.peer) is connection:
            del self._by_peer[connection.peer]
        if connection.opened_by_us:
            self._our_ends.discard((connection.local, Address(connection.host, connection.port)))
        elif connection.way_back is not None:
            others = self._by_way_back[connection.way_back]
            del others[connection]
            if not others:
                del self._by_way_back[connection.way_back]

    def gone(self, connection: Connection) -> None:
        self._all.discard(connection)
        while self._emptied and not self._all:
            self._emptied.pop().callback(None)

    def _enter(self, connection: Connection) -> Connection:
        self._all.add(connection)
        self._by_peer[connection.peer] = connection
        return connection


class StreamListener(Listener):
    def __init__(self, pool: Connections, place: Listen) -> None:
        self._pool = pool
        acceptor = _Acceptor(pool, self, pool.tls.server() if place.transport == "tls" else None)
        host, port = place.address
        if host == "::" and hasattr(pool.reactor, "adoptStreamPort"):
            with ipv6_only(socket.SOCK_STREAM, port) as bound:
                bound.listen(_BACKLOG)
                self._port = pool.reactor.adoptStreamPort(bound.fileno(), socket.AF_INET6, acceptor)
        else:
            self._port = pool.reactor.listenTCP(port, acceptor, _BACKLOG, host)
        super().__init__(place, self._port.getHost().port)

    def flow_to(self, destination: Destination) -> Connection:
        return self._pool.to(self, destination)

    def stop(self) -> Deferred[None]:
        stopped: Deferred[None] = maybeDeferred(self._port.stopListening)
        return stopped


class _Acceptor(Factory):
    noisy = False

    def __init__(self, pool: Connections, listener: Listener, options: Any) -> None:
        self.scheme = "tcp" if options is None else "tls"
        self._pool = pool
        self._listener = listener
        self._options = options

    def buildProtocol(self, addr: Any) -> Any:
        connection = self._pool.accept(self._listener.facing(addr.host), addr.host, addr.port)
        return connection and self._pool.protocol_for(connection, self._options)


class _Dialler(ClientFactory):
    noisy = False

    def __init__(self, pool: Connections, connection: Connection, options: Any) -> None:
        self._pool = pool
        self._connection = connection
        self._options = options

    def buildProtocol(self, addr: Any) -> Any:
        return self._pool.protocol_for(self._connection, self._options)

    def clientConnectionFailed(self, connector: Any, reason: Failure) -> None:
        self._connection.lost(str(reason.value).rstrip("."))
