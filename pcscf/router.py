"""Who a request is from, whether it may pass, and where it goes."""

from __future__ import annotations

from typing import Final

from ims_stack.address import ip_of
from ims_stack.events import Reporter
from ims_stack.runtime import Runtime
from ims_stack.service import ServiceInfo
from ims_stack.sip.errors import SipError
from ims_stack.sip.fields import Via, parse_via, uri_in
from ims_stack.sip.flow import Destination, Flow
from ims_stack.sip.locator import port_of, transport_of
from ims_stack.sip.message import Request
from ims_stack.sip.server_transaction import ServerTransaction
from ims_stack.sip.sharing import Signal
from ims_stack.sip.stack import SipStack
from ims_stack.sip.uri import Uri, parse_uri
from pcscf import screening
from pcscf.bindings import Binding
from pcscf.call import Call
from pcscf.context import Context
from pcscf.crossing import Crossing
from pcscf.dialog import Dialog
from pcscf.overload import EMERGENCY_METHODS, Overload
from pcscf.policy import PolicyClient
from pcscf.registration import Registration
from pcscf.settings import PcscfSettings
from pcscf.subscription import Subscription

_ONLY_IN_DIALOG: Final = ("BYE", "PRACK", "UPDATE")  # with no To tag, in the dialog of an RFC 2543 callee


class Router:
    def __init__(
        self, settings: PcscfSettings, runtime: Runtime, policy: PolicyClient | None, report: Reporter
    ) -> None:
        self.context = Context(settings, SipStack(settings.listen, settings.sip, runtime, report, self), policy, report)
        self.overload: Overload = Overload(self.context)
        self.context.stack.gate = self.overload.admits

    def on_request(self, transaction: ServerTransaction) -> None:
        if self.context.keeper is not None and self.context.keeper.lookups.holds_request(transaction, self.on_request):
            return
        context, request, source = self.context, transaction.request, transaction.source
        from_ue = not context.core.includes(source)
        if from_ue:
            if transaction.via.host != source.host and ip_of(transaction.via.host):
                transaction.flow = source  # Behind NAT only the source port leads back, with or without rport.
            screening.settle_sec_agree(request, context.settings.strip_sec_agree)
        our_route = context.proxy.admit(request)
        signal = self._screen(request, source, from_ue)
        if request.method == "REGISTER":
            if not from_ue:
                raise SipError(403, f"{source} counts as the core, so it cannot register: give the UE another address")
            Registration(context, transaction).start()
        elif request.to_tag or request.method in _ONLY_IN_DIALOG:
            dialog = self._dialog_of(request, source, transaction.via, from_ue)
            dialog.usage.on_request(dialog, transaction, from_ue, signal)
        elif request.method == "OPTIONS" and self._is_for_us(request):
            transaction.reply(200)
        elif from_ue:
            self._originate(transaction)
        else:
            self._terminate(transaction, our_route, signal)

    def on_ack(self, ack: Request, source: Flow) -> None:
        if self.context.keeper is not None and self.context.keeper.lookups.holds_ack(ack, source, self.on_ack):
            return
        from_ue = not self.context.core.includes(source)
        if from_ue:
            screening.settle_sec_agree(ack, strip=True)
        self.context.proxy.admit(ack)
        signal = self._screen(ack, source, from_ue)
        dialog = self._dialog_of(ack, source, parse_via(ack.first("via") or ""), from_ue)
        dialog.usage.on_ack(dialog, ack, from_ue, signal)

    def _screen(self, request: Request, source: Flow, from_ue: bool) -> Signal | None:
        if from_ue:
            screening.from_ue(request)
            return None
        self.context.core.disown_priority(request, source)
        return screening.to_ue(request)

    def _is_for_us(self, request: Request) -> bool:
        uri = parse_uri(request.uri)
        return not request.has("route") and not uri.user and self.context.stack.transports.is_ours(uri)

    def _originate(self, transaction: ServerTransaction) -> None:
        settings, request = self.context.settings, transaction.request
        emergency = parse_uri(request.uri).emergency_service if request.method in EMERGENCY_METHODS else None
        binding = self.context.bindings.sender_of(request, transaction.source, transaction.via)
        if binding is None:
            if not (emergency or settings.allow_unregistered):
                raise _not_registered(transaction.source)
            binding = Binding("", "", transaction.flow, transaction.via)
        identities = screening.identities_for(binding, request.items("p-preferred-identity"))
        screening.assert_identities(request, identities)
        screening.add_network_headers(request, settings.visited_network)
        screening.restore(request, "Route", list(binding.service_route))  # whatever route the UE asked for
        user = identities[0] if identities else uri_in(request.get("from") or "").text
        crossing = self._begin(transaction, binding, user, None, emergency)
        if request.method == "INVITE":
            crossing.caller = binding
        crossing.to_next_hop = not binding.service_route
        crossing.forward(settings.next_hop if crossing.to_next_hop else None)

    def _terminate(self, transaction: ServerTransaction, our_route: Uri | None, signal: Signal | None) -> None:
        request = transaction.request
        uri = parse_uri(request.uri)
        binding = self.context.bindings.receiver_of(uri, our_route.user if our_route else "")
        if binding is None:
            binding = Binding("", "", self._flow_to_unregistered(uri), None)
        called = request.get("p-called-party-id") or request.get("to") or ""
        identities = screening.identities_for(binding, [called])
        user = identities[0] if identities else uri_in(request.get("to") or "").text
        crossing = self._begin(transaction, binding, user, signal, None)
        crossing.callee = identities
        crossing.forward(binding.flow)

    def _flow_to_unregistered(self, uri: Uri) -> Flow:
        transports = self.context.stack.transports
        if not self.context.settings.allow_unregistered or not ip_of(uri.host) or transports.is_ours(uri):
            raise SipError(480, f"no UE is registered here with the contact {uri}")
        return transports.flow_to(Destination(transport_of(uri), uri.host, port_of(uri)))

    def _begin(
        self, transaction: ServerTransaction, binding: Binding, user: str, signal: Signal | None, emergency: str | None
    ) -> Crossing:
        """The relay for a request outside any dialog, with the state that it begins."""
        context, request, from_ue = self.context, transaction.request, signal is None
        if request.method == "INVITE":
            address = context.address_of(binding)
            leg = ServiceInfo(address, subscriber=user, service_urn=emergency, charging_id=request.call_id)
            return Call(context, binding, from_ue, leg).begin(transaction, signal)
        if request.method in ("SUBSCRIBE", "REFER"):
            return Subscription(context, binding, request, from_ue).begin(transaction)
        return Crossing(context, transaction, from_ue)

    def _dialog_of(self, request: Request, source: Flow, via: Via, from_ue: bool) -> Dialog:
        """The request's dialog, with a UE's request held to its route set and target. Raises SipError."""
        context = self.context
        dialogs = context.dialogs
        dialog = dialogs.of_ue_request(request, source, via) if from_ue else dialogs.of_core_request(request)
        if dialog is None and request.method == "NOTIFY":
            waiting = dialogs.awaiting_notify.get((request.call_id, request.to_tag, not from_ue))
            if isinstance(waiting, Subscription) and (not from_ue or waiting.binding.sent(source, via)):
                dialog = waiting.dialog_for(request, [])
        if dialog is None:
            if (
                from_ue
                and not context.settings.allow_unregistered
                and not context.bindings.sender_of(request, source, via)
            ):
                raise _not_registered(source)
            raise SipError(481, "no dialog has this Call-ID and these tags")
        sender, receiver = dialog.ends(from_ue)
        if from_ue:
            _hold_to_route(request, receiver.routes)
            request.uri = receiver.target or request.uri
            request.remove("p-preferred-identity")
        sender.cseq = max(sender.cseq, request.cseq)
        return dialog


def _hold_to_route(request: Request, routes: tuple[str, ...]) -> None:
    asked = request.items("route")
    if not asked:  # as from a script that keeps no route set
        request.add_all("Route", routes)
    elif tuple(asked) != routes and _places(asked) != _places(routes):
        raise SipError(403, f"the Route is not the dialog's route set, which is {', '.join(routes) or 'empty'}")


def _places(routes: list[str] | tuple[str, ...]) -> list[tuple[str, dict[str, str]]]:
    """UEs respell what they parse, so compare by meaning."""
    return [
        (uri.contact_key, {k: v.lower() for k, v in uri.params.items() if k != "lr"}) for uri in map(uri_in, routes)
    ]


def _not_registered(source: Flow) -> SipError:
    return SipError(
        403,
        f"{source} is not registered. Register from that address and port, or set pcscf.allow_unregistered; "
        "if it is a node of the core, add it to pcscf.trusted",
    )
