"""Keeps one call leg's policy session in step with its dialogs, and holds SIP messages back meanwhile."""

from __future__ import annotations

import logging
from collections.abc import Callable
from typing import TYPE_CHECKING, Final

from ims_stack.service import FlowStatus, ServiceInfo
from pcscf.failure import Failure
from pcscf.media import is_floor_control
from pcscf.packing import KeptService, packed, unpacked
from pcscf.policy import PolicySession, Refusal
from pcscf.settings import PcscfSettings
from pcscf.terms import Terms, describe

if TYPE_CHECKING:
    from pcscf.call import Call, CallDialog

log = logging.getLogger(__name__)

MAX_HELD: Final = 64

_NONE: Final[frozenset[int]] = frozenset()

Outcome = Callable[[Failure | None], None]


class Authoriser:
    __slots__ = ("_forked", "_held", "_lost", "_outcome", "_sent", "_speaker", "leg", "qos_is_optional", "session")

    def __init__(self, leg: ServiceInfo, settings: PcscfSettings) -> None:
        self.leg = leg
        self.session: PolicySession | None = None
        # An emergency call with no QoS is better than none, whatever the setting.
        self.qos_is_optional = settings.on_policy_failure == "continue" or leg.service_urn is not None
        self._sent: KeptService = None
        self._speaker: CallDialog | None = None
        """The dialog that the last request was about."""
        self._forked = False
        self._lost: frozenset[int] = _NONE
        self._outcome: Outcome | None = None
        """Set while a request to the policy core is out."""
        self._held: list[Callable[[], None]] = []

    @property
    def busy(self) -> bool:
        return self._outcome is not None

    @property
    def session_id(self) -> str:
        return "" if self.session is None else self.session.id

    def in_turn(self, step: Callable[[], None], *, always: bool = False) -> bool:
        """Run a step now, or behind those that wait for the policy core. False if too many do."""
        if self._outcome is None:
            step()
        elif len(self._held) < MAX_HELD or always:
            self._held.append(step)
        else:
            return False
        return True

    def authorise(self, dialog: CallDialog, outcome: Outcome) -> None:
        """Tell the policy core of the dialog's terms if they are news, and then call `outcome`."""
        call = dialog.call
        policy = call.context.policy
        narrows = dialog.answered and (self._forked or self._speaker is not dialog)
        if policy is None or (dialog.terms is dialog.told and not narrows) or not call.speaks_for(dialog):
            outcome(None)
            return
        terms = dialog.told = dialog.terms
        if not terms.media:
            outcome(None)
            return
        # Each further early dialog adds to what is authorised, until the final answer narrows it (TS 29.214 A.3).
        others = not dialog.answered and any(each.granted for each in call.dialogs if each is not dialog)
        service = describe(terms, self.leg, unpacked(self._sent), call.context.settings)
        if service == unpacked(dialog.granted) and not narrows:
            outcome(None)
            return
        forked = not dialog.answered and (others or self._forked)
        if self.session is None:
            self.session = policy.open(call)
        self._outcome, self._speaker = outcome, dialog
        self._lost = _NONE
        self.session.authorise(
            service._replace(forked=True) if forked else service,
            lambda refusal: self._answered(dialog, terms, service, forked, refusal),
        )

    def adopt(self, session: PolicySession, granted: KeptService, dialog: CallDialog | None) -> None:
        """Go on with a session from a store."""
        self.session, self._sent, self._speaker = session, granted, dialog
        if dialog is not None:
            dialog.granted = granted

    def pack(self, dialog: CallDialog) -> None:
        """Keep what has been agreed and authorised in less room."""
        granted, media = dialog.granted, dialog.terms.media_set
        if isinstance(granted, ServiceInfo) and self.session is not None:
            small = dialog.granted = packed(granted, media)
            if self._sent is granted:
                self._sent = small
            self.session.keep_as(granted, small)
        media.pack()

    def has_media_without(self, components: frozenset[int]) -> bool:
        """Note that these components have no bearer. Floor control alone is no media."""
        self._lost |= components
        sent = unpacked(self._sent)
        if sent is None:
            return False
        live = (each for each in sent.components if each.status is not FlowStatus.REMOVED)
        return any(each.number not in self._lost and not is_floor_control(each) for each in live)

    def close(self) -> None:
        """End the policy session. What is held goes on at once, and finds that the call has ended."""
        self._speaker = None
        if self.session is not None:
            self.session.close()
        if self._outcome is not None:
            self._resume(None)

    def _answered(
        self, dialog: CallDialog, terms: Terms, service: ServiceInfo, forked: bool, refusal: Refusal | None
    ) -> None:
        self._forked = forked
        if refusal is None:
            self._sent = dialog.granted = service
            self._report_grant(dialog.call, terms, service)
            self._resume(None)
            return
        if not refusal.answered:  # It may have taken effect, so the next request must say everything again.
            self._sent, dialog.granted = service, None
        call = dialog.call
        goes_on = self.qos_is_optional
        what = "refused" if refusal.answered else "did not authorise"
        call.report(
            "policy-failure",
            f"the policy core {what} UE address {service.ue_address}: {refusal}"
            + ("; the call goes on without that QoS" if goes_on else ""),
            level="warning",
            code=refusal.code,
            reason=str(refusal),
        )
        self._resume(None if goes_on else Failure(503, f"No QoS ({refusal})", f"the policy core {what} it: {refusal}"))

    def _report_grant(self, call: Call, terms: Terms, service: ServiceInfo) -> None:
        assert self.session is not None
        asked = bool(service.components[0].sharing)
        shares = asked and self.session.supports_sharing is not False
        reason = call.why_sharing(terms.sharing) if shares == asked else "the PCRF did not confirm the feature"
        priority = "no priority" if service.priority is None else f"priority {service.priority}"
        call.report(
            "authorised",
            f"media of {service.ue_address} authorised at {priority}, {'' if shares else 'not '}sharing: {reason}",
            sharing=shares,
            reason=reason,
            priority=service.priority,
        )

    def _resume(self, failure: Failure | None) -> None:
        outcome, self._outcome = self._outcome, None
        assert outcome is not None
        self._held.insert(0, lambda: outcome(failure))
        while self._held and self._outcome is None:
            try:
                self._held.pop(0)()
            except Exception:
                log.exception("a held message of call %s could not be handled", self.leg.charging_id)
