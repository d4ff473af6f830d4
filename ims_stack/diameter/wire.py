"""A peer's end of its connection, as Twisted knows it."""

from __future__ import annotations

from twisted.internet.interfaces import IPushProducer
from twisted.internet.protocol import Protocol, connectionDone
from twisted.python.failure import Failure
from zope.interface import implementer

from ims_stack.diameter import secure
from ims_stack.diameter.peer import Peer


@implementer(IPushProducer)
class Wire(Protocol):
    def __init__(self, peer: Peer) -> None:
        self._peer = peer

    def connectionMade(self) -> None:
        self._peer.connected(self.transport, self)

    def dataReceived(self, data: bytes) -> None:
        self._peer.receive(data)

    def connectionLost(self, reason: Failure = connectionDone) -> None:
        self._peer.lost(secure.trouble(reason, self._peer.node.settings))

    def pauseProducing(self) -> None:
        self._peer.backlog = self._peer.backlog or 0

    def resumeProducing(self) -> None:
        self._peer.backlog = None

    def stopProducing(self) -> None:
        """`connectionLost` follows."""
