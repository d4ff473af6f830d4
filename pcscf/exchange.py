"""The transactions of a call: which messages count towards a dialog's terms, and when each may go on.

Offers and answers are paired as in RFC 6337 section 2. An offer belongs to its transaction, so two that cross
do not disturb each other, and one that is refused changes nothing.
"""

from __future__ import annotations

from enum import Enum, auto
from typing import TYPE_CHECKING, Final

from ims_stack.sdp import Media
from ims_stack.sip.body import SDP
from ims_stack.sip.client_transaction import ClientTransaction, ignore
from ims_stack.sip.errors import SipError
from ims_stack.sip.flow import Flow
from ims_stack.sip.grammar import number
from ims_stack.sip.message import Response
from ims_stack.sip.server_transaction import InviteServer, ServerTransaction
from ims_stack.sip.sharing import Signal
from pcscf.crossing import Crossing
from pcscf.failure import Failure
from pcscf.media import refusing_answer
from pcscf.negotiation import agree, answer_late_offer, description_in, forgives, go_back, heed_headers, propose
from pcscf.subscription import is_last_notify
from pcscf.terms import Terms
from pcscf.usage import MAX_FORKS, routes_beyond

if TYPE_CHECKING:
    from pcscf.call import Call, CallDialog

_REFRESHES: Final = ("INVITE", "UPDATE")
_MAY_OFFER: Final = ("INVITE", "UPDATE", "PRACK")
_OUTLIVE_THE_CALL: Final = ("BYE", "NOTIFY")
_MAKES_A_DIALOG: Final = frozenset(
    ("via", "from", "to", "call-id", "cseq", "contact", "record-route", "content-type", "content-disposition")
)
_ENDED: Final = Failure(481, "Call Has Ended", "the call has ended")


class _Ok(Enum):
    """What has become of a 2xx, and so becomes of its repeats."""

    HELD = auto()
    PASSED = auto()
    ABSORBED = auto()


class _Progress:
    """How far the responses of one dialog have come."""

    __slots__ = ("dialog", "negotiated", "ok", "rseq")

    def __init__(self, dialog: CallDialog) -> None:
        self.dialog = dialog
        self.rseq = 0
        self.negotiated = False
        """A reliable response has carried SDP. Any later SDP only repeats it (RFC 3261 13.2.1)."""
        self.ok: _Ok | None = None


class Exchange(Crossing):
    """What the first INVITE and the later requests have in common: their responses."""

    def __init__(self, call: Call, transaction: ServerTransaction, from_ue: bool, *, record_route: bool) -> None:
        super().__init__(call.context, transaction, from_ue, record_route=record_route)
        self.call = call
        self.offer: list[Media] | None = None

    def advance(self, progress: _Progress, response: Response, signal: Signal | None) -> None:
        """Take a provisional response or a 2xx."""
        authoriser = self.call.authoriser
        if response.status >= 200:
            if progress.ok is None:
                progress.ok = _Ok.HELD
                authoriser.in_turn(lambda: self._apply(progress, response, signal, True), always=True)
            elif progress.ok is _Ok.PASSED:
                self.transaction.respond(response)
            elif progress.ok is _Ok.ABSORBED:
                self.acknowledge(progress.dialog, response)
            return
        rseq = number(response.get("rseq"))
        if rseq is not None and rseq <= progress.rseq:  # A repeat says nothing new, and may be older than an UPDATE.
            if not authoriser.busy:
                self.transaction.respond(response)
            return
        if authoriser.in_turn(lambda: self._apply(progress, response, signal, rseq is not None)) and rseq:
            progress.rseq = rseq

    def applied(self, dialog: CallDialog, response: Response, before: Terms) -> None:
        """The response has been applied to the terms that were there `before`, and is about to be judged."""

    def passed(self, dialog: CallDialog, response: Response) -> None:
        """A 2xx has gone on."""

    def failed(self, progress: _Progress, response: Response, failure: Failure) -> None:
        """The response may not go on."""
        raise NotImplementedError

    def acknowledge(self, dialog: CallDialog, ok: Response) -> None:
        """Send the ACK for a 2xx that its caller will never see."""
        ack = dialog.request("ACK", self.from_ue, ok.cseq)
        if dialog.late_offer is not None:
            ack.set_body(SDP, refusing_answer(dialog.late_offer[0]))
        self.context.stack.send(ack, ignore, self.call.target(dialog, self.from_ue))

    def _apply(self, progress: _Progress, response: Response, signal: Signal | None, reliable: bool) -> None:
        call, dialog = self.call, progress.dialog
        before = dialog.terms
        try:
            if not dialog.ended:
                heed_headers(call, dialog, response, signal)
            if response.body and not progress.negotiated and response.method in _MAY_OFFER:
                self._negotiate(progress, response, reliable)
        except Failure as failure:
            if not forgives(call, failure):
                self.applied(dialog, response, before)
                self._finish(progress, response, failure)
                return
        self.applied(dialog, response, before)
        call.authoriser.authorise(dialog, lambda failure: self._finish(progress, response, failure))

    def _negotiate(self, progress: _Progress, response: Response, reliable: bool) -> None:
        if self.offer is None and not (reliable and response.method == "INVITE"):
            return
        description = description_in(self.call, response)
        if description is None:
            return
        progress.negotiated = reliable
        if self.offer is None:
            progress.dialog.late_offer = (description, not self.from_ue)
        else:
            agree(self.call, progress.dialog, self.offer, description, self.from_ue)

    def _finish(self, progress: _Progress, response: Response, failure: Failure | None) -> None:
        if failure is not None or (progress.dialog.ended and not self.transaction.request.to_tag):
            self.failed(progress, response, failure or _ENDED)
        elif response.status < 200:
            self.transaction.respond(response)
        elif self.transaction.answered and self.transaction.request.to_tag:  # We refused it over an earlier response.
            self.failed(progress, response, _ENDED)
        else:
            progress.ok = _Ok.PASSED
            self.transaction.respond(response)
            self.passed(progress.dialog, response)


class Setup(Exchange):
    """The first INVITE. Each tag in its responses is a dialog with terms of its own."""

    def __init__(self, call: Call, transaction: ServerTransaction, terms: Terms) -> None:
        super().__init__(call, transaction, call.originating, record_route=True)
        self.offer = description_in(call, transaction.request)
        self.terms = terms
        """Those with which each dialog begins."""
        self.progress: dict[str, _Progress] = {}
        self._failure: Failure | None = None

    def abort(self, failure: Failure) -> None:
        self._failure = failure
        self.transaction.respond(failure.response_to(self.transaction.request, self.from_ue))
        self.cancel_branches([failure.reason])

    def responded(self, response: Response, signal: Signal | None) -> None:
        call, status, tag = self.call, response.status, response.to_tag
        if status >= 300:
            self.transaction.respond(response)
            call.end("cancelled" if status == 487 else f"the INVITE got {status} {response.reason}")
            return
        progress = self.progress.get(tag)
        if status < 200 and (not tag or status == 199):
            call.authoriser.in_turn(lambda: self._pass_bare(progress, response))
            return
        if progress is None:
            if len(self.progress) >= (MAX_FORKS if status < 200 else 2 * MAX_FORKS):
                text = f"dropped a {response.label}: the call already has {len(self.progress)} dialogs"
                call.report("dropped", text, "warning")
                return
            dialog = call.new_dialog(self.transaction.request, response, self.sent_record_routes, self.terms)
            progress = self.progress[tag] = _Progress(dialog)
        elif progress.ok is None:
            self._update_callee(progress.dialog, response)
            if status >= 200 and progress.dialog.ended and not progress.dialog.hung_up:
                call.admit(progress.dialog)  # A fork that we had given up has answered, on its early terms.
        self.advance(progress, response, signal)

    def applied(self, dialog: CallDialog, response: Response, before: Terms) -> None:
        if response.status >= 200:
            dialog.answered = True

    def passed(self, dialog: CallDialog, response: Response) -> None:
        self.call.confirm(dialog)
        self.call.refreshed(dialog, response)
        if len(self.progress) == 1 and self.winner is not None and not self.call.ended:
            self.winner.on_response = Parked(self, self.winner)
            self.call.winner = self.winner

    def failed(self, progress: _Progress, response: Response, failure: Failure) -> None:
        call = self.call
        if call.setup is self and (failure is not _ENDED or response.status >= 200):
            call.release(failure)
        if response.status >= 200:
            progress.ok = _Ok.ABSORBED
            self.acknowledge(progress.dialog, response)
            call.hang_up(progress.dialog, self.from_ue, self._failure or failure)
            call.drop(progress.dialog, failure.cause)

    def _update_callee(self, dialog: CallDialog, response: Response) -> None:
        callee = dialog.ends(self.from_ue)[1]
        callee.refresh(response)
        if response.status >= 200 and response.has("record-route"):  # RFC 3261 13.2.2.4
            callee.routes = routes_beyond(response, self.sent_record_routes)

    def _pass_bare(self, progress: _Progress | None, response: Response) -> None:
        self.transaction.respond(response)
        if progress is not None and response.status == 199:  # RFC 6228
            self.call.drop(progress.dialog, "its early dialog ended")


class Parked:
    """A Setup with one dialog, packed small for the 64*T1 in which another 2xx may come (RFC 6026). Few ever do."""

    __slots__ = ("_callee", "_flow", "_invite", "_progress", "_routes", "_terms", "_winner")

    def __init__(self, setup: Setup, winner: ClientTransaction) -> None:
        (self._progress,) = setup.progress.values()
        self._invite = setup.transaction.request.only(_MAKES_A_DIALOG).to_bytes()
        self._flow = setup.transaction.flow
        self._terms, self._callee, self._routes = setup.terms, setup.callee, setup.sent_record_routes
        self._winner = winner

    def __call__(self, response: Response, source: Flow | None) -> None:
        dialog = self._progress.dialog
        call = dialog.call
        setup = Setup(call, InviteServer.accepted(call.context.stack, self._invite, self._flow), self._terms)
        setup.callee, setup.sent_record_routes = self._callee, self._routes
        setup.progress[dialog.key[2]] = self._progress
        self._winner.on_response, call.winner = setup.on_response, None
        setup.on_response(response, source)


class InDialog(Exchange):
    """Any later request but ACK and CANCEL."""

    def __init__(self, call: Call, dialog: CallDialog, transaction: ServerTransaction, from_ue: bool) -> None:
        super().__init__(call, transaction, from_ue, record_route=False)
        self._progress = _Progress(dialog)
        self._before = self._made = dialog.terms

    def start(self, signal: Signal | None) -> None:
        if not self.call.authoriser.in_turn(lambda: self._apply_request(signal)):
            cause = "too many messages of this call are waiting for the policy core"
            raise SipError(500, cause, (("Retry-After", "2"),))

    def responded(self, response: Response, signal: Signal | None) -> None:
        dialog = self._progress.dialog
        if response.status >= 300:
            self.transaction.respond(response)
            self.call.authoriser.in_turn(lambda: self._refused(response, signal), always=True)
        else:
            self.advance(self._progress, response, signal)
        if response.method == "BYE" and response.status >= 200 and response.status not in (401, 407):
            self.call.drop(dialog, "BYE", linger=dialog.subscribed)

    def applied(self, dialog: CallDialog, response: Response, before: Terms) -> None:
        # Other transactions may have changed the terms since our last message, and that is not ours to take back.
        self._before, self._made = before.undone(self._before, self._made, response.method), dialog.terms

    def passed(self, dialog: CallDialog, response: Response) -> None:
        request = self.transaction.request
        if request.method in _REFRESHES:
            sender, receiver = dialog.ends(self.from_ue)
            sender.refresh(request)
            receiver.refresh(response)
            self.call.refreshed(dialog, response)
        elif request.method in ("REFER", "SUBSCRIBE", "NOTIFY"):
            dialog.subscribed = request.method != "NOTIFY" or not is_last_notify(request)

    def failed(self, progress: _Progress, response: Response, failure: Failure) -> None:
        self._reject(failure)
        if response.status < 200:
            self.cancel_branches([failure.reason])
        elif response.method == "INVITE":
            progress.ok = _Ok.ABSORBED
            self.acknowledge(progress.dialog, response)

    def _apply_request(self, signal: Signal | None) -> None:
        call, dialog, request = self.call, self._progress.dialog, self.transaction.request
        if self.transaction.answered:  # cancelled while it was held
            return
        self._before = dialog.terms
        if request.method == "BYE":
            dialog.hung_up = True
            self.forward(call.target(dialog, self.from_ue))
            call.drop(dialog, f"BYE from the {'UE' if self.from_ue else 'core'}", linger=True)
            return
        try:
            answers = request.method == "PRACK" and answer_late_offer(call, dialog, request, self.from_ue)
            if not answers and request.method in _MAY_OFFER:
                self.offer = description_in(call, request)
        except Failure as failure:
            self.transaction.refuse(failure)
            return
        if not dialog.ended:
            heed_headers(call, dialog, request, signal)
            if self.offer is not None:
                propose(call, dialog, self.offer, self.from_ue)
        self._made = dialog.terms
        call.authoriser.authorise(dialog, self._send_on)

    def _send_on(self, failure: Failure | None) -> None:
        call, dialog, method = self.call, self._progress.dialog, self.transaction.request.method
        if failure is not None:
            self._reject(failure)
        elif self.transaction.answered:  # cancelled while it was held
            go_back(call, dialog, dialog.terms.undone(self._before, self._made, method))
        elif dialog.ended and method not in _OUTLIVE_THE_CALL:
            self.transaction.refuse(_ENDED)
        else:
            self.forward(call.target(dialog, self.from_ue))

    def _reject(self, failure: Failure) -> None:
        """Refuse the change. The call stays as it was, unless it never had any media."""
        call, dialog = self.call, self._progress.dialog
        self.transaction.respond(failure.response_to(self.transaction.request, self.from_ue))
        if self._before.media or failure is _ENDED:
            go_back(call, dialog, self._before)
        else:
            call.release(failure)

    def _refused(self, response: Response, signal: Signal | None) -> None:
        call, dialog, method = self.call, self._progress.dialog, response.method
        if dialog.ended:
            return
        if method in _REFRESHES and dialog.confirmed and response.status in (408, 481):  # RFC 3261 12.2.1.2
            call.drop(dialog, f"the {method} got {response.status}", linger=True)
            return
        terms = dialog.terms
        if method == "INVITE" and self._progress.negotiated:
            dialog.late_offer = None
        if method in _REFRESHES and self._made is not self._before:
            terms = terms.undone(self._before, self._made, method)
        if signal is not None:
            terms = terms.with_sharing(terms.sharing.after(response, signal))
        go_back(call, dialog, terms)
