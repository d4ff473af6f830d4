"""The P-CSCF's end of Rx (TS 29.214 4.4)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

from twisted.internet.defer import Deferred

from ims_stack.address import Address
from ims_stack.diameter import base, results, rx
from ims_stack.diameter.avp import DiameterError
from ims_stack.diameter.client import DiameterClient
from ims_stack.diameter.exchange import Answer, Request
from ims_stack.diameter.message import Message
from ims_stack.diameter.peer import Peer
from ims_stack.events import Reporter
from ims_stack.runtime import Runtime
from ims_stack.timers import Timer
from pcscf.policy import PolicySession, SessionOwner
from pcscf.policy_session import Presence, listed
from pcscf.rx_session import RxSession
from pcscf.rx_settings import RxSettings
from pcscf.session_table import SessionTable

MAX_SERVERS = 1024
"""Servers whose Origin-State-Id is remembered."""

# A PCRF may report a failed bearer as either (5.3.13). A bearer that is merely lost may come back.
_LOSSES: dict[int, str] = {
    rx.Action.BEARER_RELEASED: "the bearer was released",
    rx.Action.ALLOCATION_FAILED: "the bearer could not be set up",
}
_ABORT_CAUSES: dict[int | None, str] = {
    rx.AbortCause.BEARER_RELEASED: "bearer released",
    rx.AbortCause.INSUFFICIENT_SERVER_RESOURCES: "insufficient server resources",
    rx.AbortCause.INSUFFICIENT_BEARER_RESOURCES: "insufficient bearer resources",
    rx.AbortCause.PS_TO_CS_HANDOVER: "handover to circuit switching",
    rx.AbortCause.SPONSORING_DISALLOWED: "sponsored connectivity not allowed",
}


class RxClient:
    """A PolicyClient over Diameter. A new session goes to the first peer that is up, and stays with that server."""

    def __init__(self, peers: Sequence[Address], settings: RxSettings, runtime: Runtime, report: Reporter) -> None:
        handlers = {base.RE_AUTH: self._with_store(self._re_auth), base.ABORT_SESSION: self._with_store(self._abort)}
        self.diameter = DiameterClient(peers, {base.RX: handlers}, settings, runtime, report)
        self.sessions: SessionTable[RxSession] = SessionTable(
            runtime.timers,
            report,
            lambda: self.ready,
            limit=settings.max_unreleased,
            patience=settings.release_for,
            period=settings.reauthorise_every,
        )
        self.diameter.on_peer_up = self._peer_up
        self.diameter.on_peer_down = self._peer_down
        self.diameter.on_late_answer = self._late_answer
        self.settings = settings
        self.moving: dict[str, RxSession] = {}
        """Sessions by the new Session-Id under which they are being offered to another server."""
        self._report = report
        self.states: dict[str, int] = {}
        self._absences: dict[object, Timer] = {}
        """For each peer's address, the wait for it to come back."""

    def start(self) -> None:
        self.diameter.start()

    def stop(self) -> Deferred[None]:
        while self._absences:
            self._absences.popitem()[1].cancel()
        self.diameter.on_peer_down = lambda peer: None
        return self.sessions.drain().addCallback(lambda _: self.diameter.stop())

    def tables(self) -> dict[str, int]:
        return self.sessions.tables() | self.diameter.tables()

    @property
    def ready(self) -> bool:
        return self.diameter.ready

    def links(self) -> list[tuple[str, str, bool]]:
        return self.diameter.links()

    def open(self, owner: SessionOwner) -> PolicySession:
        return RxSession(self, self.diameter.new_session_id(), owner)

    def note_state(self, server: str, state_id: int | None) -> None:
        """A new Origin-State-Id means that the server has lost its sessions (RFC 6733 8.16)."""
        name = server.lower()
        known = self.states.get(name)
        if not state_id or state_id == known:
            return
        if known is None and len(self.states) >= MAX_SERVERS:
            del self.states[next(iter(self.states))]
        self.states[name] = state_id
        if known is None:
            return
        lost = [each for each in self.sessions.live() if each.server and each.server.name.lower() == name]
        if lost:
            text = f"The policy core {server} has restarted: rebuilding {len(lost)} of our sessions"
            self._report("policy-restarted", text, level="warning", peer=server, count=len(lost))
        for session in lost:
            session.presence = Presence.UNKNOWN
        self.sessions.refresh(lost)

    def _peer_up(self, peer: Peer) -> None:
        self.note_state(peer.host.name, peer.state_id)
        self.sessions.retry()

    def _peer_down(self, peer: Peer) -> None:
        if earlier := self._absences.pop(peer.link, None):
            earlier.cancel()
        if self.sessions.live():
            wait = self.settings.failover_after
            self._absences[peer.link] = self.sessions.timers.after(wait, partial(self._move_stranded, peer))

    def _move_stranded(self, gone: Peer) -> None:
        """A relay may or may not reach a server that was our peer: the refresh finds out."""
        del self._absences[gone.link]
        name = gone.host.name.lower()
        away = all(peer.host.name.lower() != name for peer in self.diameter.peers)
        self.sessions.refresh(
            each
            for each in self.sessions.live()
            if each.server
            and ((away and each.server.name.lower() == name) or not self.diameter.ways(base.RX, each.server))
        )

    def _with_store(self, handler: Callable[[Request], None]) -> Callable[[Request], None]:
        """Ask the store, if there is one, before a session is called unknown."""

        def again(request: Request) -> None:
            try:
                handler(request)
            except DiameterError as error:
                request.refuse(error)

        def handle(request: Request) -> None:
            ask, name = self.sessions.ask_store, request.session_id
            if (
                ask is None
                or self.sessions.get(name)
                or name in self.moving
                or not ask(name, "", lambda: again(request))
            ):
                handler(request)

        return handle

    def _re_auth(self, request: Request) -> None:
        session = self._session_of(request)
        rar = rx.read_rar(request.avps)
        request.answer()
        for action in dict.fromkeys(rar.actions or (rx.Action.SERVICE_INFORMATION_REQUEST,)):
            if session.owner:
                self._act(session, session.owner, action, rar)

    def _act(self, session: RxSession, owner: SessionOwner, action: int, rar: rx.Rar) -> None:
        tell = partial(session.tell_notice, action)
        named = session.components_of([(flows.component, flows.numbers) for flows in rar.flows])
        lost = named - {flows.component for flows in rar.flows if flows.active}
        if action == rx.Action.SERVICE_INFORMATION_REQUEST:
            session.refresh()
        elif action in _LOSSES and (lost or not rar.flows):
            session.bearers_settled(lost)
            owner.media_lost(lost if rar.flows else None, _with_cause(_LOSSES[action], rar.cause))
        elif action == rx.Action.BEARER_LOST and lost:
            wait = self.settings.recovery_wait
            tell(f"the loss of the bearer of media {listed(lost)}, which has {wait:g} s to recover", "warning")
            session.bearers_lost(lost, wait)
        elif action in (rx.Action.BEARER_RECOVERED, rx.Action.ALLOCATION_SUCCEEDED) and named:
            tell(f"that the bearer of media {listed(named)} is up")
            session.bearers_settled(named)
        elif action == rx.Action.OUT_OF_CREDIT:
            tell("that the user is out of credit; the call goes on while it has a bearer", "warning")
        else:
            tell(f"Specific-Action {action}, which leaves the call's media as it is")

    def _abort(self, request: Request) -> None:
        session = self._session_of(request)
        cause = rx.read_asr(request.avps)
        request.answer()
        # The owner closes the session, which sends the STR that 4.4.6.1 asks for.
        if session.owner:
            session.owner.media_lost(None, _with_cause("the policy core aborted the session", cause))

    def _session_of(self, request: Request) -> RxSession:
        session = self.sessions.get(request.session_id) or self.moving.get(request.session_id)
        if session is None:
            raise DiameterError(results.UNKNOWN_SESSION)
        return session

    def _late_answer(self, message: Message, answer: Answer) -> None:
        session_id = answer.avps.text(base.SESSION_ID) or ""
        if message.command != base.AA or not answer.ok or not self.diameter.made_session_id(session_id):
            return
        session = self.sessions.get(session_id) or RxSession(self, session_id, None)
        call_id = session.owner.call_id if session.owner else ""
        text = "The policy core accepted an AAR after we had stopped waiting; consider a longer rx timeout"
        self._report("late-answer", text, level="warning", call_id=call_id, session=session_id)
        if session.presence is Presence.PRESENT and session.owner and answer.origin != session.server:
            session.release_copy(answer.origin)
        else:
            session.learn(answer)
            session.accepted_late()


def _with_cause(reason: str, cause: int | None) -> str:
    return reason if cause is None else f"{reason} ({_ABORT_CAUSES.get(cause, f'cause {cause}')})"
