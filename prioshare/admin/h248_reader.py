"""H.248 in the history. It names no call, so an exchange is held until an event of the MRFC ties it to one.

A lone MRFP knows no calls. There each termination stands for one.
"""

from __future__ import annotations

from collections import OrderedDict

from ims_stack.address import Address
from ims_stack.events import Event, Packet
from ims_stack.h248.errors import H248Error
from ims_stack.h248.message import CHOOSE, Reply, Request, Verb
from ims_stack.h248.reader import parse
from prioshare.admin.masking import mask
from prioshare.admin.records import MAX_NAME, Record, Records, Traced, remember
from prioshare.ladder.h248 import read_h248
from prioshare.ladder.reading import Reading

MAX_EXCHANGES = 1024
MAX_HELD = 2048
MRFP_AT = "mrfp-"
"""Begins the lane of an MRFP in another process. Its address follows."""
_LONE = "mrfp"


class H248Reader:
    def __init__(self, records: Records) -> None:
        self.held: OrderedDict[int, Traced] = OrderedDict()
        """The messages that wait for their call, by their id."""
        self._records = records
        self._unclaimed: OrderedDict[int, list[int]] = OrderedDict()
        """The ids of those messages, by the MRFC's transaction."""
        self._filed: OrderedDict[object, int] = OrderedDict()
        self._holding: list[list[int]] = []

    def file(self, packet: Packet) -> list[Record]:
        self._holding = []
        try:
            message = parse(packet.data)
        except H248Error:
            return []
        from_mrfc = (packet.node == "mrfc") == packet.outgoing
        found = []
        for transaction in message.transactions:
            number = getattr(transaction, "id", None)
            if number is None:
                continue
            mrfc_asks = from_mrfc == isinstance(transaction, Request)
            exchange = number if mrfc_asks else (number, frozenset((packet.local[1], packet.remote[1])))
            record = self._records.by_id.get(self._filed.get(exchange, 0))
            if isinstance(transaction, Request) and record is None:
                if packet.node == _LONE:
                    record = self._of_termination(transaction, "") or self._open(transaction, packet.time)
                elif not from_mrfc:
                    record = self._of_termination(transaction, message.mid)
                elif any(isinstance(each.context, int) or each.context == CHOOSE for each in transaction.actions):
                    remember(self._unclaimed, number, self._unclaimed.get(number, []), MAX_EXCHANGES)
            if record is not None:
                remember(self._filed, exchange, record.id, MAX_EXCHANGES)
                found.append(record)
                if packet.node == _LONE and isinstance(transaction, Reply) and record.state == "calling":
                    self._take_reply(record, transaction)
            elif mrfc_asks and number in self._unclaimed:
                self._holding.append(self._unclaimed[number])
        return list(dict.fromkeys(found))

    def hold(self, traced: Traced) -> None:
        """Called after `file`, with the same message."""
        for exchange in self._holding:
            if len(exchange) < MAX_HELD:
                exchange.append(traced.id)
                remember(self.held, traced.id, traced, MAX_HELD)

    def hear(self, event: Event, record: Record | None) -> Record | None:
        """Files the exchange that an event of this call names. Returns the call that the event is about."""
        number = event.details.get("transaction")
        if event.node == _LONE:
            record = self._records.find("termination", "", event.details.get("termination"))
            if record is not None and event.kind == "termination-freed":
                record.state = "ended"
        elif event.node == "mrfc" and record is not None and isinstance(number, int):
            for traced in filter(None, [self.held.pop(each, None) for each in self._unclaimed.pop(number, ())]):
                self._records.add(record, traced)
                if event.kind == "reserved" and (traced.packet.node == "mrfc") != traced.packet.outgoing:
                    mid = parse(traced.packet.data).mid[:MAX_NAME]
                    self._records.link(record, "termination", mid, event.details.get("termination"))
        return record

    def outsider(self, packet: Packet) -> str:
        return f"{MRFP_AT}{Address(*packet.remote)}" if packet.node == "mrfc" else "mrfc"

    def read(self, data: bytes) -> Reading | None:
        return read_h248(data)

    def show(self, data: bytes) -> tuple[str, None]:
        return mask(data.decode(errors="replace")), None

    def _of_termination(self, request: Request, mid: str) -> Record | None:
        names = (command.termination for action in request.actions for command in action.commands)
        return next(filter(None, (self._records.find("termination", mid[:MAX_NAME], name) for name in names)), None)

    def _open(self, request: Request, time: float) -> Record | None:
        for action in request.actions:
            if any(command.verb is Verb.ADD for command in action.commands):
                record = self._records.open("call", "", time)
                record.caller, record.callee = "Add", f"context {action.context}"
                record.priority = f"H.248 priority {action.priority}" if action.priority else ""
                return record
            if not action.commands:
                return self._records.find("context", action.context)
        return None

    def _take_reply(self, record: Record, reply: Reply) -> None:
        if error := reply.first_error:
            record.state, record.status = "failed", int(error.code)
        for action in reply.actions:
            for command in action.commands:
                if command.verb is Verb.ADD and not command.error:
                    name = command.termination[:MAX_NAME]
                    record.state, record.caller, record.callee = "active", name, f"context {action.context}"
                    self._records.link(record, "termination", "", name)
                    self._records.link(record, "context", action.context)
