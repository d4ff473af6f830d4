"""The gateways' side of the engine: PCEF and BBERF sessions, their linking, and what they report."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

from ims_stack.events import Reporter
from ims_stack.pcc import Attachment, Decision, RuleReport, Trigger
from ims_stack.timers import Timers
from policy_core.af import AfSession, Notice
from policy_core.binding import UeIndex
from policy_core.derive import Grant
from policy_core.emergency import is_emergency_apn
from policy_core.errors import Cause, Refused, unknown_session
from policy_core.failures import Abort, Trouble
from policy_core.legs import Leg, Role
from policy_core.provisioning import Failure, GatewayLink, Outcome, Verdict
from policy_core.sessions import AccessSession
from policy_core.settings import PolicySettings

Done = Callable[[Decision], None]
"""It answers the gateway, and is called before whatever follows from the request is pushed."""


class Update(NamedTuple):
    """What a gateway says in mid-session."""

    reports: tuple[RuleReport, ...] = ()
    triggers: tuple[int, ...] = ()
    attachment: Attachment = Attachment()
    """An address that is new or, with the trigger ADDRESS_RELEASED, gone; and a new access."""
    ue_asks: bool = False
    """The UE itself asks for resources."""
    released: Attachment = Attachment()
    """An address that is gone, where the protocol names it apart from a new one."""


class Gateways:
    """A request that raises Refused has been reported."""

    def __init__(self, settings: PolicySettings, timers: Timers, report: Reporter, abort: Abort) -> None:
        self._settings = settings
        self._subscribers = frozenset(settings.subscribers)
        self._timers = timers
        self._report = report
        self._abort = abort
        self._legs: dict[Role, dict[str, Leg]] = {role: {} for role in Role}
        self._index: dict[Role, UeIndex[Leg]] = {role: UeIndex() for role in Role}

    def __iter__(self) -> Iterator[Leg]:
        """The BBERFs' sessions come first. Those that end meanwhile are left out."""
        legs = [*self._legs[Role.BBERF].values(), *self._legs[Role.PCEF].values()]
        return filter(self._is_open, legs)

    def count(self, role: Role) -> int:
        return len(self._legs[role])

    def get(self, role: Role, session_id: str) -> Leg | None:
        return self._legs[role].get(session_id)

    def find(self, address: str) -> AccessSession | None:
        leg = self._index[Role.PCEF].addresses.find(address)
        return leg.access if leg else None

    def close(self) -> None:
        for leg in self:
            leg.gateway.close()
        self._legs, self._index = {role: {} for role in Role}, {role: UeIndex() for role in Role}

    def resume(self) -> None:
        """A gateway may be back: repeat now the pushes that went unanswered."""
        for leg in self:
            leg.gateway.resume()

    def reconfigure(self, settings: PolicySettings) -> None:
        self._settings, self._subscribers = settings, frozenset(settings.subscribers)
        for leg in self:
            leg.configure(settings)
            if leg.access is None:
                leg.gateway.flush()
            elif leg.role is Role.PCEF:
                leg.access.reconfigure(settings)
                leg.access.flush()

    def attach(
        self, role: Role, session_id: str, attachment: Attachment, link: GatewayLink, done: Done, interface: str = ""
    ) -> None:
        """Open a session, in the place of any that has its id or its UE."""
        known, interface = self.get(role, session_id), interface or role.value
        if known and known.attachment == attachment and not (known.access and known.access.af_sessions):
            done(known.opening())
            return
        try:
            stale = self._admit(role, attachment, known)
        except Refused as refusal:
            text = f"The {interface} session of UE {attachment.address or 'with no address'} is refused: {refusal}"
            self._report("ue-refused", text, level="warning", session=session_id, ue=attachment.address)
            raise
        for old in stale:
            self.end(old, f"a new {interface} session took its place")
        leg = Leg(session_id, role, attachment, link, self._settings, self._timers, self._trouble, interface)
        self._legs[role][session_id] = leg
        self._index[role].add(attachment, leg)
        if role is Role.PCEF:
            leg.access = AccessSession(leg, self._settings, self._report)
        (qci, arp), terms = leg.own_default, leg.terms
        text = f"UE {leg.ue} {'is attached' if role is Role.PCEF else 'has a BBERF'} on {terms.apn} {attachment.apn!r}"
        text += ", for emergency services only" if leg.restricted else ""
        self._report(
            "ue-attached" if role is Role.PCEF else "bberf-attached",
            f"{text}; its default {terms.bearer} gets {terms.qci} {qci}, {arp}",
            session=session_id,
            ue=leg.ue,
            apn=attachment.apn,
            qci=qci,
            arp=arp.as_json(),
            emergency=leg.restricted,
        )
        done(leg.opening())
        self._link(leg)

    def update(self, role: Role, session_id: str, update: Update, done: Done) -> None:
        """The reports count even if the UE's request is refused."""
        leg = self._find(role, session_id)
        attachment = _moved(leg.attachment, update)
        displaced = [each for each in self._holders(role, attachment) if each is not leg]
        try:
            done(self._serve_ue(leg) if update.ue_asks else Decision())
        finally:
            for old in displaced:
                self.end(old, f"UE {leg.ue} took its address")
            if attachment != leg.attachment:
                self._move(leg, attachment)
            self._take_reports(leg, update)

    def detach(self, role: Role, session_id: str) -> None:
        leg = self._find(role, session_id)
        self.end(leg, f"the {leg.terms.gateway} ended its {leg.interface} session", known=True)

    def end(self, leg: Leg, why: str, *, known: bool = False) -> None:
        """`known` is whether the gateway itself has said that the session is over."""
        del self._legs[leg.role][leg.id]
        self._index[leg.role].remove(leg.attachment, leg)
        access = leg.access
        if leg.role is Role.BBERF:
            self._report("bberf-detached", f"UE {leg.ue} has no BBERF now: {why}", session=leg.id, ue=leg.ue)
        else:
            self._report("ue-detached", f"UE {leg.ue} is detached: {why}", session=leg.id, ue=leg.ue)
        leg.gateway.close()
        if leg.on_end and not known:
            leg.on_end()
        if access is None:
            return
        if bberf := access.bberf:
            access.unlink()
            bberf.access = None
            bberf.gateway.flush()
        if leg.role is Role.PCEF:
            for session in list(access.af_sessions.values()):
                self._abort(session, Notice.RELEASED, f"UE {access.ue} is detached")

    def _is_open(self, leg: Leg) -> bool:
        return self._legs[leg.role].get(leg.id) is leg

    def _find(self, role: Role, session_id: str) -> Leg:
        if session_id not in self._legs[role]:
            raise unknown_session(self._report, role.value, session_id)
        return self._legs[role][session_id]

    def _holders(self, role: Role, attachment: Attachment) -> list[Leg]:
        index = self._index[role]
        try:
            return index.addresses.holders(attachment) if role is Role.PCEF else index.matches(attachment)
        except ValueError as error:
            raise Refused(Cause.INVALID_ATTACHMENT, str(error)) from None

    def _admit(self, role: Role, attachment: Attachment, known: Leg | None) -> list[Leg]:
        """The sessions that a new one displaces."""
        emergency = is_emergency_apn(attachment.apn, self._settings.emergency)
        if not attachment.address:
            if role is Role.PCEF:
                raise Refused(Cause.INVALID_ATTACHMENT, "it names neither an IPv4 address nor an IPv6 prefix")
            if not (attachment.subscribers or emergency):
                raise Refused(Cause.INVALID_ATTACHMENT, "it names neither an address nor a subscriber")
        if self._subscribers and not emergency and self._subscribers.isdisjoint(attachment.subscribers):
            raise Refused(Cause.UNKNOWN_SUBSCRIBER, "its subscriber is not in policy.subscribers")
        stale = self._holders(role, attachment)
        if known and known not in stale:
            stale.append(known)
        if self.count(role) - len(stale) >= self._settings.max_ues:
            raise Refused(Cause.FULL, f"policy.max_ues ({self._settings.max_ues}) is reached")
        return stale

    def _link(self, leg: Leg) -> None:
        for other in self._index[Role.BBERF if leg.role is Role.PCEF else Role.PCEF].matches(leg.attachment):
            access, bberf = (leg.access, other) if leg.role is Role.PCEF else (other.access, leg)
            if access and access.bberf is None and bberf.access is None:
                bberf.access = access
                bberf.restricted |= access.pcef.restricted  # A BBERF need not name the APN.
                bberf.configure(self._settings)
                access.link(bberf)
                text = f"The Gxx session of UE {access.ue} is linked to its {access.pcef.interface} session"
                self._report("bberf-linked", text, session=bberf.id, ue=access.ue)
                bberf.gateway.flush()
                return

    def _serve_ue(self, leg: Leg) -> Decision:
        """Only an AF gets rules made. With UE_ONLY, though, the UE has to fetch them (TS 29.212 4.5.15.2.2.2)."""
        flows = leg.access.flows if leg.access and leg.ue_only and leg.role is Role.PCEF else {}
        rules = tuple(leg.gateway.wanted[name].rule for name, flow in flows.items() if flow.grant.ask.emergency)
        if leg.restricted and not rules:
            reason = (
                f"on an emergency {leg.terms.apn} only the network sets up {leg.terms.bearer}s, for an emergency call"
            )
            text = f"The request of UE {leg.ue} for resources is refused: {reason}"
            self._report("ue-request-refused", text, level="warning", session=leg.id, ue=leg.ue)
            raise Refused(Cause.UE_REQUEST, reason)
        gets = "the rules of its emergency call, as its mode is UE_ONLY" if rules else "no rule beyond those of its AFs"
        self._report("ue-request", f"UE {leg.ue} asks for resources, and gets {gets}", session=leg.id, ue=leg.ue)
        return Decision(rules, arp_flags=leg.gateway.arp_flags)

    def _move(self, leg: Leg, attachment: Attachment) -> None:
        was, before, index = leg.ue, leg.attachment, self._index[leg.role]
        index.remove(before, leg)
        index.add(attachment, leg)
        leg.attachment = attachment
        leg.configure(self._settings)
        if before[:2] == attachment[:2]:
            return
        now = " and ".join(filter(None, attachment[:2])) or "no address"
        self._report("ue-moved", f"UE {was} now has {now}", session=leg.id, ue=leg.ue)
        if leg.role is Role.PCEF and (access := leg.access):
            access.ue = leg.ue
            for session in list(access.af_sessions.values()):
                if self.find(address := session.service.ue_address or "") is not access:
                    access.set_grants(session, {}, "its UE address is gone")
                    self._abort(session, Notice.RELEASED, f"the UE no longer has the address {address}")
            access.flush()
        self._link(leg)

    def _take_reports(self, leg: Leg, update: Update) -> None:
        failures = leg.gateway.take_reports(update.reports)
        self._settle(leg, failures, _causes(update.reports), pushed=False)
        if leg.access and Trigger.ALLOCATION_SUCCEEDED in update.triggers:
            self._announce(leg.access, update.reports)
        leg.gateway.resume()
        (leg.access or leg.gateway).flush()

    def _announce(self, access: AccessSession, reports: tuple[RuleReport, ...]) -> None:
        """A rule that only follows the shared ARP is confirmed again, which is no news to its AF."""
        news: dict[AfSession, list[Grant]] = {}
        for name in (name for report in reports if not report.failed for name in report.names):
            flow = access.flows.get(name)
            if flow and flow.grant.rule.notify and not flow.announced:
                flow.announced = True
                news.setdefault(flow.owner, []).append(flow.grant)
        for session, grants in news.items():
            found = f"the resources for {len(grants)} of the rules of {session.name}"
            text = f"The {access.terms.gateway} has found {found}"
            self._report("reservation-succeeded", text, call_id=session.call_id, session=session.id, ue=access.ue)
            session.tell(Notice.SUCCEEDED, grants)

    def _trouble(self, leg: Leg, outcome: Outcome, failures: list[Failure]) -> None:
        if not self._is_open(leg):
            return
        gateway = leg.terms.gateway
        if outcome.verdict is Verdict.SESSION_GONE:
            self.end(leg, f"the {gateway} no longer knows its {leg.interface} session", known=True)
            return
        causes = _causes(outcome.reports) or outcome.detail
        if outcome.verdict is Verdict.UNANSWERED:
            text = f"The {gateway} did not confirm the rules of UE {leg.ue} ({causes}); they will be sent again"
        else:
            text = f"The {gateway} refused a change to the rules of UE {leg.ue} ({causes})"
        self._report("push-failed", text, level="warning", session=leg.id, ue=leg.ue)
        self._settle(leg, failures, causes, pushed=True)
        if leg.access:
            leg.access.flush()

    def _settle(self, leg: Leg, failures: list[Failure], cause: str, *, pushed: bool) -> None:
        if fixed := [failure.name for failure in failures if failure.sent is None]:
            why = f"the {leg.terms.gateway} lacks {', '.join(fixed)} ({cause})"
            text = f"UE {leg.ue} may not reach the emergency servers: {why}"
            self._report("restriction-failed", text, level="error", session=leg.id, ue=leg.ue)
        if leg.access and failures:
            local_rule = self._settings.preemption.without_control == "preempt"
            Trouble(leg.access, leg.gateway, cause, pushed, local_rule, self._report, self._abort).settle(failures)


def _causes(reports: tuple[RuleReport, ...]) -> str:
    return "; ".join(dict.fromkeys(report.cause for report in reports if report.failed))


def _moved(old: Attachment, update: Update) -> Attachment:
    said = new = update.attachment
    gone = update.released
    if Trigger.ADDRESS_RELEASED in update.triggers and Trigger.ADDRESS_ALLOCATED not in update.triggers:
        new, gone = Attachment(), said
    ipv4 = new.ipv4 or (None if old.ipv4 == gone.ipv4 else old.ipv4)
    ipv6 = new.ipv6_prefix or (None if old.ipv6_prefix == gone.ipv6_prefix else old.ipv6_prefix)
    return old._replace(ipv4=ipv4, ipv6_prefix=ipv6, access=old.access if said.access is None else said.access)
