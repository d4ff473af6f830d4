"""The lab's S-CSCF: a registrar for anybody, with no authentication, that sends each initial request by the AS."""

from __future__ import annotations

from collections.abc import Callable

from twisted.internet.defer import Deferred
from twisted.python.failure import Failure

from ims_stack.address import Address, ip_of
from ims_stack.runtime import Runtime
from ims_stack.sip.errors import SipError, excerpt
from ims_stack.sip.fields import parse_via, uri_in
from ims_stack.sip.flow import Flow
from ims_stack.sip.grammar import parse_params
from ims_stack.sip.message import Request
from ims_stack.sip.proxy import DIALOG_METHODS, Fork, Proxy, Relay
from ims_stack.sip.server_transaction import ServerTransaction
from ims_stack.sip.stack import SipStack
from ims_stack.sip.uri import Uri, parse_uri
from prioshare.lab.isc import Case, Isc
from prioshare.lab.presence import Access, Presence
from prioshare.lab.registrar import Registrar
from prioshare.lab.settings import LabSettings

TERMINATING = "term"
"""The user part of a Route to us that skips originating service, as for a request from another network."""


class Scscf:
    """It attaches and detaches UEs at `gateway`."""

    def __init__(
        self,
        settings: LabSettings,
        runtime: Runtime,
        *,
        application_server: Uri,
        group_server: Uri,
        gateway: Access,
    ) -> None:
        self._report = runtime.reporter("scscf")
        self._stack = SipStack([settings.scscf], settings.sip, runtime, self._report, self)
        self._proxy = Proxy(self._stack)
        self._isc = Isc(self._proxy, application_server, settings.as_timeout)
        self._presence = Presence(gateway, settings.gateway.emergency_apn, runtime.timers)
        self.registrar = Registrar(settings, runtime.timers, self._report, self._lapsed, self._presence.count_binding)
        self._group_server = group_server
        self._groups = {group.aor for group in settings.groups}
        self._mrfc: Uri | None = None
        self._conference_prefix = ""

    @property
    def address(self) -> Address:
        return self._stack.transports.listeners[0].bound

    def uri(self, user: str = "") -> str:
        return self._stack.transports.listeners[0].uri(user)

    def route_conferences(self, prefix: str, mrfc: Uri) -> None:
        self._conference_prefix, self._mrfc = prefix, mrfc

    def start(self) -> None:
        self._stack.start()
        self._isc.start()

    def stop(self) -> Deferred[None]:
        self._isc.stop()
        self._presence.stop()
        self.registrar.stop()
        self._proxy.stop()
        return self._stack.stop()

    def tables(self) -> dict[str, int]:
        return {"registrations": len(self.registrar), "awaiting_as": len(self._isc.waiting)} | self._stack.tables()

    def on_request(self, transaction: ServerTransaction) -> None:
        request = transaction.request
        route = self._proxy.admit(request)
        if request.method == "REGISTER":
            self._once_attached(transaction, self._register)
        elif request.to_tag:
            forks = self._vetted(self._onward(request, route), transaction.source)
            Relay(self._proxy, transaction, record_route=request.method == "NOTIFY").fork(forks)
        elif request.method == "OPTIONS" and self._is_for_us(request):
            transaction.reply(200)
        elif (done := self._isc.returned(route)) is Case.ORIGINATING:
            self._terminate(transaction)
        elif done is Case.TERMINATING or self._isc.is_server(transaction.source):
            self._deliver(transaction)  # Sent back to it, a B2BUA's own request would go round for ever.
        elif route is not None and route.user == TERMINATING:
            self._terminate(transaction)
        elif request.method == "INVITE":
            self._once_attached(transaction, self._originate)
        else:
            self._originate(transaction)

    def on_ack(self, ack: Request, source: Flow) -> None:
        for fork in self._onward(ack, self._proxy.admit(ack)):
            self._proxy.forward_ack(*fork)

    def _is_for_us(self, request: Request) -> bool:
        uri = parse_uri(request.uri)
        return not uri.user and self._stack.transports.is_ours(uri)

    def _once_attached(self, transaction: ServerTransaction, then: Callable[[ServerTransaction], None]) -> None:
        request = transaction.request
        address = _address_of(request)

        def go_on(outcome: Failure | None) -> None:
            if transaction.answered:  # cancelled meanwhile, or we have stopped
                return
            if outcome is not None:
                text = f"the {request.method} goes on, but calls will get no bearer: {outcome.getErrorMessage()}"
                self._report("not-attached", text, level="warning", call_id=request.call_id)
            try:
                then(transaction)
            except SipError as error:
                transaction.refuse(error)

        if address is None:
            then(transaction)
        else:
            user = uri_in(request.get("to") or "") if request.method == "REGISTER" else _caller(request)
            self._presence.arrive(address, _public(user), transaction).addBoth(go_on)

    def _register(self, transaction: ServerTransaction) -> None:
        request = transaction.request
        identity = uri_in(request.get("to") or "")
        user = identity.aor
        self.registrar.update(user, request, _address_of(request) or "")
        response = request.reply(200)
        left = [(each.contact, self.registrar.seconds_left(each)) for each in self.registrar.bindings(user)]
        response.add_all("Contact", [f"<{contact}>;expires={seconds}" for contact, seconds in left])
        response.add_all("Path", request.get_all("path"))
        if left:
            response.add("Service-Route", f"<{self.uri('orig')};lr>")
            response.add("P-Associated-URI", f"<{_public(identity)}>")
        if not request.has("contact"):  # A query changes nothing, so the AS is not told.
            transaction.respond(response)
            return
        expires = max((seconds for _, seconds in left), default=0)
        self._isc.register(_public(identity), expires, [request, response], lambda: transaction.respond(response))

    def _lapsed(self, user: str) -> None:
        self._isc.register(_escaped(user), 0, [], lambda: None)

    def _originate(self, transaction: ServerTransaction) -> None:
        request = transaction.request
        identity = _caller(request)
        request.remove("p-preferred-identity")
        if not request.has("p-asserted-identity"):
            request.add("P-Asserted-Identity", f"<{_public(identity)}>")
        if service := request.first("p-preferred-service"):  # RFC 6050 5.1.2
            request.set("P-Asserted-Service", service)
            request.remove("p-preferred-service")
        registered = bool(self.registrar.bindings(identity.aor))
        self._isc.serve(transaction, Case.ORIGINATING, _public(identity), registered=registered)

    def _terminate(self, transaction: ServerTransaction) -> None:
        callee = parse_uri(transaction.request.uri)
        if self._why_group_server(callee) or not self.registrar.bindings(callee.aor):
            self._deliver(transaction)
        else:
            self._isc.serve(transaction, Case.TERMINATING, _public(callee), registered=True)

    def _deliver(self, transaction: ServerTransaction) -> None:
        request = transaction.request
        request.remove("p-served-user")  # RFC 5502 7.2
        forks, where = self._locate(request)
        self._report("routed", f"{request.method} for {request.uri} goes to {where}", call_id=request.call_id)
        Relay(self._proxy, transaction, record_route=request.method in DIALOG_METHODS).fork(
            self._vetted(forks, transaction.source)
        )

    def _vetted(self, forks: list[Fork], source: Flow) -> list[Fork]:
        """The MRFC believes our Resource-Priority, so it gets none but what comes straight from the AS."""
        for request, target in forks:
            if request.has("resource-priority") and not self._isc.is_server(source):
                route = request.first("route")
                if self._is_mrfc(
                    target if isinstance(target, Uri) else uri_in(route) if route else parse_uri(request.uri)
                ):
                    request.remove("resource-priority")
                    text = f"the {request.method} goes to the MRFC with no Resource-Priority: {source} is not the AS"
                    self._report("priority-removed", text, level="warning", call_id=request.call_id)
        return forks

    def _is_mrfc(self, hop: Uri) -> bool:
        """Any host counts, since a name or another address of this machine may lead there too."""
        return self._mrfc is not None and (hop.port or 5060) == self._mrfc.port

    def _onward(self, request: Request, route: Uri | None) -> list[Fork]:
        """Within a dialog. SIPp's built-in caller keeps no route set, so its requests are located like its INVITE."""
        follows_route_set = route is not None and not route.user
        return [Fork(request.copy())] if follows_route_set else self._locate(request)[0]

    def _locate(self, request: Request) -> tuple[list[Fork], str]:
        callee = parse_uri(request.uri)
        if route := request.first("route"):
            return [Fork(request.copy())], f"its Route, {excerpt(route)}"
        if self._is_conference(callee):
            return [Fork(request.copy(), self._mrfc)], "the MRFC: it is a conference"
        if why := self._why_group_server(callee):
            return [Fork(request.copy(), self._group_server)], f"the group server: {why}"
        if callee.scheme == "urn":
            raise SipError(404, f"{excerpt(callee.text)} is no service of this lab")
        forks = []
        for binding in self.registrar.bindings(callee.aor):
            copy = request.copy()
            copy.uri = binding.contact.text
            copy.set("P-Called-Party-ID", f"<{callee}>")
            copy.add_all("Route", binding.path)
            forks.append(Fork(copy))
        if not forks:
            raise SipError(480, f"{excerpt(callee.aor)} is no longer registered")
        return forks, ", ".join(fork.request.uri for fork in forks)

    def _is_conference(self, callee: Uri) -> bool:
        named = callee.scheme in ("sip", "sips") and callee.user.startswith(self._conference_prefix)
        return self._mrfc is not None and named and not (callee.aor in self._groups or self.registrar.knows(callee.aor))

    def _why_group_server(self, callee: Uri) -> str:
        if callee.scheme == "urn":
            return "it is an emergency service" if callee.emergency_service else ""
        if callee.user.lower().startswith("group") or callee.aor in self._groups:
            return "it is a group"
        return "" if self.registrar.knows(callee.aor) else "no such user has registered"


def _address_of(request: Request) -> str | None:
    bottom = request.items("via")[-1]
    return ip_of(parse_params(bottom).get("received", "").strip("[]") or parse_via(bottom).host)


def _caller(request: Request) -> Uri:
    claimed = request.first("p-asserted-identity") or request.first("p-preferred-identity") or request.get("from")
    return uri_in(claimed or "")


def _public(identity: Uri) -> str:
    return _escaped(identity.aor)


def _escaped(aor: str) -> str:
    """An address of record has lost its escapes, and needs them again to stand in a header."""
    scheme, _, rest = aor.partition(":")
    user, at, host = rest.rpartition("@")
    safe = "".join(c if c.isascii() and (c.isalnum() or c in "-_.!~*'()&=+$,;?/") else f"%{ord(c):02X}" for c in user)
    return f"{scheme}:{safe}{at}{host}"
