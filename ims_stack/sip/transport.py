"""A node's listeners, and the choice of a flow for each message (RFC 3261 section 18)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Final

from twisted.internet.defer import Deferred, gatherResults

from ims_stack.address import ip_of, is_loopback
from ims_stack.events import Reporter
from ims_stack.runtime import Runtime, StartupError, listening_on
from ims_stack.sip.errors import SipError
from ims_stack.sip.flow import Destination, Flow, Receiver
from ims_stack.sip.large import LargeRequests
from ims_stack.sip.listener import WILDCARDS, Listener
from ims_stack.sip.locator import Located, Locator, Shunned, is_open_to_srv, port_of, transport_of
from ims_stack.sip.settings import Listen, SipSettings
from ims_stack.sip.tcp import Connections, StreamListener
from ims_stack.sip.udp import UdpListener
from ims_stack.sip.uri import Uri

_MAX_DIRECT: Final = 1024
_LONGEST_DIRECT: Final = 256


class Transports:
    def __init__(
        self,
        listen: Sequence[Listen],
        settings: SipSettings,
        runtime: Runtime,
        report: Reporter,
        receive: Receiver,
        refuse: Callable[[bytes, Flow, SipError], None],
    ) -> None:
        self.listeners: list[Listener] = []
        self.failed = Shunned(runtime.timers.now, settings.failed_destination_time)
        streams = {place.transport for place in listen} - {"udp"}
        wanted = settings.large_requests_over_tcp and "tcp" in streams
        self.large = LargeRequests(runtime.timers, self.flow_to) if wanted else None
        self.direct: dict[str, tuple[Destination, Flow]] = {}
        """The way to each recent URI that can have only one."""
        self._has_streams = bool(streams)
        self._listen = listen
        self._runtime = runtime
        self._report = report
        self._receive = receive
        self._connections = Connections(settings, runtime, report, receive, refuse)
        self._locator = Locator(runtime.resolver, [place.transport for place in listen])
        self._ours: set[tuple[str, int]] = set()
        self._udp_sockets: set[tuple[str, int]] = set()
        self._wildcard_ports: set[int] = set()
        self._advertised: dict[tuple[str, str, int], Destination] = {}
        self._by_kind: dict[tuple[str, bool], list[Listener]] = {}

    def start(self) -> None:
        for place in self._listen:
            listener: Listener
            with listening_on(place):
                if place.transport == "udp":
                    listener = UdpListener(self._runtime.reactor, place, self._report, self._receive)
                    self._udp_sockets.add(listener.bound)
                else:
                    listener = StreamListener(self._connections, place)
            self.listeners.append(listener)
            host, port = listener.bound
            self._by_kind.setdefault((place.transport, ":" in host), []).append(listener)
            self._ours |= {listener.bound, listener.advertised}
            if host in WILDCARDS:
                self._wildcard_ports.add(port)
            if place.advertise is not None:
                inside = Destination(place.transport, WILDCARDS.get(host, host), port, listener.advertised.host)
                self._advertised[(place.transport, *listener.advertised)] = inside
            elif host in WILDCARDS:
                listener.source_for = self._runtime.resolver.source_for

    def stop(self) -> Deferred[None]:
        listeners, self.listeners = self.listeners, []
        self._by_kind.clear()
        self.direct.clear()
        self._locator.stop()
        if self.large is not None:
            self.large.stop()
        stopping = [*(listener.stop() for listener in listeners), self._connections.stop()]
        return gatherResults(stopping).addCallback(lambda _: None)

    def tables(self) -> dict[str, int]:
        return {"connections": len(self._connections)} if self._has_streams else {}

    def is_ours(self, uri: Uri) -> bool:
        """Whether the URI names one of our listeners."""
        port = uri.port or port_of(uri)
        if (uri.host, port) in self._ours:
            return True
        return port in self._wildcard_ports and self._on_wildcard(uri.host, port, self._ours)

    def is_from_us(self, flow: Flow) -> bool:
        """Whether this node is at the far end too."""
        if flow.reliable:
            return self._listens_on(flow) if flow.opened_by_us else self._connections.is_from_us(flow)
        if (flow.host, flow.port) in self._udp_sockets:
            return True
        return flow.port in self._wildcard_ports and self._on_wildcard(flow.host, flow.port, self._udp_sockets)

    def check_reach(self, uri: Uri, what: str) -> None:
        """Raise StartupError if no listener could ever send to the URI."""
        transport, literal = transport_of(uri), ip_of(uri.host)
        families = [":" in literal] if literal else [False, True]
        if (literal or not is_open_to_srv(uri)) and not any((transport, each) in self._by_kind for each in families):
            family = f" for IPv{6 if families[0] else 4}" if literal else ""
            example = f"{transport}:{'[::1]' if families[0] else '127.0.0.1'}:{5061 if transport == 'tls' else 5060}"
            raise StartupError(f"{what} {uri} needs a {transport} listener{family}: add one, like {example}")

    def locate(self, uri: Uri, done: Located, seed: str = "") -> None:
        """Find where to try a SIP URI, best first. For an IP address `done` is called at once."""
        transport, port = transport_of(uri), uri.port or port_of(uri)
        if self._advertised and (inside := self._advertised.get((transport, uri.host, port))):
            done([inside])  # The NAT in front of us need not turn our own packets round.
        elif ip_of(uri.host):
            done([Destination(transport, uri.host, port)])
        else:
            self._locator.locate(uri, lambda found: done(sorted(found, key=self.failed.__contains__)), seed)

    def note_direct(self, uri: Uri, found: list[Destination]) -> None:
        """Remember the way to a URI that names an IP address, if one UDP listener of fixed address leads there."""
        if (
            len(found) != 1
            or found[0].host != uri.host
            or found[0].transport != "udp"
            or len(uri.text) > _LONGEST_DIRECT
        ):
            return
        fitting = self._by_kind.get(("udp", ":" in uri.host), ())
        if len(fitting) == 1 and fitting[0].source_for is None:
            if len(self.direct) >= _MAX_DIRECT:
                self.direct.clear()
            self.direct[uri.text] = found[0], fitting[0].flow_to(found[0])

    def flow_to(self, destination: Destination) -> Flow:
        """A flow from the listener that suits the destination, or SipError."""
        host = destination.host
        fitting = self._by_kind.get((destination.transport, ":" in host))
        if not fitting:
            raise SipError(503, f"there is no {destination.transport} listener for IPv{6 if ':' in host else 4}")
        listener = fitting[0]
        if len(fitting) > 1:
            routed = (self._runtime.resolver.source_for(host), *WILDCARDS)
            listener = min(
                fitting,
                key=lambda each: (each.bound.host not in routed, is_loopback(each.bound.host) != is_loopback(host)),
            )
        return listener.facing(host).flow_to(destination)

    def _listens_on(self, flow: Flow) -> bool:
        streams: set[tuple[str, int]] = {each.bound for each in self.listeners if each.transport != "udp"}
        return (flow.host, flow.port) in streams or self._on_wildcard(flow.host, flow.port, streams)

    def _on_wildcard(self, host: str, port: int, sockets: set[tuple[str, int]]) -> bool:
        if ("::" if ":" in host else "0.0.0.0", port) not in sockets or not ip_of(host):
            return False
        return self._runtime.resolver.source_for(host) == host
