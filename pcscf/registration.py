"""REGISTER: what we add on its way in, and what we learn from its 200 (TS 24.229 5.2.2)."""

from __future__ import annotations

from typing import Final

from ims_stack.sip import sharing
from ims_stack.sip.contacts import Contact, contacts_of, removes_all
from ims_stack.sip.errors import SipError
from ims_stack.sip.fields import uri_in
from ims_stack.sip.flow import Flow
from ims_stack.sip.grammar import number
from ims_stack.sip.message import Request, Response
from ims_stack.sip.priority import priorities_of
from ims_stack.sip.server_transaction import ServerTransaction
from pcscf import screening
from pcscf.bindings import Binding, flow_token
from pcscf.context import Context
from pcscf.crossing import Crossing

MAX_CONTACTS: Final = 32


class Registration(Crossing):
    def __init__(self, context: Context, transaction: ServerTransaction) -> None:
        super().__init__(context, transaction, from_ue=True)
        self.to_next_hop = True
        self._user = uri_in(transaction.request.get("to") or "")
        self._contacts = contacts_of(transaction.request)

    def start(self) -> None:
        settings, request = self.context.settings, self.transaction.request
        self._check_limits()
        request.remove("route")
        screening.add_network_headers(request, settings.visited_network)
        if self._why_not_announced() is None:
            sharing.add_indicator(request)
        self.forward(settings.next_hop)

    def prepare(self, request: Request, flow: Flow) -> None:
        super().prepare(request, flow)
        request.push("Path", f"<{flow.listener.uri(flow_token(self.transaction.flow))};lr>")
        # A registrar refuses Path unless it is listed (RFC 3327 5.3), and it is we who need it, not the UE.
        if not request.lists("supported", "path"):
            request.add("Supported", "path")

    def responded(self, response: Response, signal: sharing.Signal | None) -> None:
        if 200 <= response.status < 300:
            try:
                if signal is None:
                    raise SipError(502, "it is not from the next hop or from a source in pcscf.trusted")
                self._learn(response)
            except SipError as error:
                self.transaction.refuse(SipError(502, f"the registrar's {response.status} is unusable: {error.cause}"))
        self.transaction.respond(response)

    def _check_limits(self) -> None:
        bindings, limit = self.context.bindings, self.context.settings.max_registrations
        if len(self._contacts) > MAX_CONTACTS:
            raise SipError(403, f"a REGISTER may hold at most {MAX_CONTACTS} contacts")
        new = sum(each.expires > 0 and not bindings.get(self._user.aor, _instance(each)) for each in self._contacts)
        if new and len(bindings) + new > limit:
            raise SipError(503, f"the limit of {limit} registrations is reached", (("Retry-After", "60"),))

    def _why_not_announced(self) -> str | None:
        if not self.transaction.request.has("contact"):
            return "the REGISTER has no Contact"  # RFC 6809 4.3.3
        if self.context.policy is None:
            return "no policy core is configured"
        return None if self.context.settings.priority_sharing else "pcscf.priority_sharing is off"

    def _learn(self, ok: Response) -> None:
        context, aor = self.context, self._user.aor
        if removes_all(self.transaction.request):
            for binding in context.bindings.of_user(aor):
                unbind(context, binding, "de-registered", ok.call_id)
            return
        granted = {each.uri.contact_key: each.expires for each in contacts_of(ok)}
        for contact in self._contacts:
            if granted:
                expires = granted.get(contact.uri.contact_key, 0)
            else:  # A scripted registrar often lists no contacts at all.
                stated = number(ok.get("expires"))
                expires = contact.expires if stated is None else stated
            known = context.bindings.get(aor, _instance(contact))
            if contact.expires and expires:
                self._bind(known, contact, expires, ok)
            elif known is not None and known.contact == contact.uri.contact_key:
                unbind(context, known, "de-registered", ok.call_id)
            elif contact.expires:
                text = f"{aor} is not registered: the registrar's {ok.status} grants {contact.uri} no time"
                context.report("unregistered", text, level="warning", call_id=ok.call_id, user=aor)

    def _bind(self, known: Binding | None, contact: Contact, expires: int, ok: Response) -> None:
        context, transaction = self.context, self.transaction
        identities = [uri_in(item) for item in ok.items("p-associated-uri")] or [self._user]
        service_route = tuple(ok.items("service-route"))
        for route in service_route:
            uri_in(route)
        binding = known or Binding(self._user.aor, _instance(contact), transaction.flow, transaction.via)
        if known is not None:
            withdraw(context, known)
            known.move_to(transaction.flow, transaction.via)
        binding.contact = contact.uri.contact_key
        binding.identities = {identity.aor: identity.text for identity in identities}
        binding.service_route = service_route
        binding.entitled = priorities_of(ok)
        bind(context, binding, expires)
        if context.signalling_paths is not None:
            context.signalling_paths.ensure(binding, context.address_of(binding), ok.call_id)
        why_not = self._why_not_announced()
        context.report(
            "registered",
            f"{binding.aor} {'re-' if known else ''}registered from {binding.flow} for {expires} s; priority sharing "
            + ("announced" if why_not is None else f"not announced, as {why_not}"),
            call_id=ok.call_id,
            user=binding.aor,
            ue=binding.flow.host,
            announced=why_not is None,
            reason=why_not,
        )


def _instance(contact: Contact) -> str:
    instance = contact.params.get("+sip.instance")
    reg_id = contact.params.get("reg-id")
    return f"{instance} {reg_id}" if instance and reg_id else contact.uri.contact_key  # RFC 5626 section 6


def bind(context: Context, binding: Binding, seconds: float) -> None:
    binding.expires_at = context.timers.now() + seconds
    binding.timer = context.timers.after(seconds, lambda: unbind(context, binding, "let its registration expire"))
    context.bindings.add(binding)
    if context.keeper is not None:
        context.keeper.binding_changed(binding)


def unbind(context: Context, binding: Binding, what: str, call_id: str = "") -> None:
    withdraw(context, binding)
    if context.keeper is not None:
        context.keeper.binding_ended(binding)
    context.report("unregistered", f"{binding.aor} at {binding.flow} {what}", call_id=call_id, user=binding.aor)
    for usage in list(binding.usages):
        usage.unregistered(f"the UE {what}")
    if context.signalling_paths is not None:
        context.signalling_paths.end(binding)


def withdraw(context: Context, binding: Binding) -> None:
    if binding.timer is not None:
        binding.timer.cancel()
        binding.timer = None
    context.bindings.remove(binding)
