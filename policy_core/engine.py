"""The policy engine: it binds AF sessions to IP-CAN sessions and decides their rules. It knows no protocol."""

from __future__ import annotations

import itertools
from collections.abc import Callable

from ims_stack.events import Reporter
from ims_stack.pcc import call_id_of
from ims_stack.service import Feature, ServiceInfo
from ims_stack.timers import Timer, Timers
from policy_core.af import AfLink, AfSession, Notice
from policy_core.derive import Grant, derive, widen
from policy_core.emergency import earns_emergency_arp
from policy_core.errors import Cause, Refused, unknown_session
from policy_core.gateways import Gateways
from policy_core.legs import Role
from policy_core.merge import merge
from policy_core.sessions import AccessSession
from policy_core.settings import PolicySettings

ABORT_GRACE = 30.0
"""How long an aborted session is remembered, so that its AF can still end it in good order."""

_FEATURES = Feature.REL8 | Feature.REL9 | Feature.REL10 | Feature.SIGNALLING_FLOW | Feature.MCPTT
_SHARING_FEATURES = Feature.PRIORITY_SHARING | Feature.MCPTT_PREEMPTION


class Engine:
    """AFs ask the engine, and gateways its `gateways`.

    A request that raises Refused has changed nothing, and has been reported.
    """

    def __init__(self, settings: PolicySettings, timers: Timers, report: Reporter) -> None:
        self.settings = settings
        self.gateways = Gateways(settings, timers, report, self._abort)
        self._timers = timers
        self._report = report
        self._sessions: dict[str, AfSession] = {}
        self._aborted: dict[str, tuple[Timer, AfLink]] = {}
        self._serials = itertools.count(1)

    def tables(self) -> dict[str, int]:
        return {
            "gx_sessions": self.gateways.count(Role.PCEF) + self.gateways.count(Role.BBERF),
            "rx_sessions": len(self._sessions) + len(self._aborted),
            "rules": sum(len(session.flows) for session in self._sessions.values()),
        }

    def close(self) -> None:
        """Answer whoever waits, cancel every timer and forget everything."""
        self.gateways.close()
        for timer, _ in self._aborted.values():
            timer.cancel()
        self._sessions, self._aborted = {}, {}

    def reconfigure(self, settings: PolicySettings) -> None:
        """Derive every QCI and ARP again, and push what differs."""
        self.settings = settings
        self.gateways.reconfigure(settings)

    def peers(self) -> set[str]:
        """The AFs and gateways that have a session."""
        return {session.link.peer for session in self._sessions.values()} | {leg.peer for leg in self.gateways}

    def link_of(self, session_id: str) -> AfLink | None:
        """That of an open session, or of one that was aborted a moment ago."""
        if session_id in self._aborted:
            return self._aborted[session_id][1]
        return self._sessions[session_id].link if session_id in self._sessions else None

    def forget_peer(self, peer: str, why: str) -> None:
        """End every session of an AF or gateway that has lost them."""
        sessions = [session for session in self._sessions.values() if session.link.peer == peer]
        for access in {self._end(session, why): None for session in sessions}:
            access.flush()
        for leg in self.gateways:
            if leg.peer == peer:
                self.gateways.end(leg, why)

    def forget(self, session_id: str, link: AfLink) -> None:
        """End a session that its AF says it does not know."""
        session = self._sessions.get(session_id)
        if session and session.link is link:
            self._end(session, "its AF no longer knows it").flush()

    def authorise(
        self,
        session_id: str,
        update: ServiceInfo,
        offered: Feature | None,
        link: AfLink,
        done: Callable[[Feature | None], None],
        *,
        may_open: bool = True,
        whole: ServiceInfo | None = None,
        interface: str = "Rx",
    ) -> None:
        """Open or update an AF session. `offered` and `link` count only when it opens.

        `whole` is the service after the update, where the protocol has its own way to merge them.
        `done` gets the agreed features once the gateways have answered, or have had `bearer_wait` seconds to,
        and always before the AF is told of a failure.
        """
        known = self._sessions.get(session_id)
        if not (known or may_open or session_id in self._aborted):
            raise unknown_session(self._report, "Rx", session_id)
        try:
            session = known or self._bind(session_id, update, offered, link, interface)
            access = session.access
            if known and update.ue_address and self.gateways.find(update.ue_address) is not access:
                raise Refused(Cause.INVALID_SERVICE, f"it belongs to UE {access.ue}, not to {update.ue_address}")
            service = merge(ServiceInfo(), whole) if whole else merge(session.service, update)
            grants = self._derive(session, service)
        except Refused as refusal:
            self._report(
                "session-refused",
                f"The {'update of the ' if known else ''}{interface} session is refused: {refusal}",
                level="warning",
                call_id=known.call_id if known else call_id_of(update.charging_id),
                session=session_id,
                ue=known.access.ue if known else update.ue_address,
            )
            raise
        session.service = service
        if update.preemption_control and session.controls_preemption:
            access.control = update.preemption_control
        if not known:
            self._sessions[session_id] = access.af_sessions[session_id] = session
            text = f"The {interface} session is bound to UE {access.ue} by its address"
            if not grants:
                text += "; no flow has a filter yet, so there is no rule"
            self._report("session-bound", text, call_id=session.call_id, session=session_id, ue=access.ue)
        if service.preliminary:
            text = "The AF's preliminary request is acceptable; the rules wait for the final one"
            self._report("session-checked", text, call_id=session.call_id, session=session_id, ue=access.ue)
            done(session.features)
            return
        access.set_grants(session, grants, "the AF removed its media")
        self._push(session, lambda: done(session.features), warn=True)

    def terminate(self, session_id: str, done: Callable[[], None]) -> None:
        """End an AF session. `done` is called as for `authorise`."""
        if aborted := self._aborted.pop(session_id, None):
            aborted[0].cancel()
            done()
            return
        session = self._sessions.get(session_id)
        if session is None:
            raise unknown_session(self._report, "Rx", session_id)
        self._end(session, "")
        self._push(session, done, warn=False)

    def _derive(self, session: AfSession, service: ServiceInfo) -> dict[str, Grant]:
        access, settings = session.access, self.settings
        emergency = earns_emergency_arp(service, access.pcef.restricted, settings.emergency, access.terms)
        notify = session.link.wants(Notice.SUCCEEDED)
        grants = derive(session.prefix, service, settings, emergency=emergency, notify=notify)
        if service.forked:
            for name, flow in session.flows.items():
                grants[name] = widen(flow.grant, grants[name]) if name in grants else flow.grant
        more = len(grants) - len(session.flows)
        if more > 0 and max(len(access.flows), len(access.pcef.gateway.held)) + more > settings.max_rules_per_ue:
            raise Refused(Cause.FULL, f"policy.max_rules_per_ue ({settings.max_rules_per_ue}) is reached")
        return grants

    def _push(self, session: AfSession, answer: Callable[[], None], *, warn: bool) -> None:
        gateways, verdicts = session.access.gateways, []

        def settled(confirmed: bool) -> None:
            verdicts.append(confirmed)
            if len(verdicts) < len(gateways) or answer not in session.unanswered:
                return
            if warn and not all(verdicts):
                gateway = session.access.terms.gateway
                self._report(
                    "session-unconfirmed",
                    f"The AF's request is answered, though the {gateway} has not confirmed the rules",
                    level="warning",
                    call_id=session.call_id,
                    session=session.id,
                    ue=session.access.ue,
                )
            del session.unanswered[answer]
            answer()

        session.unanswered[answer] = None
        for gateway in gateways:
            gateway.flush(settled, self.settings.bearer_wait)

    def _end(self, session: AfSession, why: str) -> AccessSession:
        access = session.access
        del self._sessions[session.id], access.af_sessions[session.id]
        what = f"{session.interface} session of UE {access.ue}"
        text = f"The {what} is ended: {why}" if why else f"The AF ended the {what}"
        self._report("session-ended", text, call_id=session.call_id, session=session.id, ue=access.ue)
        access.set_grants(session, {}, f"its {session.interface} session ended")
        return access

    def _abort(self, session: AfSession, cause: Notice, why: str) -> None:
        del self._sessions[session.id], session.access.af_sessions[session.id]
        timer = self._timers.after(ABORT_GRACE, lambda: self._aborted.pop(session.id))
        self._aborted[session.id] = timer, session.link
        text = f"The {session.interface} session is aborted: {why}"
        ue = session.access.ue
        self._report("session-aborted", text, level="warning", call_id=session.call_id, session=session.id, ue=ue)
        session.answer_now()
        session.link.abort(cause)

    def _bind(
        self, session_id: str, service: ServiceInfo, offered: Feature | None, link: AfLink, interface: str
    ) -> AfSession:
        if session_id in self._aborted:
            raise Refused(Cause.NO_ACCESS_SESSION, "it has been aborted")
        if service.ue_address is None:
            raise Refused(Cause.NO_ACCESS_SESSION, "it names no UE address")
        access = self.gateways.find(service.ue_address)
        if access is None:
            what = "Gx" if interface == "Rx" and self.settings.sbi is None else "PDU or IP-CAN"
            raise Refused(Cause.NO_ACCESS_SESSION, f"no gateway has opened a {what} session for {service.ue_address}")
        if len(self._sessions) + len(self._aborted) >= self.settings.max_sessions:
            raise Refused(Cause.FULL, f"policy.max_sessions ({self.settings.max_sessions}) is reached")
        supported = _FEATURES | _SHARING_FEATURES if self.settings.sharing else _FEATURES
        features = None if offered is None else offered & supported
        return AfSession(session_id, link, access, f"af{next(self._serials)}", features, ServiceInfo(), interface)
