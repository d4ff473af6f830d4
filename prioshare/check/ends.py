"""The two ends of a call. Unlike a user agent they put up with a sloppy peer, and keep all that it sends."""

from __future__ import annotations

from contextlib import suppress
from itertools import count

from ims_stack.sip.agent_call import ALLOW, Parts, set_parts
from ims_stack.sip.body import SDP, sdp_of
from ims_stack.sip.dialog import Dialog
from ims_stack.sip.errors import Headers, SipError
from ims_stack.sip.flow import Flow
from ims_stack.sip.grammar import number
from ims_stack.sip.message import Message, Request, Response
from ims_stack.sip.outgoing import Outgoing
from ims_stack.sip.server_transaction import ServerTransaction
from ims_stack.sip.tokens import new_token
from ims_stack.sip.uri import Uri
from ims_stack.timers import Timer
from prioshare.check.link import Link, Seen, cause_of
from prioshare.lab.endpoint import MCPTT_TAGS
from prioshare.lab.media import MediaSession

MAX_SEEN = 500
"""The most messages that one end keeps of one call."""


class Exchange:
    """A request of ours."""

    def __init__(self, request: Request) -> None:
        self.request = request
        self.status = 0
        self.fault = ""
        """Why it could not be sent."""
        self.outgoing: Outgoing | None = None
        self.ack: Request | None = None
        self.rseqs: set[tuple[str, int]] = set()


class End:
    def __init__(self, link: Link, contact: str, extra: Headers) -> None:
        """`extra` goes into each INVITE and UPDATE, and each 18x and 2xx to one."""
        self.tag = new_token()
        self.seen: list[Seen] = []
        self.dialog: Dialog | None = None
        self.confirmed = self.ended = False
        self.prack: Exchange | None = None
        self.requests = 0
        """How many INVITEs and UPDATEs have come within the dialog."""
        self.awaited = ""
        self.media = MediaSession(link.listener.advertised.host, count(49152, 2), mcptt=True)
        self._link = link
        self._own: Headers = (("Contact", f"<{contact}>{MCPTT_TAGS}"), ("Allow", ALLOW), *extra)
        self._timer: Timer | None = None

    def hear(self, message: Message, source: Flow | None) -> None:
        seen = self._link.seen(message, source)
        if seen and len(self.seen) < MAX_SEEN and all(each.wire != seen.wire for each in self.seen):
            self.seen.append(seen)

    def send(self, request: Request, headers: Headers = (), parts: Parts = (), target: Uri | None = None) -> Exchange:
        if request.method in ("INVITE", "UPDATE"):
            headers, parts = self._own + headers, [(SDP, self.media.offer()), *parts]
        request.extend(headers)
        set_parts(request, parts)
        exchange, target = Exchange(request.copy()), target or self._link.hop(request)
        exchange.outgoing = self._link.stack.send(request, lambda *got: self._responded(exchange, *got), target)
        return exchange

    def _responded(self, exchange: Exchange, response: Response, source: Flow | None) -> None:
        self.hear(response, source)
        if response.status >= 200 and not exchange.status:
            exchange.status = response.status
            exchange.fault = "" if source else cause_of(response)
        if response.method == "INVITE" and 100 < response.status < 300:
            try:
                self._progress(exchange, response)
            except SipError as error:
                exchange.fault = f"the {response.label} cannot be used: {error.cause}"
        self._link.wake()

    def _progress(self, exchange: Exchange, response: Response) -> None:
        invite = exchange.request
        if self.dialog is None:
            self.dialog = Dialog.of_caller(invite, response)
        elif self.confirmed:
            self.dialog.refresh(response)
        else:
            self.dialog.follow(response)
        if response.status >= 200:
            self.confirmed = True
            exchange.ack = exchange.ack or self.dialog.request("ACK", invite.cseq)
            self._link.stack.send(exchange.ack.copy(), target=self._link.hop(exchange.ack))
        elif (rseq := number(response.get("rseq"))) is not None and (response.to_tag, rseq) not in exchange.rseqs:
            exchange.rseqs.add((response.to_tag, rseq))
            self.prack = self.send(self.dialog.request("PRACK"), (("RAck", f"{rseq} {invite.cseq} INVITE"),))

    def sdp_for(self, request: Request) -> bytes:
        """The answer, or an offer if there is nothing to answer."""
        with suppress(SipError):
            if offer := sdp_of(request):
                return self.media.answer(offer)
        return self.media.offer()

    def respond(self, transaction: ServerTransaction, status: int, sdp: bytes = b"", rseq: int = 0) -> None:
        request = transaction.request
        routes = tuple(("Record-Route", route) for route in request.get_all("record-route"))
        reliable: Headers = (("Require", "100rel"), ("RSeq", str(rseq))) if rseq else ()
        response = request.reply(status, headers=routes + self._own + reliable, to_tag=self.tag)
        if sdp:
            response.set_body(SDP, sdp)
        if rseq or (status >= 200 and request.method == "INVITE"):
            self.stop()
            self.awaited = "PRACK" if rseq else "ACK"
            self._repeat(transaction, response, self._link.stack.t1)
        else:
            transaction.respond(response)

    def _repeat(self, transaction: ServerTransaction, response: Response, interval: float) -> None:
        self._timer = self._link.stack.timers.after(interval, lambda: self._repeat(transaction, response, 2 * interval))
        transaction.respond(response)

    def stop(self) -> None:
        self.awaited = ""
        if self._timer is not None:
            self._timer.cancel()

    def on_request(self, transaction: ServerTransaction) -> None:
        request = transaction.request
        self.hear(request, transaction.source)
        if request.method in ("INVITE", "UPDATE"):
            self.requests += 1
            if self.dialog is not None:
                self.dialog.refresh(request)
            self.respond(transaction, 200, self.sdp_for(request) if request.body or request.method == "INVITE" else b"")
            return
        if request.method in ("BYE", self.awaited):
            self.stop()
        self.ended |= request.method == "BYE"
        transaction.reply(200)

    def on_ack(self, ack: Request, source: Flow) -> None:
        self.hear(ack, source)
        if self.awaited == "ACK":
            self.stop()
