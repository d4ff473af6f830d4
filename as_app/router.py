"""Admits each request, and hands it to the relay that suits it."""

from __future__ import annotations

from as_app.asking import Asker
from as_app.decisions import Decisions, clean
from as_app.describe import content_of, is_emergency_session, new_call
from as_app.legs import Leg, Legs
from as_app.registrations import Registrations
from as_app.relays import LEG_PARAM, Bye, Context, Plain, Refresh, Setup
from as_app.settings import AsSettings
from as_app.third_party import read_notice
from ims_stack.runtime import Runtime
from ims_stack.sip.errors import SipError
from ims_stack.sip.flow import Flow
from ims_stack.sip.message import Request
from ims_stack.sip.proxy import Proxy
from ims_stack.sip.server_transaction import ServerTransaction
from ims_stack.sip.stack import SipStack
from ims_stack.sip.uri import Uri, parse_uri
from ims_stack.trust import SourceList


class Router:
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
