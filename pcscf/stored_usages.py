"""Bindings, calls and subscriptions to and from their records."""

from __future__ import annotations

from ims_stack.address import ip_of
from ims_stack.sip.errors import SipError
from ims_stack.sip.flow import Destination, Flow
from ims_stack.sip.listener import Listener
from ims_stack.sip.message import Request
from ims_stack.store import Entry
from pcscf import stored_sessions
from pcscf.bindings import Binding, flow_token
from pcscf.call import Call, CallDialog
from pcscf.context import Context
from pcscf.dialog import Dialog, Key
from pcscf.records import (
    BindingRecord,
    CallRecord,
    DialogRecord,
    PriorityRecord,
    ServiceRecord,
    SubscriptionRecord,
    UeRecord,
)
from pcscf.subscription import Subscription
from pcscf.terms import Terms
from pcscf.usage import Usage

GRACE_SECONDS = 3600
"""How long a call's record outlives the call's last deadline, so that a node that comes back can still release it."""


def dialog_alias(key: Key) -> str:
    return f"dialog:{key[0]} {key[1]} {key[2]} {'originating' if key[3] else 'terminating'}"


def session_alias(session_id: str) -> str:
    return f"session:{session_id}"


def sender_alias(host: str, port: int, identity: str = "") -> str:
    return f"from:{host} {port} {identity}"


def receiver_alias(contact: str, token: str = "") -> str:
    return f"to:{contact} {token}"


class _LostConnection(Flow):
    """Stands for a connection that another process had. A new one is opened only when there is something to send."""

    __slots__ = ("_own_port",)

    def __init__(self, listener: Listener, host: str, port: int, own_port: int | None) -> None:
        super().__init__(listener, host, port, reliable=True)
        self._own_port = own_port

    def current(self) -> Flow:
        if self._own_port is None:
            return self
        try:
            return self.listener.flow_to(Destination(self.listener.transport, self.host, self._own_port))
        except SipError:
            return self

    def send(self, data: bytes) -> str | None:
        flow = self.current()
        return "the UE's connection was lost with the P-CSCF that had it" if flow is self else flow.send(data)


def _ue_record(binding: Binding) -> UeRecord:
    flow = binding.flow
    return UeRecord(
        aor=binding.aor,
        instance=binding.instance,
        transport=flow.listener.transport,
        listener=str(flow.listener.advertised),
        host=flow.host,
        port=flow.port,
        via_host=binding.via_host,
        own_port=binding.own_port,
    )


def binding_from(context: Context, ue: UeRecord) -> Binding:
    """One that is in no table. Raises ValueError."""
    fitting = [
        each.facing(ue.host)
        for each in context.stack.transports.listeners
        if ip_of(ue.host) and each.transport == ue.transport and (":" in each.bound.host) == (":" in ue.host)
    ]
    if not fitting:
        raise ValueError(f"no listener reaches {ue.host!a} over {ue.transport!a}")
    listener = min(fitting, key=lambda each: str(each.advertised) != ue.listener)
    if ue.transport == "udp":
        flow = listener.flow_to(Destination("udp", ue.host, ue.port))
    else:
        flow = _LostConnection(listener, ue.host, ue.port, ue.own_port)
    binding = Binding(ue.aor, ue.instance, flow, None)
    binding.via_host, binding.own_port = ue.via_host, ue.own_port
    return binding


def binding_entry(context: Context, binding: Binding) -> Entry:
    paths = context.signalling_paths
    record = BindingRecord(
        ue=_ue_record(binding),
        contact=binding.contact,
        identities=binding.identities,
        service_route=binding.service_route,
        expires_at=binding.expires_at,
        entitled=tuple(map(PriorityRecord.model_validate, binding.entitled)),
        granted=tuple(map(PriorityRecord.model_validate, binding.granted)),
        signalling=stored_sessions.record_of(context.policy, paths.session_of(binding) if paths else None),
    )
    identities = dict.fromkeys(("", binding.aor, *binding.identities))
    senders = (sender_alias(host, port, each) for host, port in sorted(binding.places) for each in identities)
    receivers = (receiver_alias(binding.contact, token) for token in ("", flow_token(binding.flow)))
    return Entry(record, binding.expires_at - context.timers.now(), (*senders, *receivers))


def call_entry(call: Call) -> Entry:
    context = call.context
    record = CallRecord(
        ue=_ue_record(call.binding),
        originating=call.originating,
        leg=ServiceRecord.model_validate(call.authoriser.leg),
        heard_at=call.heard_at,
        dialogs=tuple(DialogRecord.model_validate(each) for each in call.dialogs if each.confirmed),
        session=stored_sessions.record_of(context.policy, call.authoriser.session),
    )
    aliases = [dialog_alias(each.key) for each in record.dialogs]
    if record.session is not None:
        aliases.append(session_alias(record.session.id))
    return Entry(record, context.settings.max_idle + GRACE_SECONDS, tuple(aliases))


def subscription_entry(subscription: Subscription, now: float) -> Entry:
    deadlines = subscription.deadlines
    dialogs = (
        DialogRecord.model_validate(each).model_copy(update={"expires_at": at}) for each, at in deadlines.items()
    )
    record = SubscriptionRecord.model_validate(
        {"ue": _ue_record(subscription.binding), "method": subscription.request.method, "dialogs": tuple(dialogs)}
    )
    return Entry(record, max(deadlines.values()) - now, tuple(dialog_alias(each.key) for each in deadlines))


def call_from(context: Context, binding: Binding, record: CallRecord) -> Call:
    """A call that is in the tables, and has yet to `resume`. Raises ValueError."""
    if record.session is not None:
        stored_sessions.check(context.policy, record.session)
    call = Call(context, binding, record.originating, record.leg.value())
    call.heard_at = record.heard_at
    for each in record.dialogs:
        terms = Terms() if each.terms is None else each.terms.value()
        dialog = CallDialog(call, each.key, each.ue.value(), each.remote.value(), terms)
        dialog.answered = dialog.confirmed = True
        dialog.subscribed, dialog.expires_at = each.subscribed, each.expires_at
        call.dialogs.append(dialog)
    _enter(call, list(call.dialogs))
    if record.session is not None and context.policy is not None:
        session = stored_sessions.restore(context.policy, record.session, call)
        call.authoriser.adopt(session, session.service, call.dialogs[0] if call.dialogs else None)
    return call


def subscription_from(context: Context, binding: Binding, record: SubscriptionRecord) -> Subscription:
    """As `call_from`."""
    call_id, tag, _, originating = record.dialogs[0].key
    request = Request(record.method, "")
    request.call_id, request.from_tag = call_id, tag
    subscription = Subscription(context, binding, request, originating)
    for each in record.dialogs:
        dialog = Dialog(subscription, each.key, each.ue.value(), each.remote.value())
        subscription.deadlines[dialog] = each.expires_at or 0.0
    _enter(subscription, list(subscription.deadlines))
    return subscription


def _enter(usage: Usage, dialogs: list[Dialog]) -> None:
    table = usage.context.dialogs
    if any(table.get(each.key) is not None for each in dialogs):
        raise ValueError("this node has another dialog with the same Call-ID and tags")
    try:
        usage.enter()
    except SipError as error:
        raise ValueError(error.cause) from None
    for dialog in dialogs:
        table.add(dialog)
