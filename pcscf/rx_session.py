"""One Rx session: which server has it, and its move to another."""

from __future__ import annotations

from typing import TYPE_CHECKING, Final

from ims_stack.diameter import base, results, rx
from ims_stack.diameter.avp import DiameterError
from ims_stack.diameter.base import Host
from ims_stack.diameter.exchange import Answer
from ims_stack.service import Feature, ServiceInfo
from pcscf.policy import Refusal, SessionOwner
from pcscf.policy_session import Presence, Session

if TYPE_CHECKING:
    from pcscf.rx import RxClient

OFFERED_FEATURES: Final = (
    Feature.REL8 | Feature.REL9 | Feature.REL10 | Feature.MCPTT | Feature.PRIORITY_SHARING | Feature.MCPTT_PREEMPTION
)

REBUILD_TRIES: Final = 3
"""How often a rebuilt session may meet 5065: a server that has just started may not have heard from the gateway."""

_SUBSCRIBED: Final = (
    rx.Action.BEARER_LOST,
    rx.Action.BEARER_RECOVERED,
    rx.Action.BEARER_RELEASED,
    rx.Action.ALLOCATION_FAILED,
)
_STR: Final = rx.write_str()


class RxSession(Session):
    def __init__(self, client: RxClient, session_id: str, owner: SessionOwner | None) -> None:
        super().__init__(client.sessions, session_id, owner)
        self._client = client
        self.server: Host | None = None
        self._unbound = 0

    def send_service(self, service: ServiceInfo) -> None:
        moves = self.inherited and self._refreshing
        self._ask(service, self.server, self._client.diameter.new_session_id() if moves else self.id, ())

    def may_pass(self, refusal: Refusal) -> bool:
        if refusal.code == results.NO_IP_CAN_SESSION and self.presence is not Presence.PRESENT:
            self._unbound += 1
            return self._unbound <= REBUILD_TRIES
        return not refusal.answered or _is_temporary(refusal.code)

    def release_copy(self, server: Host | None) -> None:
        """A request that was repeated through a second relay has opened this session at a second server."""
        self._client.diameter.request(base.RX, base.SESSION_TERMINATION, self.id, _STR, lambda _: None, server)

    def send_release(self) -> None:
        self._client.diameter.request(base.RX, base.SESSION_TERMINATION, self.id, _STR, self._take_sta, self.server)

    def learn(self, answer: Answer) -> None:
        """Note who has accepted the session, and with which features (5.4.1)."""
        self.server = answer.origin
        tell = self._table.tell_once
        try:
            if answer.origin:
                self._client.note_state(answer.origin.name, answer.avps.u32(base.ORIGIN_STATE_ID))
            renewal = base.read_renewal(answer.avps, 2 * self._client.settings.timeout)
            if renewal is not None:
                self.renew_after = renewal
        except DiameterError as error:
            tell("lifetime", "lifetime", f"The policy core's terms for the session cannot be read: {error}")
        try:
            features = rx.read_aaa(answer.avps)
        except DiameterError as error:
            tell("features", "unreadable", f"The policy core's list of features cannot be read: {error}")
            return
        if features is not None:
            self.note_features(
                sharing=Feature.PRIORITY_SHARING in features, preemption=Feature.MCPTT_PREEMPTION in features
            )
        elif self.presence is not Presence.PRESENT:
            text = "The policy core lists no features: Priority-Sharing-Indicator is still sent, and may be ignored"
            tell("features", "unlisted", text)

    def _ask(self, service: ServiceInfo, to: Host | None, session_id: str, tried: tuple[str, ...]) -> None:
        diameter = self._client.diameter
        to = to or next(iter(diameter.destinations(base.RX)), None)
        update = self.presence is Presence.PRESENT and session_id == self.id
        if update:
            aar = rx.Aar(self.within_features(service, "Pre-emption-Control-Info"), rx.RequestType.UPDATE)
        else:
            signalling = bool(service.components) and service.components[0].number == 0
            features = OFFERED_FEATURES | Feature.SIGNALLING_FLOW if signalling else OFFERED_FEATURES
            aar = rx.Aar(service, rx.RequestType.INITIAL, features, _SUBSCRIBED)
        try:
            avps = rx.write_aar(aar)
        except DiameterError as error:
            self.authorised(Refusal(error.code, Answer(error.code, str(error)).meaning, False))
            return
        if session_id != self.id:
            self._client.moving[session_id] = self
        asked = (*tried, to.name.lower() if to else "")
        diameter.request(
            base.RX,
            base.AA,
            session_id,
            avps,
            lambda answer: self._take_aaa(service, session_id, asked, update, answer),
            to,
        )

    def _take_aaa(
        self, service: ServiceInfo, session_id: str, tried: tuple[str, ...], update: bool, answer: Answer
    ) -> None:
        if self._client.moving:
            self._client.moving.pop(session_id, None)
        if answer.ok:
            self._accepted(session_id, answer, update=update)
            return
        in_doubt = not answer.answered and answer.origin is not None
        forgotten = answer.answered and answer.code == results.UNKNOWN_SESSION
        if session_id != self.id:
            if in_doubt:
                self._leave_behind(session_id, answer.origin)
        elif forgotten:
            self.presence, self.server = Presence.ABSENT, None
        elif in_doubt and self.presence is Presence.ABSENT:
            self.presence, self.server = Presence.UNKNOWN, answer.origin
        if self.owner is not None and not self._table.stopped:
            if forgotten and update:
                self._ask(service, None, self.id, ())
                return
            if answer.undelivered and not (update and self._is_only_slow(answer)):
                diameter = self._client.diameter
                for other in diameter.destinations(base.RX):
                    if other.name.lower() not in tried:
                        # Under an id of its own, since the STR for the old one may reach the same server.
                        fresh = self.id if self.presence is Presence.ABSENT else diameter.new_session_id()
                        self._ask(service, other, fresh, tried)
                        return
        self.authorised(Refusal(answer.code, answer.meaning, answer.answered))

    def _is_only_slow(self, answer: Answer) -> bool:
        """A session stays with a server that is busy or late, for as long as the way there is sound."""
        if answer.code == results.TOO_BUSY:
            return True
        if answer.answered or self.server is None:
            return False
        name = self.server.name.lower()
        ways = [peer for peer in self._client.diameter.ways(base.RX, self.server) if not peer.suspect]
        return any(peer.host.name.lower() == name for peer in ways) or (bool(ways) and not self.misses)

    def _accepted(self, session_id: str, answer: Answer, *, update: bool) -> None:
        if session_id != self.id and self._abandoned:  # The other node goes on with the old one.
            self._leave_behind(session_id, answer.origin)
        elif session_id != self.id:
            old_id, held = self.id, self.presence is not Presence.ABSENT
            self._table.rename(self, session_id)
            self.presence = Presence.ABSENT
            if held:
                self._leave_behind(old_id, self.server)
        elif not update and self.presence is Presence.PRESENT and answer.origin != self.server:
            self.release_copy(self.server)
        if not update:
            self.inherited = False
            self.supports_sharing, self.supports_preemption, self.renew_after = None, True, None
            if self.owner and self.service and answer.origin:
                text = f"The call's Rx session is rebuilt at {answer.origin.name}"
                self._table.report("session-rebuilt", text, call_id=self.owner.call_id, session=self.id)
        self.learn(answer)
        self.presence, self._unbound = Presence.PRESENT, 0
        self.authorised(None)

    def _leave_behind(self, session_id: str, server: Host | None) -> None:
        """Owe an STR to a server that has, or may have, a session that we no longer use."""
        if self._table.stopped:
            return
        old = self._client.sessions.get(session_id) or RxSession(self._client, session_id, None)
        old.presence, old.server = Presence.UNKNOWN, server
        self._table.add(old)
        old.release()

    def _take_sta(self, answer: Answer) -> None:
        # A relay that cannot reach the server answers in its place.
        away = _is_temporary(answer.code)
        if not (away or answer.ok or answer.code == results.UNKNOWN_SESSION):
            text = f"The policy core answered an STR with {answer.code} {answer.meaning}, and may keep such sessions"
            self._table.tell_once("release-refused", "release", text)
        self.released(delivered=not away)


def _is_temporary(code: int) -> bool:
    return Answer(code).undelivered or 4000 <= code < 5000
