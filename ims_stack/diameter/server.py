"""A Diameter node that peers connect to."""

from __future__ import annotations

import ipaddress
from typing import Any

from twisted.internet.defer import Deferred, maybeDeferred
from twisted.internet.protocol import Factory

from ims_stack.address import Address, ip_of
from ims_stack.diameter import results, secure
from ims_stack.diameter.avp import DiameterError
from ims_stack.diameter.exchange import Applications
from ims_stack.diameter.node import DiameterNode
from ims_stack.diameter.peer import Peer
from ims_stack.diameter.settings import ServerSettings
from ims_stack.diameter.wire import Wire
from ims_stack.events import Level, Reporter
from ims_stack.runtime import Runtime, StartupError, listening_on

MAX_COMPLAINTS = 1024
"""Refused addresses that are remembered, so that each is reported once."""


class DiameterServer(DiameterNode):
    settings: ServerSettings

    def __init__(
        self, listen: Address, applications: Applications, settings: ServerSettings, runtime: Runtime, report: Reporter
    ) -> None:
        super().__init__(applications, settings, runtime, report)
        self.address = listen
        """After `start`, with the port that was really bound."""
        self._port: Any = None
        self._tls: Any = None
        self._networks = [ipaddress.ip_network(entry) for entry in settings.peers if "/" in entry]
        self._complaints: dict[str, str] = {}

    def start(self) -> None:
        host = "127.0.0.1" if self.address.host == "localhost" else self.address.host
        if not ip_of(host):
            raise StartupError(f"cannot listen on {self.address}: give an IP address of this machine, not a name")
        if tls := secure.load(self.settings):
            self._tls = tls.server()
        factory = Factory()
        factory.noisy = False
        factory.buildProtocol = self._accept  # type: ignore[method-assign]
        with listening_on(self.address):
            self._port = self.runtime.reactor.listenTCP(self.address.port, factory, interface=host)
        self.address = Address(host, self._port.getHost().port)

    def stop(self) -> Deferred[None]:
        port, self._port = self._port, None
        closed: Deferred[Any] = maybeDeferred(port.stopListening if port else lambda: None)
        return closed.addCallback(lambda _: self._take_leave())

    def admit(self, peer: Peer) -> None:
        ip = ipaddress.ip_address(peer.remote.host)
        ip = getattr(ip, "ipv4_mapped", None) or ip
        name = peer.host.name.lower()
        listed = ("/" not in name and name in self.settings.peers) or any(ip in network for network in self._networks)
        if not (ip.is_loopback or listed):
            raise DiameterError(results.UNKNOWN_PEER, f"neither {peer.host.name} nor {ip} is among the listed peers")

    def peer_opened(self, peer: Peer) -> None:
        self._complaints.pop(peer.remote.host, None)
        super().peer_opened(peer)

    def peer_closed(self, peer: Peer, reason: str) -> None:
        if self._port is not None and peer.was_open:
            text = f"Diameter peer {peer} is down: {reason}"
            level: Level = "info" if peer.took_leave else "warning"
            self.report("peer-down", text, level=level, peer=peer.host.name, address=str(peer.remote), reason=reason)
        elif self._port is not None:
            self._complain(peer.remote.host, reason)
        super().peer_closed(peer, reason)

    def _accept(self, addr: Any) -> Any:
        limit = self.settings.max_connections
        if len(self.connections) >= limit:
            self._complain(addr.host, f"the limit of {limit} connections (max_connections) is reached")
            return None
        wire = Wire(Peer(self, None))
        return wire if self._tls is None else secure.wrap(wire, self._tls, self.runtime.reactor, client=False)

    def _complain(self, host: str, reason: str) -> None:
        if self._complaints.get(host) == reason:
            return
        if len(self._complaints) >= MAX_COMPLAINTS:
            self._complaints.clear()
        self._complaints[host] = reason
        text = f"No Diameter connection with {host}: {reason}"
        self.report("peer-refused", text, level="warning", address=host, reason=reason)
