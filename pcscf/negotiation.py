"""What one message's headers and SDP do to the terms of its dialog."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ims_stack.sdp import Media, SdpError, parse_sdp
from ims_stack.sip.body import sdp_of
from ims_stack.sip.errors import SipError
from ims_stack.sip.message import Message, Request
from ims_stack.sip.sharing import Signal
from pcscf.failure import Failure
from pcscf.media import asked_for, components_of, fingerprint
from pcscf.terms import Terms

if TYPE_CHECKING:
    from pcscf.call import Call, CallDialog


def description_in(call: Call, message: Message) -> list[Media] | None:
    """Raises Failure. With no policy core, bodies are none of our business."""
    if not message.body or call.context.policy is None:
        return None
    try:
        body = sdp_of(message)
        return None if body is None else parse_sdp(body)
    except (SdpError, SipError) as error:
        raise Failure(488, "Unreadable SDP", f"the body of the {message.label} is unusable: {error}") from None


def forgives(call: Call, failure: Failure) -> bool:
    """Whether a message with an unreadable answer goes on all the same."""
    if not call.authoriser.qos_is_optional:
        return False
    call.report("policy-failure", f"{failure.cause}; the call goes on without that QoS", "warning")
    return True


def heed_headers(call: Call, dialog: CallDialog, message: Message, signal: Signal | None) -> None:
    trust_priority = call.context.settings.trust_ue_priority
    if signal is not None or trust_priority:
        call.set_terms(dialog, dialog.terms.after(message, signal, trust_priority))


def agree(call: Call, dialog: CallDialog, offer: list[Media], answer: list[Media], ue_offered: bool) -> None:
    settings, authoriser = call.context.settings, call.authoriser
    media = components_of(offer, answer, ue_offered, dialog.terms.media, settings.floor_control)
    if media is not dialog.terms.media or dialog.terms.preliminary:
        dialog.terms = dialog.terms.with_media(media)
    offerer, answerer = dialog.ends(ue_offered)
    offerer.described, answerer.described = fingerprint(offer), fingerprint(answer)
    if settings.ue_address == "sdp" and authoriser.session is None:
        address = next((each.address for each in (offer if ue_offered else answer) if each.address), None)
        authoriser.leg = authoriser.leg._replace(ue_address=address or authoriser.leg.ue_address)


def propose(call: Call, dialog: CallDialog, offer: list[Media], ue_offered: bool) -> None:
    """Make a changed offer in mid-call the dialog's preliminary terms (TS 29.214 A.1), where that is called for."""
    settings, policy = call.context.settings, call.context.policy
    if not dialog.confirmed or policy is None:
        return
    doomed = not (policy.ready or call.authoriser.qos_is_optional)  # so refuse it before the far end answers
    if (settings.authorise_offers or doomed) and fingerprint(offer) != dialog.ends(ue_offered)[0].described:
        media = asked_for(offer, ue_offered, dialog.terms.media, settings.floor_control)
        dialog.terms = dialog.terms.with_media(media, preliminary=True)


def answer_late_offer(call: Call, dialog: CallDialog, request: Request, from_ue: bool) -> bool:
    """Whether this PRACK or ACK holds the answer to an offer in a response. Raises Failure."""
    if dialog.late_offer is None or dialog.late_offer[1] == from_ue:
        return False
    answer = description_in(call, request)
    if answer is None:
        return False
    (offer, ue_offered), dialog.late_offer = dialog.late_offer, None
    agree(call, dialog, offer, answer, ue_offered)
    return True


def go_back(call: Call, dialog: CallDialog, terms: Terms) -> None:
    """Return to earlier terms, and let the policy core know if it holds others. No message waits for that."""
    call.set_terms(dialog, terms)
    call.authoriser.authorise(dialog, lambda failure: None)


def relay_ack(call: Call, dialog: CallDialog, ack: Request, from_ue: bool, signal: Signal | None) -> None:
    before, sender = dialog.terms, dialog.ends(from_ue)[0]

    def finish(failure: Failure | None) -> None:
        call.context.proxy.forward_ack(ack, call.target(dialog, from_ue))  # An ACK cannot be refused.
        if failure is not None and before.media:
            go_back(call, dialog, before)
        elif failure is not None:
            call.release(failure)

    if ack.cseq <= sender.acked:  # A repeat says nothing new, and may be older than an UPDATE.
        finish(None)
        return
    sender.acked = ack.cseq
    try:
        heed_headers(call, dialog, ack, signal)
        answer_late_offer(call, dialog, ack, from_ue)
    except Failure as failure:
        if not forgives(call, failure):
            finish(failure)
            return
    call.authoriser.authorise(dialog, finish)
