"""A stateful, record-routing proxy (RFC 3261 section 16). Where a request goes is the node's decision."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable
from typing import Final, NamedTuple

from mypy_extensions import mypyc_attr

from ims_stack.sip.client_transaction import ClientTransaction, ignore
from ims_stack.sip.contacts import contacts_of
from ims_stack.sip.errors import PHRASES, SipError, excerpt
from ims_stack.sip.fields import uri_in
from ims_stack.sip.flow import Flow
from ims_stack.sip.grammar import number
from ims_stack.sip.message import Request, Response
from ims_stack.sip.outgoing import Outgoing, Target
from ims_stack.sip.server_transaction import ServerTransaction
from ims_stack.sip.stack import SipStack
from ims_stack.sip.uri import Uri, parse_uri
from ims_stack.timers import Timer

DIALOG_METHODS: Final = ("INVITE", "SUBSCRIBE", "REFER", "NOTIFY")
"""Requests that can begin a dialog, and so are worth a Record-Route (RFC 6665 4.3 for NOTIFY)."""

_SCHEMES: Final = ("sip", "sips", "tel", "urn")
_USUAL_HOPS: Final = {f"Max-Forwards: {hops + 1}": f"Max-Forwards: {hops}" for hops in range(70)}
_HELPS_A_RETRY: Final = (401, 407, 415, 420, 484)  # 16.7, step 6


class Proxy:
    def __init__(self, stack: SipStack) -> None:
        self.stack = stack
        self.ringing: set[Branch] = set()
        """The INVITE branches on which Timer C runs."""

    def stop(self) -> None:
        for branch in list(self.ringing):
            branch.stop_timer_c()

    def admit(self, request: Request, extensions: Collection[str] = ()) -> Uri | None:
        """Validate a request (16.3), count the hop, and take off the Route that names us (16.4).

        Returns that Route's URI, if there was one. Raises SipError.
        """
        uri = parse_uri(request.uri)
        if uri.scheme not in _SCHEMES:
            raise SipError(416, f"the scheme {excerpt(uri.scheme)} is not one of {', '.join(_SCHEMES)}")
        _count_hop(request)
        if request.has("proxy-require"):
            unknown = ", ".join(tag for tag in request.items("proxy-require") if tag.lower() not in extensions)
            if unknown:
                raise SipError(420, f"this proxy does not offer {excerpt(unknown)}", (("Unsupported", unknown),))
        if request.method == "REGISTER":
            contacts_of(request)  # Two readers may take an ambiguous Contact for two bindings (RFC 4475 3.1.2.13).
        if "lr" in uri.params and self.stack.transports.is_ours(uri) and (routes := request.items("route")):
            request.uri = uri_in(routes[-1]).text  # A strict router has moved our Record-Route into the Request-URI.
            request.drop_last("route")
            ours: Uri | None = uri
        else:
            ours = self._take_route(request)
        if ours is not None and "r2" in ours.params:
            self._take_route(request)
        return ours

    def forward_ack(self, ack: Request, target: Target = None) -> None:
        """An ACK for a 2xx has no transaction."""
        self.stack.send(ack, ignore, target)

    def _take_route(self, request: Request) -> Uri | None:
        route = request.first("route")
        if route is None:
            return None
        uri = uri_in(route)
        if not self.stack.transports.is_ours(uri):
            return None
        request.drop_first("route")
        return uri


def _count_hop(request: Request) -> None:
    onward = _USUAL_HOPS.get(request.line("max-forwards") or "")
    if onward is not None:
        request.lines[request.layout.first["max-forwards"]] = onward
        return
    value = request.get("max-forwards")
    hops = 71 if value is None else number(value)
    if hops is None or hops > 255:
        raise SipError(400, f"the Max-Forwards {excerpt(value or '')} is not a number from 0 to 255")
    if hops == 0:
        raise SipError(483, "Max-Forwards has reached 0")
    request.set("Max-Forwards", str(hops - 1))


def record_route(request: Request, came_by: Flow, leaves_by: Flow) -> None:
    """Stay in the dialog. Between two listeners that takes two entries (RFC 5658), marked as Kamailio marks them."""
    if request.uri[:5].lower() == "sips:":  # 16.6, step 4
        both = dict.fromkeys((came_by.listener, leaves_by.listener))
        for each in both:
            uri = f"sips:{each.advertised}" if each.transport == "tls" else each.uri()
            request.push("Record-Route", f"<{uri};lr{';r2=on' if len(both) > 1 else ''}>")
    elif came_by.listener is leaves_by.listener:
        request.push("Record-Route", came_by.listener.route)
    else:
        request.push("Record-Route", f"<{came_by.listener.uri()};lr;r2=on>")
        request.push("Record-Route", f"<{leaves_by.listener.uri()};lr;r2=on>")


class Fork(NamedTuple):
    request: Request
    target: Target = None


@mypyc_attr(allow_interpreted_subclasses=True)
class Relay:
    """One request being proxied: its branches, and the choice of the responses that go back (16.7).

    Override `on_response` to edit or hold a response, and `prepare` to edit the request for its flow.
    """

    __slots__ = (
        "_accepted",
        "_caller_cancelled",
        "_pending",
        "_record_route",
        "_refusals",
        "proxy",
        "transaction",
        "winner",
    )

    def __init__(self, proxy: Proxy, transaction: ServerTransaction, *, record_route: bool = False) -> None:
        self.proxy = proxy
        self.transaction = transaction
        self._record_route = record_route
        self._pending: list[Branch] = []
        self._refusals: list[tuple[Response, Flow | None]] = []
        self._accepted = False
        self.winner: ClientTransaction | None = None
        """The transaction that has brought the first 2xx to an INVITE."""
        self._caller_cancelled = False

    def forward(self, target: Target = None) -> None:
        """Send the transaction's request on, as it now stands."""
        self.fork([(self.transaction.request.copy(), target)])

    def fork(self, forks: Iterable[tuple[Request, Target]]) -> None:
        """Send copies of the request, in parallel."""
        if self.transaction.answered:
            return
        if self._caller_cancelled:  # 16.10: no new branch, so that trying targets in turn ends here
            if not self._pending:
                self.transaction.reply(487)
            return
        branches = []
        for request, target in forks:
            branch = Branch(self, request, self.prepare)
            self._pending.append(branch)
            branches.append((branch, target))
        if not self._pending:
            self.transaction.refuse(SipError(480, "there is no target to send the request to"))  # 16.5
        elif self.transaction.request.method == "INVITE":
            self.transaction.on_cancel = self._cancelled
        for branch, target in branches:
            branch.start(target)

    def prepare(self, request: Request, flow: Flow) -> None:
        if self._record_route:
            record_route(request, self.transaction.source, flow)

    def on_response(self, response: Response, source: Flow | None) -> None:
        """Takes each response that is due upstream: 101 to 199, every 2xx to an INVITE, or the best final one.

        `source` is None for one that stands for a time-out or a transport error.
        """
        self.transaction.respond(response)

    def cancel_branches(self, reasons: list[str]) -> None:
        for branch in self._pending[:]:
            branch.cancel(reasons)

    def branch_responded(self, branch: Branch, response: Response, source: Flow | None) -> None:
        status = response.status
        if not response.has("via"):  # 16.7, step 3: it was meant for us
            if status < 200 or branch not in self._pending:
                return
            response = self.transaction.request.refusal(SipError(502, f"the {status} from {source} had lost its Via"))
            status, source = 502, None
        if self.transaction.flow.reliable and not response.has("content-length"):
            response.add("Content-Length", str(len(response.body)))  # A datagram may do without.
        if status < 200:
            if status > 100 and not self._accepted:
                self.on_response(response, source)
            return
        if branch in self._pending:
            self._pending.remove(branch)
        if status < 300:
            first, self._accepted = not self._accepted, True
            if first and response.method == "INVITE":
                self.winner = branch.transaction
            if self._pending:
                self.cancel_branches(['SIP;cause=200;text="Call completed elsewhere"'])
            if first or response.method == "INVITE":
                self.on_response(response, source)
        elif not self._accepted:
            self._refusals.append((response, source))
            if not self._pending:
                self.on_response(*self._best_refusal())
            elif status >= 600:
                self.cancel_branches([f"SIP;cause={status}"])

    def _cancelled(self, cancel: Request) -> None:
        self._caller_cancelled = True
        self.cancel_branches(cancel.get_all("reason"))  # RFC 3326 section 2

    def _best_refusal(self) -> tuple[Response, Flow | None]:
        refusals, self._refusals = self._refusals, []
        best, source = min(refusals, key=lambda pair: _preference(pair[0].status))
        if best.status == 503:  # Passed on, it would say that this proxy is the one out of service.
            best.status = 500
            if best.reason == PHRASES[503]:
                best.reason = "Next Hop Unavailable"
        elif best.status in (401, 407):  # step 7
            for other, _ in refusals:
                if other is not best and other.status in (401, 407):
                    for name in ("WWW-Authenticate", "Proxy-Authenticate"):
                        best.add_all(name, other.get_all(name.lower()))
        return best, source


def _preference(status: int) -> tuple[int, bool, bool]:
    return 0 if status >= 600 else status // 100, status not in _HELPS_A_RETRY, status in (408, 487, 503)


class Branch(Outgoing):
    """One copy of a relayed request, with Timer C if it is an INVITE (16.6, step 11)."""

    __slots__ = ("_heard_at", "_relay", "_timer_c")

    def __init__(self, relay: Relay, request: Request, prepare: Callable[[Request, Flow], None]) -> None:
        stack = relay.proxy.stack
        super().__init__(stack, request, ignore, prepare)
        self._relay = relay
        self._timer_c: Timer | None = None
        self._heard_at = 0.0
        if request.method == "INVITE":
            self._timer_c = stack.timers.after(stack.settings.timer_c, self._check_timer_c)
            relay.proxy.ringing.add(self)

    def stop_timer_c(self) -> None:
        if self._timer_c is not None:
            self._timer_c.cancel()
            self._timer_c = None
            self._relay.proxy.ringing.discard(self)

    def deliver(self, response: Response, source: Flow | None) -> None:
        if response.status >= 200:
            self.stop_timer_c()
        elif response.status > 100:
            self._heard_at = self._stack.timers.now()
        try:
            self._relay.branch_responded(self, response, source)
        except Exception as error:
            if response.status >= 200:  # No other may come, and the caller's transaction would stay for ever.
                known = isinstance(error, SipError)
                cause = f"the {response.status} was unusable: {error}" if known else "an internal error; see the log"
                self._relay.transaction.refuse(SipError(502 if known else 500, cause))
            raise

    def _check_timer_c(self) -> None:
        stack = self._stack
        left = self._heard_at + stack.settings.timer_c - stack.timers.now()
        if left > 0:
            self._timer_c = stack.timers.after(left, self._check_timer_c)
        else:
            self.stop_timer_c()
            self.cancel(['SIP;cause=408;text="No final response in time"'])  # 16.8
