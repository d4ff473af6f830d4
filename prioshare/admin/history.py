"""Files the packets and events of a process under their calls."""

from __future__ import annotations

import itertools
from collections import OrderedDict
from collections.abc import Callable
from contextlib import suppress
from typing import cast

from ims_stack.events import Event, Packet
from ims_stack.sip.errors import SipError
from ims_stack.sip.uri import parse_uri
from prioshare.admin.bearers import BearerHistory, address_in
from prioshare.admin.diameter_reader import DiameterReader
from prioshare.admin.h248_reader import H248Reader
from prioshare.admin.reader import Reader
from prioshare.admin.records import MAX_NAME, Record, Records, Traced, remember
from prioshare.admin.sbi_reader import SbiReader
from prioshare.admin.settings import AdminSettings
from prioshare.admin.sip_reader import SipReader
from prioshare.admin.why import Verdict
from prioshare.ladder import h248

MAX_IN_FLIGHT = 8192
_OF_REGISTRATION = frozenset(
    ("registered", "unregistered", "deregistered", "expired", "registration", "as-told", "as-silent", "as-refused")
)


class History:
    """`neighbour` names the lane of a SIP peer, where the node knows it."""

    def __init__(
        self, settings: AdminSettings, neighbour: Callable[[Packet], str | None], *, has_gateway: bool
    ) -> None:
        self.records = Records(settings.max_calls, settings.max_bytes)
        self.bearers = BearerHistory(settings.max_calls, has_gateway=has_gateway)
        self._h248 = H248Reader(self.records)
        self.readers: dict[str, Reader] = {
            "sip": SipReader(self.records, neighbour),
            "diameter": DiameterReader(self.records),
            "sbi": SbiReader(self.records),
            h248.PROTOCOL: self._h248,
        }
        self._ids = itertools.count(1)
        self._in_flight: OrderedDict[tuple[int, int], int] = OrderedDict()

    def tap(self, packet: Packet) -> None:
        self.bearers.changing = None
        reader = self.readers.get(packet.protocol)
        if reader is None:
            return
        # A listener on 0.0.0.0 does not know the address that it was reached at, so the port and the bytes must do.
        key = hash(packet.data), (packet.remote if packet.outgoing else packet.local)[1]
        if not packet.outgoing and (number := self._in_flight.pop(key, None)):
            if sent := self.records.messages.get(number) or self._h248.held.get(number):
                sent.receiver = packet.node
            return
        traced = Traced(next(self._ids), packet, None if packet.outgoing else packet.node)
        if packet.outgoing:
            remember(self._in_flight, key, traced.id, MAX_IN_FLIGHT)
        for record in reader.file(packet):
            self.records.add(record, traced)
        if reader is self._h248:
            self._h248.hold(traced)

    def hear(self, event: Event) -> int | None:
        """Returns the id of the call that the event is about."""
        record = self._h248.hear(event, self._record_of(event))
        if record is not None:
            if record.kind == "registration":
                self._take_of_registration(record, event)
            else:
                self._take_of_call(record, event)
            if event.kind == "rule-added":
                self.records.link(record, "rule", address_in(event), event.details["rule"])
            self.records.add(record, event)
        self.bearers.hear(event, record.id if record else None)
        return record.id if record else None

    def _record_of(self, event: Event) -> Record | None:
        records, call_id = self.records, event.call_id[:MAX_NAME]
        if event.kind in _OF_REGISTRATION:
            return records.find("registration", call_id) if call_id else records.find("user", event.details.get("user"))
        if event.kind == "calling":  # It comes before the INVITE.
            return records.open("call", call_id, event.time)
        return records.find("session", event.session[:MAX_NAME]) or records.by_call_id(call_id)

    def _take_of_registration(self, record: Record, event: Event) -> None:
        record.verdicts.hear_of_registration(event)
        if event.kind in ("unregistered", "expired") or (not event.call_id and event.kind == "registration"):
            record.state = "ended"

    def _take_of_call(self, record: Record, event: Event) -> None:
        verdicts = record.verdicts
        verdicts.hear(event, self._registration_of(event) if event.node == "pcscf" else None)
        if (event.node, event.kind) == ("as", "priority"):
            record.authorised_priority = ", ".join(cast(list[str], event.details["priority"]))
        if record.first_tag is None and event.kind.startswith("session-"):  # A lone policy core sees no SIP.
            if not verdicts.all_ended:
                record.state = "active"
            elif not record.finished:
                record.state = "ended" if record.state == "active" else "failed"
        elif event.kind == "call-ended" and record.state == "active" and verdicts.all_ended:
            record.state = "ended"

    def _registration_of(self, event: Event) -> Verdict | None:
        user = str(event.details.get("user") or "")
        with suppress(SipError):
            user = parse_uri(user).aor
        record = self.records.find("user", user[:MAX_NAME])
        if record is not None:
            return record.verdicts.registration if record.state == "registered" else None
        if self.records.complete:
            return Verdict(False, "no REGISTER was seen for this user, and the core sent no indicator")
        return None
