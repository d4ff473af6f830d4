"""What a ladder says of a Diameter message."""

from __future__ import annotations

from ims_stack.diameter import base, gx, rx
from ims_stack.diameter.avp import DiameterError
from ims_stack.diameter.describe import title
from ims_stack.diameter.message import Message
from prioshare.ladder.reading import Reading

_HOUSEKEEPING = (base.CAPABILITIES_EXCHANGE, base.DEVICE_WATCHDOG, base.DISCONNECT_PEER)
DIALECTS = {dialect.application: dialect for dialect in (gx.GX, gx.GXX)}


def read_diameter(data: bytes) -> Reading | None:
    label = title(data).removesuffix(" 2001")
    try:
        message = Message(data)
        if message.command in _HOUSEKEEPING:
            return None
        if message.is_request and message.command == base.AA:
            service = rx.read_aar(message.avps).service
            said = [component.sharing for component in service.components if component.sharing is not None]
            note = "" if service.priority is None else f"Reservation-Priority {service.priority}"
            return Reading(label, note, any(said) if said else None)
        if dialect := DIALECTS.get(message.application):
            return Reading(f"Gxx {label}" if dialect is gx.GXX else label, _about_rules(message, dialect))
    except DiameterError:
        pass
    return Reading(label)


def _about_rules(message: Message, dialect: gx.Dialect) -> str:
    for report in gx.read_reports(message.avps, dialect):
        if report.failure is not None:
            return failure_note(report.failure)
    decision, _ = gx.read_decision(message.avps, lambda _name: None, dialect)
    levels = "/".join(map(str, sorted({rule.qos.arp.level for rule in decision.install})))
    return f"ARP {levels}" if levels else "remove" if decision.remove else ""


def failure_note(code: int) -> str:
    """For a Rule-Failure-Code."""
    return f"code {code}"
