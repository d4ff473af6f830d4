"""Diameter in the history. Rx names its call; Gx is tied to calls by the rules that it names."""

from __future__ import annotations

import re
from collections import OrderedDict
from collections.abc import Iterator

from ims_stack.diameter import base, gx, rx
from ims_stack.diameter.avp import DiameterError
from ims_stack.diameter.describe import Item, describe, items_of
from ims_stack.diameter.message import Message
from ims_stack.events import Packet
from ims_stack.pcc import call_id_of
from prioshare.admin.avp_meanings import meaning_of
from prioshare.admin.masking import HIDDEN, mask
from prioshare.admin.reader import Json
from prioshare.admin.records import MAX_NAME, Record, Records, remember
from prioshare.ladder.diameter import DIALECTS, read_diameter
from prioshare.ladder.reading import Reading

MAX_UNANSWERED = 4096
MAX_GX_SESSIONS = 20_000
_SECRET = re.compile(r"password|-key$|^sip-auth|^digest-|^(?:xres|kasme|autn|rand)$", re.IGNORECASE)


class DiameterReader:
    def __init__(self, records: Records) -> None:
        self._records = records
        self._unanswered: OrderedDict[tuple[str, int], list[int]] = OrderedDict()
        self._ues: OrderedDict[str, str] = OrderedDict()

    def file(self, packet: Packet) -> list[Record]:
        records = self._records
        try:
            message = Message(packet.data)
            session = (message.avps.text(base.SESSION_ID) or "")[:MAX_NAME]
            if not session:
                return []
            exchange = session, message.end_to_end
            asked = [] if message.is_request else self._unanswered.pop(exchange, [])
            found = [records.by_id.get(number) for number in asked]
            if dialect := DIALECTS.get(message.application):
                found += self._of_rules(message, session, dialect)
            else:
                found.append(self._of_service(message, session, packet.time))
        except DiameterError:
            return []
        owners = list(dict.fromkeys(filter(None, found)))
        if owners and message.is_request:
            remember(self._unanswered, exchange, [record.id for record in owners], MAX_UNANSWERED)
        return owners

    def outsider(self, packet: Packet) -> str:
        if packet.node != "policy":
            return "policy"
        return "gateway" if int.from_bytes(packet.data[8:12]) in DIALECTS else "pcscf"

    def read(self, data: bytes) -> Reading | None:
        return read_diameter(data)

    def show(self, data: bytes) -> tuple[str, list[Json]]:
        return describe(data, _masked), [_node(_masked(item)) for item in items_of(data)]

    def _of_service(self, message: Message, session: str, time: float) -> Record | None:
        records = self._records
        record = records.find("session", session)
        if not message.is_request or message.command != base.AA:
            return record
        if record is None:
            call_id = call_id_of(message.avps.text(rx.AF_CHARGING_IDENTIFIER))
            record = records.by_call_id(call_id) or records.open("call", call_id, time)
            records.link(record, "session", session)
        if record.first_tag is None:  # A lone policy core, which sees no SIP.
            try:
                service = rx.read_aar(message.avps).service
            except DiameterError:
                return record
            record.take_service(service)
            if service.priority is not None:
                record.priority = f"Reservation-Priority {service.priority}"
            if said := [each.sharing for each in service.components if each.sharing is not None]:
                record.verdicts.asked = any(said)
        return record

    def _of_rules(self, message: Message, session: str, dialect: gx.Dialect) -> Iterator[Record | None]:
        avps = message.avps
        if message.is_request and message.command == base.CREDIT_CONTROL:
            ccr = gx.read_ccr(avps, dialect)
            if address := ccr.attachment.address:
                remember(self._ues, session, address, MAX_GX_SESSIONS)
                if ccr.request_type is gx.RequestType.INITIAL:
                    yield self._records.find("ue", address)
        decision, _ = gx.read_decision(avps, lambda _name: None, dialect)
        reported = (name for report in gx.read_reports(avps, dialect) for name in report.names)
        for name in (*(rule.name for rule in decision.install), *decision.remove, *reported):
            yield self._records.find("rule", self._ues.get(session), name)


def _masked(item: Item) -> Item:
    if item.value is None:
        return item._replace(children=tuple(map(_masked, item.children)))
    if _SECRET.search(item.name):
        return item._replace(value=HIDDEN, data=b"")
    # Mask the bytes, since SDP with one stray byte in it is shown as hexadecimal.
    text = item.data.decode(errors="replace")
    return item if (hidden := mask(text)) == text else item._replace(value=repr(hidden), data=hidden.encode())


def _plain(item: Item) -> str | None:
    """The text form quotes a string, to keep it on its line. JSON needs no such help."""
    is_quoted = item.code is not None and item.value is not None and item.value.startswith(("'", '"'))
    return item.data.decode(errors="replace") if is_quoted else item.value


def _node(item: Item) -> Json:
    node = {"name": item.name, "code": item.code, "value": _plain(item), "children": list(map(_node, item.children))}
    return node | {"meaning": meaning_of(item.name, item.code, item.value)}
