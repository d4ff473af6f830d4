"""One leg of a call: its dialogs, its timers, and the ways in which it ends."""

from __future__ import annotations

from typing import Final, cast

from ims_stack.events import Level
from ims_stack.sdp import Media
from ims_stack.service import ServiceInfo
from ims_stack.sip.client_transaction import ClientTransaction, ignore
from ims_stack.sip.grammar import number
from ims_stack.sip.message import Request, Response
from ims_stack.sip.server_transaction import ServerTransaction
from ims_stack.sip.service_id import claimed_service
from ims_stack.sip.sharing import Signal
from pcscf.authoriser import Authoriser
from pcscf.bindings import Binding
from pcscf.context import Context
from pcscf.dialog import Dialog, Key, Party
from pcscf.exchange import InDialog, Setup
from pcscf.failure import Failure
from pcscf.negotiation import relay_ack
from pcscf.packing import KeptService
from pcscf.policy import Refusal
from pcscf.sharing import Sharing
from pcscf.terms import Terms
from pcscf.usage import Usage

QUIET_SECONDS: Final = 2.0
"""After its set-up or a change, the wait before a call's media are packed."""


class CallDialog(Dialog):
    __slots__ = ("answered", "confirmed", "expires_at", "granted", "hung_up", "late_offer", "terms", "told")

    def __init__(self, call: Call, key: Key, ue: Party, remote: Party, terms: Terms) -> None:
        super().__init__(call, key, ue, remote)
        self.terms = terms
        self.told: Terms | None = None
        """The terms that the policy core was last asked about."""
        self.granted: KeptService = None
        self.late_offer: tuple[list[Media], bool] | None = None
        """An offer that came in a response, and whether the UE made it. PRACK or ACK brings the answer."""
        self.answered = False
        """Its 2xx has reached us."""
        self.confirmed = False
        """Its 2xx has gone on."""
        self.hung_up = False
        """One end has sent BYE, so no 2xx brings it back (RFC 5407 3.1.3)."""
        self.expires_at: float | None = None
        """When its session timer runs out (RFC 4028)."""

    @property
    def call(self) -> Call:
        return cast(Call, self.usage)


class Call(Usage):
    __slots__ = ("authoriser", "dialogs", "heard_at", "packed", "setup", "user", "winner")

    def __init__(self, context: Context, binding: Binding, originating: bool, leg: ServiceInfo) -> None:
        super().__init__(context, binding, leg.charging_id or "", originating)
        self.user = leg.subscriber or ""
        self.authoriser = Authoriser(leg, context.settings)
        self.dialogs: list[CallDialog] = []
        self.setup: Setup | None = None
        """The first INVITE, until its final response has gone on."""
        self.winner: ClientTransaction | None = None
        """The first INVITE's transaction, if it has made only one dialog."""
        self.heard_at = 0.0
        self.packed = False

    def begin(self, transaction: ServerTransaction, signal: Signal | None) -> Setup:
        invite, blank = transaction.request, Terms(application=claimed_service(transaction.request))
        setup = Setup(self, transaction, blank.after(invite, signal, self.context.settings.trust_ue_priority))
        self.report_sharing(blank.sharing, setup.terms.sharing)
        self.enter()
        self.setup = setup
        return setup

    def new_dialog(self, invite: Request, response: Response, sent_routes: list[str], terms: Terms) -> CallDialog:
        dialog = CallDialog(self, *self.parties(invite, response, sent_routes), terms)
        self.admit(dialog)
        return dialog

    def admit(self, dialog: CallDialog) -> None:
        """A dialog that comes after the call has ended is in no table: it serves only to be ended too."""
        holder = self.context.dialogs.get(dialog.key)
        taken = holder is not None and not holder.ended and holder.usage.binding is not self.binding
        dialog.ended = self.ended or (taken and isinstance(holder, CallDialog) and holder.confirmed)
        if not dialog.ended:
            self.dialogs.append(dialog)
            self.context.dialogs.add(dialog)

    def speaks_for(self, dialog: CallDialog) -> bool:
        """Whether the dialog's terms are the call's. Of several that are answered, the first one's are."""
        return not dialog.ended and next((each for each in self.dialogs if each.answered), dialog) is dialog

    def on_request(self, dialog: Dialog, transaction: ServerTransaction, from_ue: bool, signal: Signal | None) -> None:
        assert isinstance(dialog, CallDialog)
        self.heard_at = self.context.timers.now()
        self.changed()
        InDialog(self, dialog, transaction, from_ue).start(signal)

    def on_ack(self, dialog: Dialog, ack: Request, from_ue: bool, signal: Signal | None) -> None:
        assert isinstance(dialog, CallDialog)
        self.changed()
        self.authoriser.in_turn(lambda: relay_ack(self, dialog, ack, from_ue, signal))

    def set_terms(self, dialog: CallDialog, terms: Terms) -> None:
        before, dialog.terms = dialog.terms, terms
        self.report_sharing(before.sharing, terms.sharing)
        self.changed()

    def report_sharing(self, before: Sharing, now: Sharing) -> None:
        if now.reason != before.reason:
            reason = self.why_sharing(now)
            shares = now.on and reason is now.reason
            self.report("sharing", f"sharing is {'on' if shares else 'off'}: {reason}", sharing=shares, reason=reason)

    def why_sharing(self, sharing: Sharing) -> str:
        if self.authoriser.leg.service_urn is not None:
            return "an IMS emergency session never shares"
        if self.context.policy is None:
            return "no policy core is configured"
        return sharing.reason if self.context.settings.priority_sharing else "pcscf.priority_sharing is off"

    def report(self, kind: str, text: str, level: Level = "info", **details: object) -> None:
        details["user"], details["ue"] = self.user, self.authoriser.leg.ue_address
        details["originating"] = self.originating
        self.context.report.emit(kind, text, level, self.call_id, self.authoriser.session_id, details)

    def confirm(self, dialog: CallDialog) -> None:
        """The dialog's 2xx has gone on, so the other early dialogs are over."""
        dialog.confirmed = True
        self.setup = None
        self.context.dialogs.add(dialog)
        for other in [each for each in self.dialogs if not each.answered]:
            self.drop(other, "another fork answered")

    def refreshed(self, dialog: CallDialog, ok: Response) -> None:
        """Take the session timer, or its absence, from a 2xx to INVITE or UPDATE (RFC 4028 8.2)."""
        seconds = number((ok.get("session-expires") or "").partition(";")[0].strip())
        self.heard_at = self.context.timers.now()
        dialog.expires_at = self.heard_at + seconds if seconds else None
        self.changed()
        if dialog.confirmed and not self.ended and (seconds or self.timer is None or self.packed):
            self.packed = False
            self._watch()

    def drop(self, dialog: CallDialog, cause: str, *, linger: bool = False) -> None:
        """End one dialog. The call ends with its last, unless the first INVITE may yet make another."""
        if not dialog.ended:
            dialog.ended = True
            self.dialogs.remove(dialog)
            self.changed()
        if linger:
            self.context.dialogs.remove_later(dialog)
        else:
            self.context.dialogs.remove(dialog)
        if self.setup is not None or self.ended:
            return
        if not self.dialogs:
            if self.winner is not None and dialog.ends(self.originating)[0].acked >= 0:
                self.winner.forget()  # Its 2xx is acknowledged and its dialog is over, so nothing more is to come.
            self.end(cause)
        elif dialog.answered:  # The UE has kept another fork, whose terms now count.
            kept = self.dialogs[0]
            self.authoriser.in_turn(lambda: self.authoriser.authorise(kept, lambda failure: None), always=True)

    def hang_up(self, dialog: CallDialog, from_ue: bool, failure: Failure) -> None:
        """Send one BYE, in the name of the other end."""
        bye = dialog.request("BYE", from_ue)
        bye.add("Reason", failure.reason)
        self.context.stack.send(bye, ignore, self.target(dialog, from_ue))

    def release(self, failure: Failure) -> None:
        """End the call towards both sides (TS 24.229 5.2.8.1)."""
        if self.ended:
            return
        if self.setup is not None:
            self.setup.abort(failure)
        for dialog in self.dialogs:
            if dialog.confirmed:
                self.hang_up(dialog, True, failure)
                self.hang_up(dialog, False, failure)
        self.end(f"released, as {failure.cause}", level="warning")

    def renewal_refused(self, refusal: Refusal) -> None:
        if not self.authoriser.qos_is_optional:
            self.release(Failure(503, f"No QoS ({refusal})", f"the policy core refused to renew it: {refusal}"))

    def media_lost(self, components: frozenset[int] | None, reason: str) -> None:
        if components is not None and self.authoriser.has_media_without(components):
            lines = ", ".join(map(str, sorted(components)))
            self.report("media-lost", f"media line {lines} has no bearer ({reason}); the call goes on", "warning")
        else:
            self.release(Failure(503, "Bearer Lost", f"its media have no bearer: {reason}"))

    def unregistered(self, cause: str) -> None:
        if self.authoriser.leg.service_urn is None:
            self.release(Failure(480, "Not Registered", cause))

    def end(self, cause: str, level: Level = "info") -> None:
        if self.ended:
            return
        self.leave()
        self.setup = None
        self.winner = None
        for dialog in self.dialogs[:]:
            self.drop(dialog, cause, linger=dialog.confirmed)
        self.report("call-ended", f"the call ended: {cause}", level, reason=cause)
        self.authoriser.close()

    def resume(self) -> None:
        """Go on from what a store has kept."""
        if self.dialogs:
            self._watch()
        else:
            self.end("its set-up was lost with the P-CSCF that had it", level="warning")

    def _watch(self) -> None:
        """Act on the deadlines that have passed, and wait for the next. Messages move them without a new timer."""
        self.stop_timer()
        now = self.context.timers.now()
        max_idle = self.context.settings.max_idle
        for dialog in self.dialogs[:]:
            if dialog.expires_at is not None and dialog.expires_at <= now:
                self.drop(dialog, "its session timer ran out", linger=True)  # with no BYE: RFC 4028 8.3
        if self.heard_at + max_idle <= now:
            self.release(Failure(408, "Idle", f"it had no SIP message for {max_idle:g} s"))
        if not self.ended:
            deadlines = [each.expires_at for each in self.dialogs if each.expires_at is not None]
            if not self.packed and self.heard_at + QUIET_SECONDS > now:
                deadlines.append(self.heard_at + QUIET_SECONDS)
            elif not self.packed:
                self.packed = True
                for dialog in self.dialogs:
                    self.authoriser.pack(dialog)
            self.timer = self.context.timers.after(min([self.heard_at + max_idle, *deadlines]) - now, self._watch)
