"""What the UE and the group server have in common: MCPTT calls, placed and answered."""

from __future__ import annotations

import itertools
from collections.abc import Coroutine, Sequence
from typing import Any
from urllib.parse import quote

from twisted.internet.defer import Deferred

from ims_stack.address import Address
from ims_stack.mcptt_info import MCPTT_INFO, McpttInfo
from ims_stack.runtime import Runtime
from ims_stack.service import MCPTT_ICSI
from ims_stack.sip.agent import UserAgent
from ims_stack.sip.agent_call import ALLOW, Call, set_parts
from ims_stack.sip.agent_invite import IncomingInvite
from ims_stack.sip.agent_wait import CallError
from ims_stack.sip.body import SDP
from ims_stack.sip.build import new_request
from ims_stack.sip.dialog import Dialog
from ims_stack.sip.errors import Headers, SipError, excerpt
from ims_stack.sip.fields import uri_in
from ims_stack.sip.flow import Flow
from ims_stack.sip.message import Message, Request, Response
from ims_stack.sip.priority import Priority, priorities_of
from ims_stack.sip.server_transaction import ServerTransaction
from ims_stack.sip.service_id import asserted_service, claimed_service
from ims_stack.sip.settings import Listen, SipSettings, parse_sip_uri
from ims_stack.sip.tokens import new_token
from ims_stack.sip.uri import parse_uri
from prioshare.lab.media import MediaSession

MCPTT_TAGS = f';+g.3gpp.mcptt;+g.3gpp.icsi-ref="{quote(MCPTT_ICSI)}"'
_EXTENSIONS = ("100rel", "precondition", "resource-priority")


class LabCall:
    """One end of a call. Each coroutine has a bounded wait, and raises CallError."""

    sip: Call

    def __init__(self, endpoint: Endpoint, call_id: str, local: str, peer: str, media: MediaSession) -> None:
        self.call_id = call_id
        self.local = local
        self.peer = peer
        self.priority: Priority | None = None
        """The latest Resource-Priority that has reached this end."""
        self.bye: Request | None = None
        """The BYE that this end got, if it got one."""
        self.queued = False
        """Whether this end has had 182 Queued."""
        self.contact_tags = endpoint.contact_tags
        self._endpoint = endpoint
        self._media = media
        self.offer, self.answer, self.take_answer = media.offer, media.answer, media.take_answer

    @property
    def media_peer(self) -> tuple[str, int]:
        """Where the other end's answer wants the voice."""
        return self._media.peer

    async def raise_to_emergency(self, priority: str | None = None, *, by_update: bool = False) -> None:
        """Send emergency-ind in a re-INVITE, or in an UPDATE with no SDP. Without `priority`, the AS chooses one."""
        headers = _asking_for(priority)
        parts = [self._endpoint.info(self.local, self.peer, emergency=True)]
        self.tell("emergency", f"raises the call with {self.peer} to an emergency call")
        await (self.sip.update(headers, parts, offer=False) if by_update else self.sip.reinvite(headers, parts))

    async def hang_up(self) -> None:
        await self.sip.hang_up()

    async def pick_up(self, invite: IncomingInvite) -> None:
        media = self._media
        if media.uses_preconditions and invite.may_be_reliable:
            await invite.progress(183, (("Require", "precondition"),), reliably=True)
            try:
                await self.sip.until(lambda: media.peer_is_ready, "UPDATE with a=curr:qos local sendrecv", 32)
            except CallError as error:
                self.sip.abandon(SipError(580, str(error)))  # RFC 3312 section 8
                raise
        await invite.progress(180)
        invite.accept()
        self.tell("answered", f"answers the call from {self.peer}")

    def tell(self, kind: str, text: str) -> None:
        self._endpoint.report(kind, f"{self.local} {text}", call_id=self.call_id, local=self.local, peer=self.peer)

    def contact(self, flow: Flow) -> str:
        return f"<{flow.listener.uri(parse_uri(self.local).user.replace(':', '-'))}>{self.contact_tags}"

    def early_session(self, dialog: Dialog) -> None:
        if self._media.uses_preconditions:
            self._endpoint.in_background(self.sip.update(dialog=dialog), self.call_id)

    def heard(self, message: Message) -> None:
        self.priority = next(iter(priorities_of(message)), self.priority)
        self.queued |= isinstance(message, Response) and message.status == 182
        if isinstance(message, Request) and message.method == "BYE":
            self.bye = message

    def ended(self, why: str) -> None:
        self._endpoint.calls.discard(self)
        self.tell("call-ended", f"is out of the call with {self.peer}: {why}")


class Endpoint:
    """A Node that answers every call."""

    contact_tags = MCPTT_TAGS

    def __init__(
        self, name: str, listen: Listen, sip: SipSettings, runtime: Runtime, media_ports: range, max_calls: int
    ) -> None:
        self.report = runtime.reporter(name)
        self.agent = UserAgent(
            [listen], sip, runtime, self.report, self.on_request, extensions=_EXTENSIONS, max_calls=max_calls
        )
        self.calls: set[LabCall] = set()
        self.queue_time = 0.0
        """How many seconds longer it waits for the answer to a call that is queued."""
        self._host = listen.address.host
        self._ports = itertools.cycle(media_ports)

    @property
    def address(self) -> Address:
        return self.agent.stack.transports.listeners[0].bound

    def uri(self, user: str = "") -> str:
        return self.agent.stack.transports.listeners[0].uri(user)

    def start(self) -> None:
        self.agent.start()

    def stop(self) -> Deferred[None]:
        return self.agent.stop()

    def tables(self) -> dict[str, int]:
        return self.agent.tables()

    def naming(self, local: str, peer: str) -> McpttInfo:
        """How this kind of end names the group: a caller's group is its peer."""
        return McpttInfo(request_uri=peer)

    def info(self, local: str, peer: str, *, emergency: bool = False) -> tuple[str, bytes]:
        info = self.naming(local, peer)._replace(session_type="prearranged", emergency=emergency or None)
        return MCPTT_INFO, info.to_bytes()

    def on_request(self, transaction: ServerTransaction) -> None:
        method = transaction.request.method
        if method == "INVITE":
            self.answer(transaction)
        elif method == "MESSAGE":
            transaction.reply(200)
        else:
            raise SipError(405, f"this stand-in does not take {excerpt(method)}", (("Allow", ALLOW),))

    def answer(self, transaction: ServerTransaction) -> LabCall:
        request = transaction.request
        mcptt = (asserted_service(request) or claimed_service(request)) == MCPTT_ICSI
        local, peer = (uri_in(request.get(name) or "").text for name in ("to", "from"))
        call = LabCall(self, request.call_id, local, peer, MediaSession(self._host, self._ports, mcptt=mcptt))
        call.sip, invite = self.agent.take(transaction, call)
        if call.sip.dialog:
            # Both ends' requests cross the hop to the AS, where Wireshark takes an equal CSeq for a resend.
            call.sip.dialog.local_cseq = (request.cseq + 1000) % 2**30
        call.heard(request)
        self.calls.add(call)
        self.in_background(call.pick_up(invite), call.call_id)
        return call

    async def place(
        self,
        local: str,
        peer: str,
        routes: Sequence[str],
        headers: Headers,
        *,
        priority: str | None,
        preconditions: bool,
        call_id: str = "",
        mcptt: bool = True,
        emergency: bool = False,
        rtp_port: int | None = None,
    ) -> LabCall:
        """Returns once the call is answered. Raises CallError, or ValueError for a bad argument."""
        if not peer.startswith(("urn:", "tel:")):
            parse_sip_uri(peer)
        invite = new_request("INVITE", peer, f"<{local}>;tag={new_token()}", f"<{peer}>", call_id or new_token(), 1)
        if mcptt:
            headers += (("Accept-Contact", f"*{MCPTT_TAGS};require;explicit"),)
        headers += _asking_for(priority)
        if preconditions:
            headers += (("Supported", "100rel, precondition"),)
        invite.extend((*(("Route", route) for route in routes), *headers))
        ports = self._ports if rtp_port is None else itertools.chain([rtp_port], self._ports)
        media = MediaSession(self._host, ports, mcptt=mcptt, preconditions=preconditions)
        set_parts(invite, [(SDP, media.offer()), *([self.info(local, peer, emergency=emergency)] if mcptt else [])])
        call = LabCall(self, invite.call_id, local, peer, media)
        if not mcptt:
            call.contact_tags = ""
        call.tell("calling", f"calls {peer}" + (f" at {priority}" if priority else ""))
        call.sip = self.agent.place(invite, call)
        if not call.sip.ended:
            self.calls.add(call)
        try:
            await self._await_answer(call)
        except CallError as error:
            raise CallError(f"{local} cannot call {peer}: {error}", error.response) from None
        return call

    async def _await_answer(self, call: LabCall) -> None:
        sip = call.sip
        try:
            await sip.until(lambda: sip.confirmed or call.queued, "answer")
            await sip.until(lambda: sip.confirmed, "answer", self.queue_time + self.agent.patience)
        except CallError as error:
            sip.abandon(SipError(408, str(error)))
            raise

    def in_background(self, procedure: Coroutine[Any, Any, object], call_id: str) -> None:
        """Run a procedure that nobody awaits, so that its failure goes to the log."""

        async def run() -> None:
            try:
                await procedure
            except CallError as error:
                self.report("gave-up", f"gave up: {error}", level="warning", call_id=call_id)

        Deferred.fromCoroutine(run())


def _asking_for(priority: str | None) -> Headers:
    return () if priority is None else (("Resource-Priority", str(Priority.parse(priority))),)
