"""One TCP or TLS connection, whichever end opened it."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from twisted.internet.interfaces import IHandshakeListener, IPushProducer
from twisted.internet.protocol import Protocol
from twisted.python.failure import Failure
from zope.interface import classImplements

from ims_stack.address import Address
from ims_stack.sip.errors import SipError
from ims_stack.sip.flow import Destination, Flow
from ims_stack.sip.framing import PING, PONG, Framer, Unframed
from ims_stack.sip.listener import Listener
from ims_stack.timers import Timer

if TYPE_CHECKING:
    from ims_stack.sip.tcp import Connections

_CLOSE_WITHIN = 2.0


class Connection(Flow):
    """Takes messages from the moment it is made. Once closed, it hands them to its successor, if it can have one."""

    def __init__(self, pool: Connections, listener: Listener, peer: Destination, *, opened_by_us: bool) -> None:
        super().__init__(listener, peer.host, peer.port, reliable=True)
        self.peer = peer
        self.opened_by_us = opened_by_us
        self.way_back = peer if opened_by_us else None
        """Where the peer itself listens. Unknown behind NAT."""
        self.local = listener.bound
        self.up = False
        self.closed: str | None = None
        """Why, once it is."""
        self.connector: Any = None
        self.congested = False
        self._pool = pool
        self._settings = pool.settings
        self._socket: Any = None
        self._framer = Framer(pool.settings.max_message_size)
        self._queue: list[bytes] = []
        self._backlog = 0
        self._holds = 0
        self._watchers: dict[Callable[[str], None], None] = {}
        self._when_up: list[Callable[[], None]] = []
        self._used_at = pool.timers.now()
        self._idle: Timer | None = None
        self._deadline: Timer | None = None
        self._allow(pool.settings.connect_timeout, "it was not set up within {:g} s")

    def current(self) -> Flow:
        return self if self.closed is None else self._pool.successor(self) or self

    def hold(self) -> None:
        self._holds += 1

    def release(self) -> None:
        self._holds -= 1

    def watch(self, failed: Callable[[str], None]) -> None:
        if self.closed is None:
            self._watchers[failed] = None

    def unwatch(self, failed: Callable[[str], None]) -> None:
        self._watchers.pop(failed, None)

    def when_up(self, action: Callable[[], None]) -> None:
        self._when_up.append(action)

    def heard(self, host: str, port: int | None) -> None:
        if self.way_back is None:
            self._pool.learn_way_back(self, host, port)

    def send(self, data: bytes) -> str | None:
        if self.closed is not None:
            successor = self._pool.successor(self)  # RFC 3261 18.2.2
            return self.closed if successor is None else successor.send(data)
        self._backlog = self._backlog + len(data) if self.congested or not self.up else 0
        if self._backlog > self._settings.max_send_buffer:
            self.close(f"over {self._settings.max_send_buffer} bytes wait for the peer to read them", fault=True)
            return self.closed
        if not self.up:
            self._queue.append(data)
            return None
        self._used_at = self._pool.timers.now()
        self._socket.write(data)
        if self._pool.report.taps and data != PONG:
            self._tap(True, data)
        return None

    def close(self, cause: str, *, fault: bool = False) -> None:
        if self.closed is not None:
            return
        socket = self._socket
        self._retire(cause, fault)
        if socket is None:
            if self.connector is not None:
                self.connector.disconnect()
        elif self.up and not self.congested:
            self._deadline = self._pool.timers.after(_CLOSE_WITHIN, socket.abortConnection)
            socket.unregisterProducer()
            socket.loseConnection()
        else:
            socket.abortConnection()

    def attach(self, socket: Any) -> None:
        self._socket = socket
        here = socket.getHost()
        self.local = Address(here.host, here.port)
        socket.setTcpNoDelay(True)
        socket.setTcpKeepAlive(True)
        self._pool.attached(self)
        if self.listener.transport == "tcp":
            self.established()

    def established(self) -> None:
        if self.closed is not None:
            return
        self.up = True
        self._stop_deadline()
        self._check_idle()
        queue, self._queue = self._queue, []
        for data in queue:
            self.send(data)
        while self._when_up:
            self._when_up.pop()()

    def receive(self, data: bytes) -> None:
        if self.closed is not None:
            return
        self._used_at = self._pool.timers.now()
        for item in self._framer.feed(data):
            self._stop_deadline()
            if isinstance(item, Unframed):
                self._pool.refuse(item.head, self, SipError(item.status, item.cause))
                if item.fatal:
                    self.close(item.cause, fault=True)
            elif item == PING:
                self.send(PONG)
            else:
                if self._pool.report.taps:
                    self._tap(False, item)
                self._pool.receive(item, self)
            if self.closed is not None:
                return
        if not self._framer.midway:
            self._stop_deadline()
        elif self._deadline is None:
            self._allow(self._settings.message_timeout, "a message was still unfinished after {:g} s")

    def lost(self, cause: str) -> None:
        if self.closed is None:
            self._retire(cause, fault=not self.up and self._socket is not None)
        self._stop_deadline()
        # A binding may keep this object for days.
        self._socket = self.connector = None
        self._framer = Framer(0)
        self._pool.gone(self)

    def _retire(self, cause: str, fault: bool) -> None:
        self.closed = cause
        self._queue.clear()
        self._when_up.clear()
        self._stop_deadline()
        if self._idle is not None:
            self._idle.cancel()
        self._pool.retire(self)
        if fault:
            self._pool.report("disconnected", f"closed the connection with {self}: {cause}", level="warning")
        for failed in list(self._watchers):
            if failed in self._watchers:
                failed(cause)
        self._watchers.clear()

    def _allow(self, seconds: float, cause: str) -> None:
        self._deadline = self._pool.timers.after(seconds, lambda: self.close(cause.format(seconds), fault=True))

    def _stop_deadline(self) -> None:
        if self._deadline is not None:
            self._deadline.cancel()
            self._deadline = None

    def _check_idle(self) -> None:
        limit = self._settings.connection_idle
        left = limit if self._holds or self._watchers else self._used_at + limit - self._pool.timers.now()
        if left > 0:
            self._idle = self._pool.timers.after(left, self._check_idle)
        else:
            self.close(f"it was idle for {limit:g} s")

    def _tap(self, sent: bool, data: bytes) -> None:
        self._pool.report.packet(sent, "sip", self.listener.transport, self.local, (self.host, self.port), data)


class Stream(Protocol):
    """Twisted's side of a connection."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def connectionMade(self) -> None:
        socket: Any = self.transport
        socket.registerProducer(self, True)
        self._connection.attach(socket)

    def handshakeCompleted(self) -> None:
        self._connection.established()

    def dataReceived(self, data: bytes) -> None:
        self._connection.receive(data)

    def connectionLost(self, reason: Failure | None = None) -> None:
        in_handshake = reason is not None and not self._connection.up
        self._connection.lost(f"TLS failed: {reason.value}" if reason and in_handshake else "the connection has closed")

    def pauseProducing(self) -> None:
        self._connection.congested = True

    def resumeProducing(self) -> None:
        self._connection.congested = False

    def stopProducing(self) -> None:
        """`connectionLost` follows."""


classImplements(Stream, IHandshakeListener, IPushProducer)
