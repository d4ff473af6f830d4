"""What a Diameter client and a server have in common: an identity, applications, and routes to other hosts."""

from __future__ import annotations

import logging
import secrets
from collections.abc import Callable
from typing import Final

from mypy_extensions import mypyc_attr
from twisted.internet.defer import Deferred, gatherResults

from ims_stack.diameter import base, results
from ims_stack.diameter.avp import DiameterError
from ims_stack.diameter.base import Host
from ims_stack.diameter.exchange import Answer, Applications, Done, Request
from ims_stack.diameter.message import Message
from ims_stack.diameter.peer import Peer
from ims_stack.diameter.settings import PeerSettings
from ims_stack.events import Reporter
from ims_stack.runtime import Runtime

log = logging.getLogger(__name__)

MAX_ROUTES: Final = 4096
"""Hosts whose way back is remembered. The one that was learnt first makes room."""
MAX_SESSION_ID: Final = 1024


@mypyc_attr(allow_interpreted_subclasses=True)
class DiameterNode:
    def __init__(self, applications: Applications, settings: PeerSettings, runtime: Runtime, report: Reporter) -> None:
        self.applications = applications
        self.settings = settings
        self.runtime = runtime
        self.report = report
        self.origin = base.ORIGIN_HOST.text(settings.origin_host) + base.ORIGIN_REALM.text(settings.origin_realm)
        self.state_id = max(1, int(runtime.timers.now())) & 0xFFFFFFFF
        self.connections: list[Peer] = []
        """In any state, oldest first."""
        self.on_peer_up: Callable[[Peer], None] = lambda peer: None
        self.on_peer_down: Callable[[Peer], None] = lambda peer: None
        self.on_late_answer: Callable[[Message, Answer], None] = lambda message, answer: None
        self._routes: dict[str, Peer] = {}
        self._sessions = 0
        # Keeps Session-Ids apart when a node restarts within a second.
        self._run = secrets.token_hex(4)
        self._identifier = (self.state_id & 0xFFF) << 20 | secrets.randbits(20)

    @property
    def peers(self) -> list[Peer]:
        """The connections that can carry a request."""
        return [peer for peer in self.connections if peer.is_open]

    def tables(self) -> dict[str, int]:
        return {"diameter_requests": sum(peer.pending for peer in self.connections)}

    def new_session_id(self) -> str:
        self._sessions += 1
        return f"{self.settings.origin_host};{self.state_id};{self._sessions};{self._run}"

    def made_session_id(self, session_id: str) -> bool:
        return session_id.endswith(self._run)

    def new_identifier(self) -> int:
        self._identifier = (self._identifier + 1) & 0xFFFFFFFF
        return self._identifier

    def request(self, application: int, command: int, session_id: str, avps: bytes, done: Done, to: Host) -> None:
        """Send a request; Session-Id, application, origin and destination are put before `avps`.

        `done` is called exactly once: at once, if the request cannot leave.
        """
        peer = self.route(application, to)
        if peer is None:
            done(Answer(results.UNABLE_TO_DELIVER, f"no connection to {to.name or to.realm}"))
        else:
            peer.request(application, command, session_id, avps, done, to)

    def route(self, application: int, to: Host) -> Peer | None:
        """The connection on which the host was last heard, or else a new one to the same peer or to the host."""
        name = to.name.lower()
        last = self._routes.get(name)
        if last is not None and last.is_open and last.carries(application):
            return last
        names = (name, last.host.name.lower()) if last else (name,)
        for peer in reversed(self.connections):
            if peer.is_open and peer.carries(application) and peer.host.name.lower() in names:
                return peer
        return None

    def heard(self, host: Host, peer: Peer) -> None:
        name = host.name.lower()
        if len(self._routes) >= MAX_ROUTES and name not in self._routes:
            del self._routes[next(iter(self._routes))]
        self._routes[name] = peer

    def serve(self, request: Request) -> None:
        """Hand a request to its application. Raises DiameterError for one that must be refused."""
        message = request.message
        commands = self.applications.get(message.application)
        if commands is None and message.application:
            raise DiameterError(results.APPLICATION_UNSUPPORTED, f"application {message.application} is not served")
        handler = commands.get(message.command) if commands else None
        if handler is None:
            raise DiameterError(results.COMMAND_UNSUPPORTED, f"command {message.command} is not served")
        session_id = request.avps.need_text(base.SESSION_ID)
        if len(session_id) > MAX_SESSION_ID:
            raise base.SESSION_ID.invalid(session_id.encode(), f"is longer than {MAX_SESSION_ID} characters")
        request.session_id = session_id
        request.origin = base.read_origin(request.avps)
        self.heard(request.origin, request.peer)
        try:
            handler(request)
        except DiameterError:
            raise
        except Exception as error:
            log.exception("the handler of Diameter command %d failed", message.command)
            raise DiameterError(results.UNABLE_TO_COMPLY, "internal error") from error

    def admit(self, peer: Peer) -> None:
        """Raise DiameterError if the peer, which has just named itself, may not talk to us."""

    def peer_opened(self, peer: Peer) -> None:
        self.heard(peer.host, peer)
        self.report("peer-up", f"Diameter peer {peer} is up", peer=peer.host.name, address=str(peer.remote))
        self.on_peer_up(peer)

    def peer_closed(self, peer: Peer, reason: str) -> None:
        """The connection carries no more requests, if it ever did."""
        if peer.was_open:
            self.on_peer_down(peer)

    def _take_leave(self) -> Deferred[None]:
        self._routes.clear()
        return gatherResults([peer.disconnect() for peer in list(self.connections)]).addCallback(lambda _: None)
