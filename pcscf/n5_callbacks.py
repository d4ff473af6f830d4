"""Where PCFs call the P-CSCF back: who may, under which URLs, and what that does to a call (TS 29.514 4.2.5)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

from twisted.internet.defer import Deferred, gatherResults

from ims_stack.address import Address, is_loopback
from ims_stack.events import Reporter
from ims_stack.runtime import Runtime, StartupError
from ims_stack.sbi import n5
from ims_stack.sbi.message import Request, Response
from ims_stack.sbi.problem import Problem
from ims_stack.sbi.server import SbiServer
from ims_stack.trust import SourceList
from pcscf.n5_link import Pcf
from pcscf.n5_session import N5Session
from pcscf.n5_settings import N5Settings
from pcscf.policy import SessionOwner
from pcscf.policy_session import listed
from pcscf.session_table import SessionTable

_CAUSES = {
    "ALL_SDF_DEACTIVATION": "bearer released",
    "PDU_SESSION_TERMINATION": "the PDU session has ended",
    "INSUFFICIENT_SERVER_RESOURCES": "insufficient server resources",
    "INSUFFICIENT_QOS_FLOW_RESOURCES": "insufficient bearer resources",
    "PS_TO_CS_HO": "handover to circuit switching",
    "SPONSORED_DATA_CONNECTIVITY_DISALLOWED": "sponsored connectivity not allowed",
}


class Callbacks:
    def __init__(
        self,
        pcfs: Sequence[Pcf],
        sessions: SessionTable[N5Session],
        settings: N5Settings,
        runtime: Runtime,
        report: Reporter,
    ) -> None:
        self._pcfs = pcfs
        self._sessions = sessions
        self._settings = settings
        self._runtime = runtime
        self._report = report
        self._listed = SourceList(settings.clients)
        self._servers: dict[Address, SbiServer] = {}
        """One, or by default one for each of our addresses that faces a PCF."""

    def start(self) -> None:
        if self._settings.listen is not None:
            self._server_at(self._settings.listen)

    def stop(self) -> Deferred[None]:
        servers, self._servers = self._servers, {}
        return gatherResults([server.stop() for server in servers.values()]).addCallback(lambda _: None)

    def tables(self) -> dict[str, int]:
        return {"sbi_server_streams": sum(sum(server.tables().values()) for server in self._servers.values())}

    def face(self, pcf: Pcf) -> None:
        """Give the PCF somewhere to call back, or raise StartupError."""
        settings = self._settings
        ours = next(filter(None, map(self._runtime.resolver.source_for, pcf.addresses)), None)
        if ours is None:
            raise StartupError(f"none of our addresses has a route to the PCF {pcf}")
        origin = self._server_at(settings.listen or Address(ours, 0)).origin
        if origin.address.host in ("0.0.0.0", "::"):
            origin = origin._replace(address=Address(ours, origin.address.port))
        pcf.callback_root = str(settings.advertise or origin)

    def uri(self, pcf: Pcf, session_id: str, key: str) -> str:
        return f"{pcf.callback_root}/n5/{session_id}/{key}"

    def _server_at(self, address: Address) -> SbiServer:
        if address not in self._servers:
            server = SbiServer(address, self._settings, self._runtime, self._report, self._admits)
            prefix = self._settings.advertise.path if self._settings.advertise else ""
            server.route("POST", f"{prefix}/n5/{{id}}/{{key}}/notify", self._with_store(self._notify))
            server.route("POST", f"{prefix}/n5/{{id}}/{{key}}/terminate", self._with_store(self._terminate))
            server.start()
            self._servers[address] = server
        return self._servers[address]

    def _admits(self, client: Address) -> bool:
        host = client.host.removeprefix("::ffff:") if "." in client.host else client.host
        known = any(host in pcf.addresses for pcf in self._pcfs)
        return known or is_loopback(host) or self._listed.includes(host, client.port)

    def _with_store(self, handler: Callable[[Request], None]) -> Callable[[Request], None]:
        """Ask the store, if there is one, before a session is called unknown."""

        def again(request: Request) -> None:
            try:
                handler(request)
            except Problem as problem:
                request.respond(problem)

        def handle(request: Request) -> None:
            ask, name = self._sessions.ask_store, request.params["id"]
            if ask is None or self._sessions.get(name) or not ask(name, request.params["key"], lambda: again(request)):
                handler(request)

        return handle

    def _session_of(self, request: Request) -> N5Session:
        session = self._sessions.get(request.params["id"])
        if session is None or not session.opens_with(request.params["key"]):
            raise Problem(404, "no call has this application session", cause=n5.NO_APP_SESSION)
        return session

    def _terminate(self, request: Request) -> None:
        session = self._session_of(request)
        cause = n5.read_terminate(request.json)
        request.respond(Response.of(204))
        # The owner closes the session, which sends the delete that 4.2.5.3 asks for.
        if session.owner:
            why = f" ({_CAUSES.get(cause) or f'cause {cause!a}'})" if cause else ""
            session.owner.media_lost(None, f"the policy core aborted the session{why}")

    def _notify(self, request: Request) -> None:
        session = self._session_of(request)
        notices = n5.read_notify(request.json)
        request.respond(Response.of(204))
        for notice in notices:
            if session.owner:
                self._act(session, session.owner, notice)

    def _act(self, session: N5Session, owner: SessionOwner, notice: n5.Notice) -> None:
        event, flows = notice.event, notice.flows
        tell = partial(session.tell_notice, event)
        named = session.components_of([(each.component, each.numbers) for each in flows])
        lost = frozenset() if notice.active else named - {each.component for each in flows if each.active}
        if event == n5.ALLOCATION_FAILED and lost:
            # N5 has the one event for a bearer that never came and for one that has gone (4.2.5.5).
            session.bearers_settled(lost)
            owner.media_lost(lost if flows else None, "the bearer was released, or could not be set up")
        elif event == n5.QOS_NOTICE and lost:
            wait = self._settings.recovery_wait
            tell(f"the loss of the bearer of media {listed(lost)}, which has {wait:g} s to recover", "warning")
            session.bearers_lost(lost, wait)
        elif event in (n5.QOS_NOTICE, n5.ALLOCATION_SUCCEEDED) and named:
            tell(f"that the bearer of media {listed(named)} is up")
            session.bearers_settled(named)
        elif event == n5.OUT_OF_CREDIT:
            tell("that the user is out of credit; the call goes on while it has a bearer", "warning")
        else:
            tell(f"the event {event!a}, which leaves the call's media as it is")
