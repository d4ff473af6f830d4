"""The transaction layer: matches what arrives to a transaction, and hands new requests to the node."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from typing import Protocol

from mypy_extensions import mypyc_attr
from twisted.internet.defer import Deferred

from ims_stack.events import Reporter
from ims_stack.runtime import Runtime
from ims_stack.sip import stun
from ims_stack.sip.client_transaction import ClientTransaction, OnResponse, ignore
from ims_stack.sip.errors import Headers, SipError
from ims_stack.sip.fields import Via, parse_via
from ims_stack.sip.finished import Finished
from ims_stack.sip.flow import Destination, Flow
from ims_stack.sip.grammar import split_list, without_params
from ims_stack.sip.message import Request, Response
from ims_stack.sip.outgoing import Outgoing, Prepare, Target
from ims_stack.sip.parser import ParseError, ParseLimits, parse
from ims_stack.sip.server_transaction import InviteServer, NonInviteServer, ServerTransaction
from ims_stack.sip.settings import Listen, SipSettings
from ims_stack.sip.tokens import MAGIC_COOKIE, new_token
from ims_stack.sip.transport import Transports

log = logging.getLogger(__name__)


class TransactionUser(Protocol):
    def on_request(self, transaction: ServerTransaction) -> None:
        """A new request other than ACK and CANCEL. A SipError raised here becomes its response."""

    def on_ack(self, ack: Request, source: Flow) -> None:
        """An ACK for a 2xx, repeats included. A SipError raised here drops it."""


@mypyc_attr(allow_interpreted_subclasses=True)
class SipStack:
    def __init__(
        self, listen: Sequence[Listen], settings: SipSettings, runtime: Runtime, report: Reporter, user: TransactionUser
    ) -> None:
        self.settings = settings
        self.t1, self.t2, self.t4 = settings.t1, settings.t2, settings.t4
        self.timers = runtime.timers
        self.report = report
        self.transports = Transports(listen, settings, runtime, report, self.receive, self._refuse_head)
        self.clients: dict[tuple[str, str], ClientTransaction] = {}
        self.servers: dict[str, ServerTransaction] = {}
        self.finished = Finished(runtime.timers, 64 * settings.t1)
        self._limits = ParseLimits(settings.max_message_size, settings.max_headers)
        self._user = user
        # The same for each repeat of a request that is refused without state, and how we know its ACK (8.2.7).
        self._stateless_tag = new_token()
        self._turned_away: bytes = b""
        """Once a request has been turned away: what marks the ACK of such a one."""
        self.gate: Callable[[Request, Via, Flow, str], bool] | None = None
        """Says whether a new request outside any dialog, with this key, may have a transaction."""
        self.shortcut: Callable[[bytes, Flow], bool] | None = None
        """Set under overload: sees each INVITE to a SIP URI unparsed, and says whether it has dealt with it."""

    def start(self) -> None:
        self.transports.start()

    def stop(self) -> Deferred[None]:
        for client in list(self.clients.values()):
            client.terminate()
        for server in list(self.servers.values()):
            server.terminate()
        self.finished.clear()
        return self.transports.stop()

    def tables(self) -> dict[str, int]:
        servers = len(self.servers) + len(self.finished)
        return {"client_transactions": len(self.clients), "server_transactions": servers} | self.transports.tables()

    def send(
        self, request: Request, on_response: OnResponse = ignore, target: Target = None, prepare: Prepare | None = None
    ) -> Outgoing:
        """Send a request, which is ours to change from here on. A failure may reach `on_response` at once."""
        outgoing = Outgoing(self, request, on_response, prepare)
        outgoing.start(target)
        return outgoing

    def receive(self, data: bytes, source: Flow) -> None:
        try:
            self._receive(data, source)
        except Exception:
            log.exception("a message from %s could not be handled", source)

    def report_refusal(self, request: Request, source: Flow, error: SipError) -> None:
        text = f"refused {request.method[:20]} from {source} with {error.status}: {error.cause}"
        self.report("refused", text, level="warning", call_id=request.call_id, status=error.status)

    def turn_away(self, request: Request, via: Via, source: Flow, headers: Headers, to_source: bool) -> None:
        """Answer 503 with no state and no log line."""
        flow = source if to_source else _way_back(via, source)
        flow.send(request.reply(503, "", headers, to_tag=self.turning_tag()).to_bytes())

    def turning_tag(self) -> str:
        """The To tag for a request that is turned away, by which its ACK is dropped unread."""
        self._turned_away = self._turned_away or self._stateless_tag.encode()
        return self._stateless_tag

    def knows(self, key: str) -> bool:
        return key in self.servers or self.finished.has(key)

    def _receive(self, data: bytes, source: Flow) -> None:
        if self._turned_away and data.startswith(b"ACK ") and self._turned_away in data:
            return
        if self.shortcut is not None and data.startswith(b"INVITE sip:") and self.shortcut(data, source):
            return
        try:
            message = parse(data, self._limits)
        except ParseError as unreadable:
            if stun.is_stun(data) and not source.reliable:
                if answer := stun.answer(data, source.host, source.port):
                    source.send(answer)
            elif data.strip(b"\r\n\0 "):  # otherwise a keep-alive
                self._refuse_statelessly(unreadable.request, source, unreadable)
            return
        try:
            via = message.first("via") or ""
            if isinstance(message, Request):
                self._receive_request(message, parse_via(via), source)
                return
            # Our own Via mostly comes back with its branch where we put it, and then needs no reading.
            transaction = self.clients.get((via.partition(";branch=")[2].partition(";")[0], message.method))
            transaction = transaction or self.clients.get((parse_via(via).branch, message.method))
            if transaction is not None:  # Strays are dropped: RFC 6026 7.3.
                transaction.receive(message, source)
        except SipError as error:
            self._refuse_statelessly(message if isinstance(message, Request) else None, source, error)

    def _receive_request(self, request: Request, via: Via, source: Flow) -> None:
        method = request.method
        if source.reliable:
            source.heard(via.host, via.port)
        key = _key(request, via, source, "INVITE" if method == "ACK" else method)
        known = self.servers.get(key)
        if known is not None:
            if method == "ACK":
                known.acknowledged()
            else:
                known.repeated()
            return
        remains = None if method == "ACK" else self.finished.remains(key)
        if remains is not None:
            flow, response = (source, remains) if isinstance(remains, bytes) else remains
            if response:
                flow.send(response)
            return
        if via.rport or via.host != source.host:
            _note_source(request, via, source)
        if method == "ACK":
            if request.to_tag != self._stateless_tag:
                self._user.on_ack(request, source)
            return
        begins = method == "REGISTER" or not (request.to_tag or method == "CANCEL")
        if begins and self.gate is not None and not self.gate(request, via, source, key):
            return
        if len(self.servers) + len(self.finished) >= self.settings.max_transactions:
            cause = f"the limit of {self.settings.max_transactions} transactions is reached"
            raise SipError(503, cause, (("Retry-After", "5"),))
        machine = InviteServer if method == "INVITE" else NonInviteServer
        transaction = self.servers[key] = machine(self, key, request, via, source, _way_back(via, source))
        try:
            if method == "CANCEL":
                self._cancel(transaction)
            else:
                self._user.on_request(transaction)
        except SipError as error:
            transaction.refuse(error)
        except Exception:
            transaction.refuse(SipError(500, "an internal error; see the log"))
            raise
        if isinstance(transaction, InviteServer):
            transaction.trying()

    def _cancel(self, transaction: ServerTransaction) -> None:
        """RFC 3261 9.2 and 16.10. We relay no INVITE without state, so an unmatched CANCEL ends here."""
        key = _key(transaction.request, transaction.via, transaction.source, "INVITE")
        if self.finished.has(key):
            transaction.reply(200)
            return
        invite = self.servers.get(key)
        if invite is None:
            raise SipError(481, "the CANCEL matches no INVITE: it must repeat the INVITE's Via branch")
        transaction.respond(transaction.request.reply(200, to_tag=invite.own_tag))
        if invite.on_cancel is not None:
            invite.on_cancel(transaction.request)
        else:
            invite.reply(487)

    def _refuse_head(self, head: bytes, source: Flow, error: SipError) -> None:
        try:
            message: Request | Response | None = parse(head, self._limits)
        except ParseError as unreadable:
            message = unreadable.request
        self._refuse_statelessly(message if isinstance(message, Request) else None, source, error)

    def _refuse_statelessly(self, request: Request | None, source: Flow, error: SipError) -> None:
        if request is None or request.method == "ACK" or not request.has("via"):
            call_id = "" if request is None else request.call_id
            self.report("dropped", f"dropped a message from {source}: {error.cause}", level="warning", call_id=call_id)
            return
        self.report_refusal(request, source, error)
        try:
            via = parse_via(request.first("via") or "")
            flow = _way_back(via, source)
            if via.rport or via.host != source.host:
                _note_source(request, via, source)
        except SipError:
            flow = source
        flow.send(request.refusal(error, to_tag=self._stateless_tag).to_bytes())


def _key(request: Request, via: Via, source: Flow, method: str) -> str:
    """RFC 3261 17.2.3, and the source's address, so that no host can cancel or shadow another's request."""
    branch = via.branch
    if not branch.startswith(MAGIC_COOKIE) or branch == MAGIC_COOKIE:  # an RFC 2543 peer
        branch = f"{branch} {request.call_id} {request.from_tag} {request.cseq} {request.uri}"
    return key_for(branch, via.host, via.port, source, method)


def key_for(branch: str, host: str, port: int | None, source: Flow, method: str) -> str:
    return f"{branch} {host} {port} {source.host} {method}"


def _way_back(via: Via, source: Flow) -> Flow:
    """RFC 3261 18.2.2 and RFC 3581. A response never goes to a host other than the request's source."""
    port = via.port or 5060
    if source.reliable or via.rport or port == source.port:
        return source
    return source.listener.flow_to(Destination("udp", source.host, port))


def _note_source(request: Request, via: Via, source: Flow) -> None:
    """RFC 3261 18.2.1 and RFC 3581 section 4."""
    at = request.layout.first["via"]
    line = request.lines[at]
    if via.rport and line.endswith(f";branch={via.branch};rport") and line.count(";") == 2 and "," not in line:
        request.lines[at] = f"{line}={source.port};received={source.host}"  # the usual spelling
        return
    items = split_list(request.value_at(at))
    if not items:
        raise SipError(400, "the first Via is empty")
    rport = f";rport={source.port}" if via.rport else ""
    items[0] = f"{without_params(items[0], 'rport', 'received')}{rport};received={source.host}"
    request.rewrite(at, items)
