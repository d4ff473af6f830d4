"""Keeps a Diameter client connected to one address."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from twisted.internet.protocol import ClientFactory
from twisted.python.failure import Failure

from ims_stack.address import Address, ip_of
from ims_stack.diameter import secure
from ims_stack.diameter.peer import Peer
from ims_stack.diameter.wire import Wire
from ims_stack.timers import Timer

if TYPE_CHECKING:
    from ims_stack.diameter.client import DiameterClient

FIRST_RETRY_SECONDS = 0.25


class Link(ClientFactory):
    noisy = False

    def __init__(self, client: DiameterClient, address: Address) -> None:
        self.address = address
        self.peer: Peer | None = None
        self._client = client
        self._running = False
        self._reported = False
        self._pause = FIRST_RETRY_SECONDS
        self._untried: list[str] = []
        self._connector: Any = None
        self._timer: Timer | None = None

    def start(self) -> None:
        if not self._running:
            self._running = True
            self._attempt()

    def stop(self) -> None:
        self._running = False
        if self._timer:
            self._timer.cancel()
        if self._connector is not None:
            self._connector.stopConnecting()

    def opened(self) -> None:
        self._reported = False
        self._pause = FIRST_RETRY_SECONDS
        self._untried = []

    def failed(self, reason: str, peer: Peer | None = None) -> None:
        self.peer = None
        if not self._running:
            return
        client = self._client
        if self._untried:
            self._connect(self._untried)
            return
        longest = client.client_settings.reconnect
        pause = longest if peer and peer.unwelcome else min(self._pause, longest)
        self._pause = 2 * pause
        self._timer = client.runtime.timers.after(pause, self._attempt)
        if not self._reported:
            self._reported = True
            text = f"Diameter peer {peer or self.address} is down: {reason}. Trying again until it is up"
            name = peer.host.name if peer else ""
            client.report("peer-down", text, level="warning", peer=name, address=str(self.address), reason=reason)

    def buildProtocol(self, addr: object) -> Any:
        self._connector = None
        self.peer = Peer(self._client, self)
        wire = Wire(self.peer)
        tls, reactor = self._client.tls, self._client.runtime.reactor
        return secure.wrap(wire, tls.client(self.address.host), reactor, client=True) if tls else wire

    def clientConnectionFailed(self, connector: object, reason: Failure) -> None:
        self._connector = None
        self.failed(reason.getErrorMessage().rstrip("."))

    def _attempt(self) -> None:
        if ip_of(self.address.host):
            self._connect([self.address.host])
        else:
            self._client.runtime.resolver.addresses(self.address.host).addCallback(self._connect)

    def _connect(self, hosts: list[str]) -> None:
        if not hosts:
            self.failed(f"the name {self.address.host} has no address")
        elif self._running:
            host, *self._untried = hosts
            reactor, timeout = self._client.runtime.reactor, self._client.settings.timeout
            self._connector = reactor.connectTCP(host, self.address.port, self, timeout=timeout)
