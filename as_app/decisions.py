"""Turns a policy's answer into the terms of a call, tells of them, and writes them into messages."""

from __future__ import annotations

from collections.abc import Callable

from as_app.asking import Asker
from as_app.describe import Content, refreshed
from as_app.legs import Leg, Terms
from as_app.policy import Decision
from as_app.registrations import Registrations
from as_app.settings import AsSettings
from ims_stack.events import Reporter
from ims_stack.sip import sharing
from ims_stack.sip.message import Message, Request
from ims_stack.sip.priority import NAMESPACES, Priority


def clean(message: Message) -> None:
    """Remove what only this AS may say."""
    sharing.take(message)
    if message.has("resource-priority"):
        message.remove("resource-priority")


def set_priority(message: Message, leg: Leg, priority: tuple[Priority, ...]) -> None:
    if priority:
        leg.namespace = priority[0].namespace
    elif leg.namespace:  # A P-CSCF holds a value until another comes, so only the lowest can take one back.
        priority = (Priority(leg.namespace, NAMESPACES[leg.namespace][0]),)
    if priority:
        message.set("Resource-Priority", _listed(priority))


class Decisions:
    def __init__(self, settings: AsSettings, registrations: Registrations, asker: Asker, report: Reporter) -> None:
        self._settings = settings
        self._registrations = registrations
        self._asker = asker
        self._report = report

    def contact(self, leg: Leg, address: str | None) -> str | None:
        """The address, if the served user has registered it."""
        return address if address and self._registrations.has_contact(leg.call.user, address) else None

    def make(
        self,
        leg: Leg,
        before: Terms,
        contact: str | None,
        request: Request,
        content: Content,
        done: Callable[[Terms], None],
    ) -> None:
        call, ordinary = refreshed(before.call, before.ordinary, request, content)
        if content.fault:
            text = f"ignored a part of the {request.method}'s body: {content.fault}"
            self._report("body", text, level="warning", call_id=call.call_id)

        def decided(decision: Decision) -> None:
            obstacle = self._obstacle(leg, contact)
            shares = decision.sharing and not obstacle
            done(Terms(call, ordinary, decision.priority or (), shares, obstacle or decision.reason))

        self._asker.ask(call, decided)

    def signal(self, message: Message, leg: Leg, shares: bool) -> None:
        """For a message towards the served user that may carry the decision."""
        form = self._settings.signalling
        leg.has_shared |= shares
        if shares and form != "header":
            sharing.add_indicator(message)
        if leg.has_shared and form != "feature-caps":
            sharing.set_header(message, shares)

    def tell(self, before: Terms, terms: Terms) -> None:
        """Report what is new in the terms."""
        call = terms.call
        if (terms.sharing, terms.reason) != (before.sharing, before.reason):
            self._tell_sharing(terms, terms.reason, before.sharing)
        if _priority_facts(terms) != _priority_facts(before):
            if call.emergency or call.imminent_peril:
                reason = "it is an emergency call" if call.emergency else "it is an imminent-peril call"
            elif before.call.emergency or before.call.imminent_peril:
                reason = f"the {'emergency' if before.call.emergency else 'imminent peril'} is cancelled"
            elif terms.priority == call.requested:
                reason = "the policy authorises what was asked for"
            else:
                reason = f"{_listed(call.requested)} was asked for, and the policy decides otherwise"
            self._tell_priority(terms, reason)

    def tell_undone(self, refused: Terms, restored: Terms, reason: str) -> None:
        if refused.sharing != restored.sharing:
            self._tell_sharing(restored, reason, refused.sharing)
        if refused.priority != restored.priority:
            self._tell_priority(restored, reason)

    def _obstacle(self, leg: Leg, contact: str | None) -> str | None:
        """What forbids sharing whatever the policy says."""
        if not self._settings.priority_sharing:
            return "priority sharing is switched off in the AS"
        if leg.emergency_session:
            return "it is an IMS emergency session"  # TS 23.228 5.4.7.9
        return leg.withdrawn or self._registrations.obstacle(leg.call.user, contact)

    def _tell_sharing(self, terms: Terms, reason: str, shared: bool) -> None:
        call = terms.call
        verb = "shares" if terms.sharing else "no longer shares" if shared else "does not share"
        text = f"the call {'from' if call.originating else 'to'} {call.user} {verb}: {reason}"
        self._report(
            "sharing",
            text,
            call_id=call.call_id,
            user=call.user,
            originating=call.originating,
            sharing=terms.sharing,
            reason=reason,
        )

    def _tell_priority(self, terms: Terms, reason: str) -> None:
        call = terms.call
        self._report(
            "priority",
            f"the call {'from' if call.originating else 'to'} {call.user} has {_listed(terms.priority)}: {reason}",
            call_id=call.call_id,
            user=call.user,
            priority=[str(value) for value in terms.priority],
            requested=[str(value) for value in call.requested],
            reason=reason,
        )


def _priority_facts(terms: Terms) -> object:
    return terms.priority, terms.call.requested, terms.call.emergency, terms.call.imminent_peril


def _listed(priority: tuple[Priority, ...]) -> str:
    return ", ".join(map(str, priority)) or "no priority"
