"""A request on its way out: found a destination, given a Via, and moved to the next on failure (RFC 3263 4.3)."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Final

from ims_stack.sip.client_transaction import ClientTransaction, InviteClient, NonInviteClient, OnResponse
from ims_stack.sip.errors import SipError
from ims_stack.sip.fields import uri_in
from ims_stack.sip.flow import Destination, Flow
from ims_stack.sip.large import LARGE
from ims_stack.sip.message import Request, Response
from ims_stack.sip.tokens import MAGIC_COOKIE, new_token
from ims_stack.sip.uri import Uri, parse_uri

if TYPE_CHECKING:
    from ims_stack.sip.stack import SipStack

Target = Flow | Uri | None
"""A flow to use, a URI to locate, or None to follow the request's own Route or Request-URI."""
Prepare = Callable[[Request, Flow], None]
"""Adds what depends on the listener that the request leaves by, such as Record-Route, Path or Contact."""

_REST_OF_VIA: Final = len(f"Via: ;branch={MAGIC_COOKIE}{new_token()};rport\r\n")


def next_hop(request: Request) -> Uri:
    """Where a request goes by its own headers. One bound for a strict router is rewritten (RFC 3261 16.6, step 6)."""
    route = request.first("route")
    if route is None:
        return parse_uri(request.uri)
    uri = uri_in(route)
    if "lr" not in uri.params:
        request.add("Route", f"<{request.uri}>")
        request.drop_first("route")
        request.uri = uri.text
    return uri


def _ack_token(ack: Request) -> str:
    """An ACK has no transaction, yet each repeat of it must leave with the same branch (RFC 3261 16.11)."""
    return hash((ack.line("via"), ack.call_id, ack.to_tag, ack.cseq)).to_bytes(8, signed=True).hex()


class Outgoing:
    """Unless it is an ACK, the request is sure to get one final response, if need be one that we make."""

    __slots__ = (
        "_cancelled",
        "_destination",
        "_on_response",
        "_others",
        "_prepare",
        "_request",
        "_stack",
        "flow",
        "transaction",
    )

    def __init__(self, stack: SipStack, request: Request, on_response: OnResponse, prepare: Prepare | None) -> None:
        self.flow: Flow | None = None
        """The flow of the latest attempt."""
        self._stack = stack
        self._request: Request | None = request
        self._on_response = on_response
        self._prepare = prepare
        self._others: list[Destination] = []
        self.transaction: ClientTransaction | None = None
        self._cancelled = False
        self._destination: Destination | None = None

    def start(self, target: Target) -> None:
        assert self._request is not None
        if isinstance(target, Flow):
            self._send(target.current() if target.reliable else target)
            return
        try:
            uri = target or next_hop(self._request)
            if not uri.host:
                raise SipError(416, f"a {uri.scheme} URI names no host to send to")
        except SipError as error:
            self._give_up(error)
            return
        known = self._stack.transports.direct.get(uri.text)
        if known is not None:
            self._destination, flow = known
            self._send(flow)
        else:
            self._stack.transports.locate(uri, lambda found: self._located(uri, found), self._request.call_id)

    def cancel(self, reasons: list[str]) -> None:
        self._cancelled = True
        self._others = []
        if self.transaction is not None:
            self.transaction.cancel(reasons)

    def deliver(self, response: Response, source: Flow | None) -> None:
        self._on_response(response, source)

    def _located(self, uri: Uri, found: list[Destination]) -> None:
        if self._cancelled:
            self._give_up(SipError(487, "cancelled before it was sent"))
        else:
            self._stack.transports.note_direct(uri, found)
            self._others = found[::-1]
            self._try_next(SipError(503, f"{uri.host} has no address"))

    def _try_next(self, error: SipError) -> None:
        while self._others:
            try:
                self._destination = self._others.pop()
                flow = self._stack.transports.flow_to(self._destination)
            except SipError as unusable:
                error = unusable
            else:
                self._send(flow)
                return
        self._give_up(error)

    def _send(self, flow: Flow) -> None:
        assert self._request is not None
        request = self._request.copy() if self._others else self._request
        if self._prepare is not None:
            try:
                self._prepare(request, flow)
            except SipError as error:
                self._give_up(error)
                return
        large, destination = self._stack.transports.large, self._destination
        if large is None or destination is None or flow.reliable:
            self._transmit(request, flow)
        elif len(request.to_bytes()) + len(flow.listener.via) + _REST_OF_VIA > LARGE:
            # Only the Via names TCP: the dialog's later requests are routed as if this one had gone by UDP.
            large.connect(destination, lambda connection: self._after_wait(request, flow, connection))
        elif destination in large.trying:
            large.connect(destination, lambda _: self._after_wait(request, flow, None))
        else:
            self._transmit(request, flow)

    def _after_wait(self, request: Request, flow: Flow, connection: Flow | None) -> None:
        if self._cancelled:
            self._give_up(SipError(487, "cancelled before it was sent"))
            return
        if connection is not None:
            assert self._destination is not None
            self._others.append(self._destination)  # for UDP, should the connection break
            if request is self._request:
                self._request, self._prepare = request.copy(), None
        self._transmit(request, connection or flow)

    def _transmit(self, request: Request, flow: Flow) -> None:
        self.flow = flow
        branch = MAGIC_COOKIE + (_ack_token(request) if request.method == "ACK" else new_token())
        request.push("Via", f"{flow.listener.via};branch={branch};rport")
        if flow.reliable and not request.has("content-length"):
            request.add("Content-Length", str(len(request.body)))  # RFC 3261 16.6, step 9
        if request.method == "ACK":
            flow.send(request.to_bytes())
            return
        machine = InviteClient if request.method == "INVITE" else NonInviteClient
        self.transaction = machine(self._stack, request, branch, flow, self._responded)
        self.transaction.start()

    def _responded(self, response: Response, source: Flow | None) -> None:
        if self._others:
            failed = source is None or response.status == 503
            if failed and self._fail_over(broken=source is None and response.status == 503):
                return
            if response.status > 100:
                self._others = []
        if response.status < 200:
            self.deliver(response, source)
            return
        self._request = self._prepare = None
        try:
            self.deliver(response, source)
        finally:
            self.transaction = None  # It holds us, and a cycle would wait for the garbage collector.

    def _fail_over(self, broken: bool) -> bool:
        """Returns whether there was anything else to try."""
        transports, destination = self._stack.transports, self._destination
        assert destination is not None
        if transports.large is not None and self._others[-1] == destination:  # It went by TCP for its size.
            if broken:
                transports.large.without_tcp.add(destination)
            else:
                self._others.pop()
        if not self._others:
            return False
        if self._others[-1] != destination:
            transports.failed.add(destination)
        self._try_next(SipError(503, "no destination is left to try"))
        return True

    def _give_up(self, error: SipError) -> None:
        request = self._request
        assert request is not None
        self._stack.report("unreachable", f"{request.method}: {error.cause}", level="warning", call_id=request.call_id)
        if request.method != "ACK":
            self.deliver(request.refusal(error), None)
