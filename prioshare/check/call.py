"""One call through the AS, played from both sides. It records, and leaves the judging to the cases."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import Enum

from ims_stack.mcptt_info import MCPTT_INFO, McpttInfo
from ims_stack.service import MCPTT_ICSI
from ims_stack.sip.build import new_request
from ims_stack.sip.dialog import Dialog
from ims_stack.sip.errors import Headers, SipError
from ims_stack.sip.fields import uri_in
from ims_stack.sip.flow import Flow
from ims_stack.sip.message import Request
from ims_stack.sip.server_transaction import ServerTransaction
from ims_stack.sip.tokens import new_token
from ims_stack.sip.uri import parse_uri
from prioshare.check.ends import End, Exchange
from prioshare.check.link import Link, Seen
from prioshare.check.registration import Subscriber
from prioshare.check.settings import CheckSettings
from prioshare.lab.endpoint import MCPTT_TAGS

OTHER_INDICATOR = "g.3gpp.mid-call"
"""What the far side puts in Feature-Caps."""
SOS = "urn:service:sos"


class Step(Enum):
    EARLY_UPDATE = "the caller's UPDATE before the answer"
    UPDATE = "the user's UPDATE"
    REINVITE = "the user's re-INVITE"
    FAR_UPDATE = "the far end's UPDATE"
    FAR_REINVITE = "the far end's re-INVITE"
    EMERGENCY = "the caller's re-INVITE with emergency-ind"


@dataclass
class Trace:
    originating: bool
    to_user: list[Seen] = field(default_factory=list)
    to_far: list[Seen] = field(default_factory=list)
    setup: list[Seen] = field(default_factory=list)
    """What the user got until the call was up."""
    steps: dict[Step, list[Seen]] = field(default_factory=dict)
    """The target refreshes, or their 18x and 2xx, that the user got in each step."""
    missed: dict[Step, str] = field(default_factory=dict)
    """Why a step brought nothing."""
    stalled: dict[Step | None, str] = field(default_factory=dict)
    """Where the AS left a request unanswered. None stands for the set-up."""
    obstacle: str = ""
    """Why the call was not set up with the user."""
    kind: str = ""
    proxied: bool = False
    answered: bool = False
    """The AS did something with the INVITE other than send 100."""


class Call:
    def __init__(self, link: Link, settings: CheckSettings, user: Subscriber, *, originating: bool) -> None:
        self._link, self._settings, self._subscriber = link, settings, user
        self._user = End(link, user.contact, ())
        self._far = End(link, link.listener.uri("far-end"), (("Feature-Caps", f"*;+{OTHER_INDICATOR}"),))
        self._caller, self._callee = (self._user, self._far) if originating else (self._far, self._user)
        self._token = f"odi-{new_token()}"
        self._side = "orig" if originating else "term"
        self._invite: Exchange | None = None
        self._delivered: ServerTransaction | None = None
        self._closing = False
        self.trace = Trace(originating, self._user.seen, self._far.seen)

    async def play(self, steps: tuple[Step, ...], *, registered: bool, sos: bool = False, busy: bool = False) -> Trace:
        self._link.user = self
        try:
            await self._set_up(self._send_invite(registered, sos), Step.EARLY_UPDATE in steps, busy)
            self.trace.setup = self._user.seen[:]
            for step in steps:
                if step is not Step.EARLY_UPDATE and not self.trace.obstacle:
                    await self._step(step)
        finally:
            try:
                await self._hang_up()
            finally:
                self._link.user = None
                self._user.stop()
                self._far.stop()
        return self.trace

    def _info(self, emergency: bool | None = None) -> tuple[str, bytes]:
        settings = self._settings
        if self.trace.originating:
            info = McpttInfo("prearranged", settings.group, emergency=emergency)
        else:
            info = McpttInfo("prearranged", self._subscriber.identity, settings.caller, settings.group, emergency)
        return MCPTT_INFO, info.to_bytes()

    def _send_invite(self, registered: bool, sos: bool) -> Exchange:
        link, user, group = self._link, self._subscriber.identity, self._settings.group
        caller, callee = (user, SOS if sos else group) if self.trace.originating else (group, user)
        server = f"{link.server.text.partition('?')[0]}{'' if 'lr' in link.server.params else ';lr'}"
        routes = [f"<{server}>", f"<{link.listener.uri(self._token)};lr>"]
        invite = new_request(
            "INVITE", callee, f"<{caller}>;tag={self._caller.tag}", f"<{callee}>", new_token(), 1, routes
        )
        headers: Headers = (
            ("P-Served-User", f"<{user}>;sescase={self._side};regstate={'reg' if registered else 'unreg'}"),
            ("P-Asserted-Identity", f"<{caller}>"),
            ("P-Asserted-Service", MCPTT_ICSI),
            ("P-Charging-Vector", f"icid-value={new_token()}"),
            *(("Accept-Contact", f"*;{tag};require;explicit") for tag in MCPTT_TAGS.split(";")[1:]),
            ("Supported", "100rel"),
        )
        self._invite = self._caller.send(invite, headers, [self._info()], link.target)
        return self._invite

    async def _set_up(self, invite: Exchange, early_update: bool, busy: bool) -> None:
        link, trace = self._link, self.trace
        trace.answered = await link.must(lambda: self._delivered or invite.status)
        if 200 <= invite.status < 300:  # A B2BUA may answer first, and call on afterwards.
            await link.may(f"{self._side} leg {invite.request.uri == SOS}", lambda: self._delivered)
        if self._delivered is not None and busy:
            self._delivered.reply(486)
        elif self._delivered is not None:
            await self._answer(self._delivered, invite, early_update)
        if not trace.answered or not await link.must(lambda: invite.status):
            trace.stalled[None] = link.silence("final response to the INVITE")
        elif invite.fault:
            trace.stalled[None] = invite.fault
        elif invite.status >= 300:
            trace.obstacle = f"the AS answered the INVITE with {invite.status}; are the identities known to it?"
        elif self._delivered is None and not trace.originating:
            trace.obstacle = "the AS answered the terminating call itself, and delivered nothing to the user"
        trace.obstacle = trace.stalled.get(None, trace.obstacle)
        if self._delivered is None and 200 <= invite.status < 300:
            trace.kind = "an AS that answers the call itself"

    async def _answer(self, transaction: ServerTransaction, invite: Exchange, early_update: bool) -> None:
        link, caller, callee, request = self._link, self._caller, self._callee, transaction.request
        required = request.lists("require", "100rel")
        reliable = bool(request.body) and (required or request.lists("supported", "100rel"))
        sdp = callee.sdp_for(request)
        for status, rseq in ((183, int(reliable)), (180, 2 if reliable and required else 0)):
            callee.respond(transaction, status, sdp if status == 183 and request.body else b"", rseq)
            # A proxy with several workers could otherwise let the 200 overtake it.
            await link.may(f"{self._side} {status}", lambda: invite.status or self._has(status))  # noqa: B023
            if not await link.must(lambda: not callee.awaited or transaction.answered):
                self.trace.stalled[Step.EARLY_UPDATE] = link.silence(f"PRACK for the {status}")
            await link.must(lambda: caller.prack is None or caller.prack.status)
            if status == 183 and early_update and caller.prack and caller.prack.status == 200 and not invite.status:
                await self._step(Step.EARLY_UPDATE)
        if not transaction.answered:
            callee.confirmed = True
            callee.respond(transaction, 200, b"" if reliable else sdp)
            await link.must(lambda: not callee.awaited or invite.status >= 300)

    def _has(self, status: int) -> bool:
        return any(seen.status == status for seen in self._caller.seen)

    async def _step(self, step: Step) -> None:
        link, trace = self._link, self.trace
        own, far = (Step.UPDATE, Step.REINVITE), (Step.FAR_UPDATE, Step.FAR_REINVITE)
        sender = self._user if step in own else self._far if step in far else self._caller
        other = self._far if sender is self._user else self._user
        if sender.dialog is None or sender.ended or trace.stalled:
            trace.missed[step] = "there is no far end" if sender.dialog is None else "the call did not get that far"
            return
        method = "UPDATE" if step in (Step.EARLY_UPDATE, Step.UPDATE, Step.FAR_UPDATE) else "INVITE"
        mark, before = len(self._user.seen), other.requests
        if step is Step.EMERGENCY:
            exchange = sender.send(
                sender.dialog.request(method), (("Resource-Priority", "mcpttp.15"),), [self._info(True)]
            )
        else:
            exchange = sender.send(sender.dialog.request(method))
        if not await link.must(lambda: exchange.status) or exchange.fault:
            trace.stalled[step] = exchange.fault or link.silence(f"final response to {step.value}")
            return
        if exchange.status >= 300:
            trace.missed[step] = f"the AS answered {step.value} with {exchange.status}"
            return
        if other.dialog is not None and await link.may(f"{method} passed on", lambda: other.requests > before):
            await link.must(lambda: not other.awaited)
        trace.steps[step] = [
            seen for seen in self._user.seen[mark:] if is_carrier(seen) and seen.message.method == method
        ]
        trace.missed[step] = f"nothing of {step.value} came from the AS to the user"
        if trace.proxied and not trace.steps[step]:
            trace.missed[step] = "the AS does not record-route, so it sees no request within the dialog"

    async def _hang_up(self) -> None:
        link, invite = self._link, self._invite
        self._closing = True
        if invite is not None and invite.outgoing is not None and not invite.status:
            invite.outgoing.cancel([])
            if self._caller.seen:
                await link.must(lambda: invite.status)
        if self._delivered is not None and not self._delivered.answered:
            self._delivered.reply(480)
        for end in (self._far, self._user):
            if end is self._user and self._far.confirmed and end.confirmed:
                await link.may("BYE passed on", lambda: self._user.ended)
            if end.dialog is not None and end.confirmed and not end.ended:
                bye = end.send(end.dialog.request("BYE"))
                await link.must(lambda: bye.status)  # noqa: B023

    def on_request(self, transaction: ServerTransaction) -> None:
        request = transaction.request
        if request.to_tag:
            end = self._end_for(request)
            if end is None:
                raise SipError(481, "no call has this To tag")
            end.on_request(transaction)
        elif self._delivered is not None or self._closing or not self._is_ours(request):
            transaction.reply(480)
        elif unknown := [
            tag for tag in request.items("require") if tag.lower() not in ("100rel", "precondition", "timer")
        ]:
            raise SipError(420, "the check lacks an extension", (("Unsupported", ", ".join(unknown)),))
        else:
            self._callee.dialog = Dialog.of_callee(request, self._callee.tag)
            self._callee.hear(request, transaction.source)
            self._delivered = transaction
            self._note_kind(request)

    def on_ack(self, ack: Request, source: Flow) -> None:
        if end := self._end_for(ack):
            end.on_ack(ack, source)

    def _end_for(self, request: Request) -> End | None:
        return next((end for end in (self._user, self._far) if end.tag == request.to_tag), None)

    def _is_ours(self, invite: Request) -> bool:
        """A B2BUA may drop our Route. Its INVITE is then told from one to another group member by its addresses."""
        if tokens := [route for route in invite.items("route") if "sip:odi-" in route]:
            return any(self._token in route for route in tokens)
        called = {parse_uri(invite.uri).aor, uri_in(invite.get("to") or "").aor}
        user = {parse_uri(self._subscriber.identity).aor, parse_uri(self._subscriber.contact).aor}
        return bool(called & user) != self.trace.originating

    def _note_kind(self, invite: Request) -> None:
        assert self._invite is not None
        ours = self._invite.request
        self.trace.proxied = invite.call_id == ours.call_id and len(invite.items("via")) > 1
        if not self.trace.proxied:
            self.trace.kind = "a B2BUA"
        else:
            self.trace.kind = (
                "a record-routing proxy" if invite.get("record-route") else "a proxy that does not record-route"
            )


def is_carrier(seen: Seen) -> bool:
    """Whether Feature-Caps has a meaning in this message of a call (RFC 6809 4.3.2)."""
    status = seen.status
    return seen.message.method in ("INVITE", "UPDATE") and (not status or 180 <= status <= 189 or 200 <= status <= 299)
