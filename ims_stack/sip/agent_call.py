"""A call at one of its ends: the requests inside its dialog, and how it ends."""

from __future__ import annotations

import random
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Protocol

from ims_stack.sip.agent_invite import IncomingInvite, OutgoingInvite
from ims_stack.sip.agent_wait import CallError, Waiters
from ims_stack.sip.body import SDP, multipart, sdp_of
from ims_stack.sip.dialog import Dialog
from ims_stack.sip.errors import Headers, SipError, excerpt
from ims_stack.sip.fields import tag_in
from ims_stack.sip.flow import Flow
from ims_stack.sip.grammar import quoted
from ims_stack.sip.message import Message, Request, Response
from ims_stack.sip.server_transaction import ServerTransaction

if TYPE_CHECKING:
    from ims_stack.sip.agent import UserAgent

ALLOW = "INVITE, ACK, CANCEL, BYE, PRACK, UPDATE, OPTIONS, INFO, MESSAGE"
Parts = Sequence[tuple[str, bytes]]
"""Bodies, as (Content-Type, content)."""


class Party(Protocol):
    """Whoever the call is for: it decides on media, and is told what happens."""

    def contact(self, flow: Flow) -> str:
        """The Contact value for a message that leaves by this flow."""

    def offer(self) -> bytes: ...

    def answer(self, offer: bytes) -> bytes:
        """Raises SipError to refuse the offer."""

    def take_answer(self, answer: bytes) -> None:
        """Raises SipError if the answer is unusable."""

    def early_session(self, dialog: Dialog) -> None:
        """Our INVITE's offer and answer are complete in this early dialog, so UPDATE may now be sent in it."""

    def heard(self, message: Message) -> None:
        """A request that we have accepted, or an 18x or 2xx to our INVITE or UPDATE."""

    def ended(self, why: str) -> None: ...


def set_parts(message: Message, parts: Parts) -> None:
    if parts:
        message.set_body(*(parts[0] if len(parts) == 1 else multipart(parts)))


class Call:
    """Made by `UserAgent.place` and `UserAgent.take`. Its coroutines raise CallError, and none waits for ever."""

    def __init__(self, agent: UserAgent, party: Party, call_id: str, tag: str) -> None:
        self.agent = agent
        self.party = party
        self.call_id = call_id
        self.tag = tag
        self.dialog: Dialog | None = None
        """A caller has none until a 2xx has chosen among the early ones."""
        self.confirmed = False
        """The first 2xx has been acknowledged."""
        self.ended = ""
        """Why the call has ended; empty while it lasts."""
        self.incoming: IncomingInvite | None = None
        self.outgoing: OutgoingInvite | None = None
        self._is_caller = False
        self._refusal: Response | None = None
        self._waiters = Waiters(agent.stack.timers)
        self.wake = self._waiters.wake

    async def until(self, condition: Callable[[], object], what: str, seconds: float | None = None) -> None:
        """Wait, while the call lasts, for a condition that a message of this call will bring about."""
        seconds = seconds or self.agent.patience
        held = await self._waiters.until(lambda: self.ended or condition(), seconds)
        if self.ended:
            raise CallError(self.ended, self._refusal)
        if not held:
            raise CallError(f"no {what} came within {seconds:g} s")

    async def established(self) -> None:
        """Wait for the call to be set up. If that takes too long, it is given up."""
        try:
            await self.until(lambda: self.confirmed, "answer" if self._is_caller else "ACK")
        except CallError as error:
            self.abandon(SipError(408, str(error)))
            raise

    async def finished(self) -> None:
        """Wait for the other end to hang up."""
        if not await self._waiters.until(lambda: self.ended, self.agent.patience):
            raise CallError(f"the call did not end within {self.agent.patience:g} s")

    async def reinvite(self, headers: Headers = (), parts: Parts = (), *, offer: bool = True) -> Response:
        return await self._past_glare("INVITE", None, headers, parts, offer)

    async def update(
        self, headers: Headers = (), parts: Parts = (), *, offer: bool = True, dialog: Dialog | None = None
    ) -> Response:
        """RFC 3311. `dialog` names an early dialog of the caller's."""
        return await self._past_glare("UPDATE", dialog, headers, parts, offer)

    async def hang_up(self) -> None:
        """End the call in whatever state it is, with BYE, CANCEL or 603, and wait for the other end's word."""
        if self.incoming is not None and self.incoming.awaited == "ACK":  # RFC 3261 section 15
            await self._waiters.until(lambda: self.ended or self.confirmed, self.agent.patience)
        if self.ended:
            return
        invite, bye = self.outgoing, self._leave(SipError(603, "we hung up"))
        if bye is not None:
            await self.agent.request(bye)
        elif invite is not None and not await self._waiters.until(lambda: invite.final, self.agent.patience):
            raise CallError(f"the cancelled INVITE got no final response within {self.agent.patience:g} s")

    def abandon(self, error: SipError) -> None:
        """End the call because of a fault, and tell the other end why."""
        if not self.ended and (bye := self._leave(error)):
            bye.add("Reason", f"SIP;cause={error.status};text={quoted(error.cause)}")
            self.agent.stack.send(bye)

    def end(self, why: str) -> None:
        """Forget the call, with no word to the other end."""
        if self.ended:
            return
        self.ended = why
        if self.incoming is not None:
            self.incoming.stop()
        self.agent.calls.pop((self.call_id, self.tag), None)
        self.party.ended(why)
        self.wake()

    def begin_as_caller(self, invite: Request) -> None:
        self._is_caller = True
        self.outgoing = OutgoingInvite(self, invite, None)
        self.outgoing.start()

    def begin_as_callee(self, transaction: ServerTransaction) -> IncomingInvite:
        self.dialog = Dialog.of_callee(transaction.request, self.tag)
        self.incoming = IncomingInvite(self, self.dialog, transaction)
        transaction.on_cancel = lambda _: self._left_by_peer("the caller cancelled")
        return self.incoming

    def introduce(self, message: Message, flow: Flow) -> None:
        """Add what a dialog-creating or target-refresh message says of its sender."""
        message.set("Contact", self.party.contact(flow))
        if message.method == "INVITE":
            message.set("Allow", ALLOW)

    def refused(self, response: Response, *, first: bool = False) -> None:
        """A request of ours has failed. Within a dialog only 481 and 408 end the call (RFC 3261 12.2.1.2)."""
        cause = str(CallError.refused(response))
        if first or response.status == 481:
            self._refusal = response
            self.end(cause)
        elif response.status == 408:
            self.abandon(SipError(408, cause))

    def on_request(self, transaction: ServerTransaction) -> None:
        """Raises SipError."""
        request = transaction.request
        dialog = self._dialog_of(request)
        dialog.admit(request)
        if request.method == "BYE":
            transaction.reply(200)
            self.party.heard(request)
            if dialog is self.dialog:
                reason = request.get("reason")
                self._left_by_peer("the other end hung up" + (f" ({excerpt(reason)})" if reason else ""))
            return
        if request.method == "INVITE":
            self._on_reinvite(dialog, transaction)
        elif request.method == "UPDATE":
            response = self._answer(dialog, request)
            dialog.refresh(request)
            self.introduce(response, transaction.source)
            transaction.respond(response)
        elif request.method == "PRACK":
            self._on_prack(dialog, transaction)
        elif request.method in ("OPTIONS", "INFO", "MESSAGE"):
            transaction.reply(200)
        else:
            raise SipError(405, f"{excerpt(request.method)} is not taken within a call", (("Allow", ALLOW),))
        self.party.heard(request)
        self.wake()

    def on_ack(self, ack: Request) -> None:
        try:
            if self.incoming is None or not self.incoming.on_ack(ack):
                return
        except SipError as error:
            self.abandon(error)
            return
        self.confirmed = True
        self.party.heard(ack)
        self.wake()

    def _dialog_of(self, request: Request) -> Dialog:
        if self.dialog is not None and tag_in(self.dialog.remote) == request.from_tag:
            return self.dialog
        early = self.outgoing.early_dialog(request.from_tag) if self.outgoing else None
        if early is None:
            raise SipError(481, "the From tag is not that of this call's other end")
        return early

    def _on_reinvite(self, dialog: Dialog, transaction: ServerTransaction) -> None:
        """RFC 3261 14.2."""
        if self.incoming is not None and (self.incoming.awaited or not self.incoming.transaction.answered):
            raise SipError(500, "the previous INVITE is not finished", (("Retry-After", "1"),))
        if dialog.offering or (self.outgoing is not None and self.outgoing.final is None):
            raise SipError(491, "the INVITE crosses a request of ours")
        self.incoming = IncomingInvite(self, dialog, transaction)
        dialog.refresh(transaction.request)
        self.incoming.accept()

    def _on_prack(self, dialog: Dialog, transaction: ServerTransaction) -> None:
        if self.incoming is None:
            raise SipError(481, "no response awaits a PRACK")
        request = transaction.request
        try:
            held_answer = self.incoming.on_prack(request)
            transaction.respond(request.reply(200) if held_answer else self._answer(dialog, request))
        except SipError as error:
            transaction.refuse(error)
            if error.status != 481:
                self.abandon(error)

    def _answer(self, dialog: Dialog, request: Request) -> Response:
        """The 200 to an UPDATE or PRACK, with the answer if it holds an offer."""
        response = request.reply(200)
        if (offer := sdp_of(request)) is not None:
            if dialog.offering:
                raise SipError(491, "the offer crosses one of ours")  # RFC 3311 5.2
            response.set_body(SDP, self.party.answer(offer))
        return response

    async def _past_glare(
        self, method: str, dialog: Dialog | None, headers: Headers, parts: Parts, offer: bool
    ) -> Response:
        response = await self._refresh(method, dialog, headers, parts, offer)
        if response.status == 491:  # RFC 3261 14.1
            pause = random.uniform(2.1, 4) if self._is_caller else random.uniform(0.1, 2)
            await self._waiters.until(lambda: self.ended, pause)
            response = await self._refresh(method, dialog, headers, parts, offer)
        if response.status >= 300:
            raise CallError.refused(response)
        return response

    async def _refresh(
        self, method: str, early: Dialog | None, headers: Headers, parts: Parts, offer: bool
    ) -> Response:
        await self.until(lambda: early or self._is_quiet(), "end to the exchange in progress")
        dialog = early or self.dialog
        assert dialog is not None
        request = dialog.request(method)
        request.extend(headers)
        set_parts(request, [(SDP, self.party.offer()), *parts] if offer else parts)
        if method == "UPDATE":
            return await self._update(dialog, request, offer)
        invite = self.outgoing = OutgoingInvite(self, request, dialog)
        invite.start()
        try:
            await self.until(lambda: invite.final, "final response to the re-INVITE")
        except CallError:
            invite.cancel()
            raise
        assert invite.final is not None
        return invite.final

    async def _update(self, dialog: Dialog, request: Request, offer: bool) -> Response:
        finals: list[Response] = []

        def responded(response: Response, source: Flow | None) -> None:
            if response.status < 200:
                return
            finals.append(response)
            if offer:
                dialog.offering = False
            if response.status < 300:
                self._updated(dialog, response, offer)
            elif dialog is self.dialog:
                self.refused(response)
            self.wake()

        dialog.offering |= offer
        self.agent.stack.send(request, responded, None, self.introduce)
        await self.until(lambda: finals, "final response to the UPDATE")
        return finals[0]

    def _updated(self, dialog: Dialog, response: Response, offered: bool) -> None:
        try:
            dialog.refresh(response)
            if offered:
                answer = sdp_of(response)
                if answer is None:
                    raise SipError(488, "it holds no answer")
                self.party.take_answer(answer)
            self.party.heard(response)
        except SipError as error:
            self.abandon(SipError(error.status, f"the {response.label} cannot be used: {error.cause}"))

    def _is_quiet(self) -> bool:
        receiving = self.incoming is not None and self.incoming.awaited
        sending = self.outgoing is not None and self.outgoing.final is None
        return self.confirmed and self.dialog is not None and not (self.dialog.offering or receiving or sending)

    def _left_by_peer(self, why: str) -> None:
        if self.incoming is not None and not self.incoming.transaction.answered:
            self.incoming.transaction.respond(self.incoming.request.reply(487, to_tag=self.tag))
        self.end(why)

    def _leave(self, error: SipError) -> Request | None:
        """End the call. Returns the BYE that is still to be sent, if it takes one."""
        bye = None
        if self.incoming is not None and not self.incoming.transaction.answered:
            warning = (("Warning", f"399 prioshare {quoted(error.cause)}"),)
            refusal = self.incoming.request.reply(error.status, headers=error.headers + warning, to_tag=self.tag)
            self.incoming.transaction.respond(refusal)
        elif self.dialog is not None:
            bye = self.dialog.request("BYE")
        elif self.outgoing is not None:
            self.outgoing.cancel()
        self.end(error.cause)
        return bye
