"""The application server: a record-routing proxy on ISC that decides on sharing and priority."""

from __future__ import annotations

from collections.abc import Iterator

from twisted.internet.defer import Deferred, succeed

from as_app.asking import Asker
from as_app.decisions import Decisions, clean
from as_app.describe import content_of, is_emergency_session, new_call
from as_app.legs import Leg, Legs
from as_app.policy import Policy
from as_app.registrations import Registrations
from as_app.relays import LEG_PARAM, Bye, Context, Plain, Refresh, Setup
from as_app.settings import AsSettings
from as_app.stored import StoredRegistrations
from as_app.third_party import read_notice
from ims_stack.address import Address
from ims_stack.runtime import Runtime
from ims_stack.sip.errors import SipError
from ims_stack.sip.flow import Flow
from ims_stack.sip.message import Request
from ims_stack.sip.proxy import Proxy
from ims_stack.sip.server_transaction import ServerTransaction
from ims_stack.sip.settings import parse_sip_uri
from ims_stack.sip.stack import SipStack
from ims_stack.sip.uri import Uri, parse_uri
from ims_stack.trust import SourceList


class ApplicationServer:
    """`policy` takes the place of the function that the settings name."""

    def __init__(self, settings: AsSettings, runtime: Runtime, policy: Policy | None = None) -> None:
        report = runtime.reporter("as")
        self._registrations = Registrations(settings.max_registrations, runtime.timers, report)
        self._legs = Legs(settings.max_dialogs, settings.max_idle, runtime.timers, report)
        self._asker = Asker(settings.policy, policy, runtime.timers, report)
        self._router = _Router(settings, runtime, self._registrations, self._legs, self._asker)
        self._stack = self._router.stack
        url = settings.store
        self._store = None if url is None else StoredRegistrations(url, self._registrations, runtime, report).store

    @property
    def address(self) -> Address:
        """Where the first listener is bound, once started."""
        return self._stack.transports.listeners[0].bound

    def registrations(self) -> Iterator[tuple[str, str, bool]]:
        """Each user and contact, and whether its calls can share."""
        return ((each.identities[0], each.key.address, each.obstacle is None) for each in self._registrations)

    def health(self) -> list[str]:
        """What keeps this node from its work."""
        return [] if self._store is None else self._store.health()

    def start(self) -> None:
        """Load the policy function and open the listeners, or raise StartupError."""
        self._asker.start()
        self._stack.start()
        if self._store is not None:
            self._store.start(self.address)

    def stop(self) -> Deferred[None]:
        stored = succeed(None) if self._store is None else self._store.stop()
        self._asker.stop()
        self._router.proxy.stop()
        self._registrations.clear()
        for leg in self._legs:
            self._legs.remove(leg)
        return self._stack.stop().addCallback(lambda _: stored)

    def tables(self) -> dict[str, int]:
        sizes = {"registrations": len(self._registrations), "dialogs": len(self._legs)}
        sizes |= {} if self._store is None else self._store.tables()
        return sizes | {"policy_waits": len(self._asker.waiting)} | self._stack.tables()

    def withdraw(
        self, *, call_id: str | None = None, user: str | None = None, reason: str = "the application withdrew it"
    ) -> int:
        """End sharing for a call, for a user's present calls, or for that user's leg of that call.

        A proxy sends no request of its own, so this takes effect at each call's next INVITE or UPDATE, and then
        lasts until the call ends. Returns the number of legs found. Call it on the reactor's thread.
        """
        if call_id is None and user is None:
            raise ValueError("name a call_id, a user or both")
        identity = None if user is None else _identity(user)
        legs = [leg for leg in self._legs if call_id in (None, leg.call.call_id) and identity in (None, leg.call.user)]
        for leg in legs:
            leg.withdrawn = reason or "the application withdrew it"
        return len(legs)


def _identity(user: str) -> str:
    return (parse_uri(user) if user.startswith("tel:") else parse_sip_uri(user)).aor


class _Router:
    """Hands each request to the relay that suits it."""

    def __init__(
        self, settings: AsSettings, runtime: Runtime, registrations: Registrations, legs: Legs, asker: Asker
    ) -> None:
        report = runtime.reporter("as")
        self.stack = SipStack(settings.listen, settings.sip, runtime, report, self)
        self.proxy = Proxy(self.stack)
        self._context = Context(self.proxy, legs, Decisions(settings, registrations, asker, report))
        self._registrations = registrations
        self._trusted = SourceList(settings.trusted) if settings.trusted else None

    def on_request(self, transaction: ServerTransaction) -> None:
        request = transaction.request
        route = self._admit(request, transaction.source)
        if request.method == "REGISTER":
            self._registrations.apply(read_notice(request), request.call_id)
            transaction.reply(200, headers=[("Expires", value) for value in request.get_all("expires")])
        elif not self._ends_here(request):
            self._relay_for(transaction, route).begin()
        elif request.method == "OPTIONS":
            transaction.reply(200)
        else:
            raise SipError(404, "this AS answers no calls: add a Route, or a Request-URI, that names the next hop")

    def on_ack(self, ack: Request, source: Flow) -> None:
        self._admit(ack, source)
        if self._ends_here(ack):
            raise SipError(404, "the ACK names no hop beyond this AS")
        clean(ack)
        self.proxy.forward_ack(ack)

    def _admit(self, request: Request, source: Flow) -> Uri | None:
        from_us = any(listener.bound == (source.host, source.port) for listener in self.stack.transports.listeners)
        if self._trusted is not None and not from_us and not self._trusted.includes(source.host, source.port):
            raise SipError(403, "the source is not in as.trusted")
        route = self.proxy.admit(request)
        if from_us and route is None:
            raise SipError(482, "the next hop's name leads back to this AS: name the AS by its address in Route")
        return route

    def _ends_here(self, request: Request) -> bool:
        return not request.has("route") and self.stack.transports.is_ours(parse_uri(request.uri))

    def _relay_for(self, transaction: ServerTransaction, route: Uri | None) -> Plain:
        request, context = transaction.request, self._context
        if request.to_tag:
            leg = context.legs.find(request, route.params.get(LEG_PARAM) if route else None)
            if leg is not None and request.method == "BYE":
                return Bye(context, transaction, leg)
            dialog = leg.dialogs.get(leg.callee_tag(request)) if leg else None
            if leg is not None and dialog is not None and request.method in ("INVITE", "UPDATE"):
                return Refresh(context, transaction, leg, dialog)
        elif request.method == "INVITE":
            content = content_of(request, established=False)
            call = new_call(request, route, self._registrations, content.info)
            return Setup(context, transaction, Leg(call, request.from_tag, is_emergency_session(request)), content)
        return Plain(context, transaction)
