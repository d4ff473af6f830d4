"""N5 and N7 in the history. An app session names its call; N7 is tied to calls by the rules that it names."""

from __future__ import annotations

import json
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import suppress

from ims_stack.events import Packet
from ims_stack.pcc import call_id_of
from ims_stack.sbi import n5, n7, trace
from ims_stack.sbi.problem import Problem
from prioshare.admin.masking import mask, masked
from prioshare.admin.reader import Json
from prioshare.admin.records import MAX_NAME, Record, Records, remember
from prioshare.ladder.reading import Reading
from prioshare.ladder.sbi import body_of, decision_in, read_sbi, reading_of, split

MAX_UNANSWERED = 4096
MAX_PATHS = 40_000
"""Two for each PDU session: its resource and its callback."""


class SbiReader:
    def __init__(self, records: Records) -> None:
        self._records = records
        self._unanswered: OrderedDict[object, tuple[list[int], str | None]] = OrderedDict()
        self._ues: OrderedDict[str, str] = OrderedDict()

    def file(self, packet: Packet) -> list[Record]:
        records, message = self._records, trace.read(packet.data)
        exchange = frozenset((packet.local, packet.remote)), message.stream
        resource = split(message.path)[0][:MAX_NAME]
        asked, ue = ([], None) if message.is_request else self._unanswered.pop(exchange, ([], None))
        found = [*map(records.by_id.get, asked), records.find("path", resource)]
        ue = ue or self._ues.get(resource)
        with suppress(Problem):
            if message.is_request and resource.endswith(n7.POLICIES):
                create = n7.read_create(body_of(message))
                ue = create.attachment.address
                remember(self._ues, _path(create.notification_uri), ue, MAX_PATHS)
                found.append(records.find("ue", ue))
            elif message.is_request and n5.APP_SESSIONS in resource:
                found.append(self._of_service(message, resource, packet.time))
            elif ue:
                found += [records.find("rule", ue, name) for name in _rules_in(message)]
        owners = list(dict.fromkeys(filter(None, found)))
        if message.is_request:
            remember(self._unanswered, exchange, ([record.id for record in owners], ue), MAX_UNANSWERED)
        elif location := message.headers.get("location"):
            if ue:
                remember(self._ues, _path(location), ue, MAX_PATHS)
            elif owners:
                records.link(owners[0], "path", _path(location))
        return owners

    def outsider(self, packet: Packet) -> str:
        if packet.node != "policy":
            return "policy"
        resource = split(trace.read(packet.data).path)[0][:MAX_NAME]
        return "gateway" if n7.POLICIES in resource or resource in self._ues else "pcscf"

    def read(self, data: bytes) -> Reading | None:
        return read_sbi(data)

    def show(self, data: bytes) -> tuple[str, list[Json] | None]:
        message = trace.read(data)
        request = f"{message.method} {message.path}"
        start = request if message.is_request else f"{message.status} to {request}"
        head = mask("\n".join([start, *(f"{name}: {value}" for name, value in message.headers.items())]))
        body = body_of(message)
        # Each string is masked by itself, since the lines of SDP in it are not lines of the JSON.
        text = json.dumps(masked(body.value), indent=2) if body else mask(message.body.decode(errors="replace"))
        return f"{head}\n\n{text}".rstrip(), None

    def _of_service(self, message: trace.Message, resource: str, time: float) -> Record | None:
        records, body = self._records, body_of(message)
        record, data = records.find("path", resource), body["ascReqData"]
        if data and message.method == "POST" and resource.endswith(n5.APP_SESSIONS):
            call_id = call_id_of(data["afChargId"].optional_text())
            record = records.by_call_id(call_id) or records.open("call", call_id, time)
            if record.first_tag is None:  # A lone policy core, which sees no SIP.
                with suppress(Problem):
                    record.take_service(n5.read_create(body).service)
        if record is None:
            return None
        with suppress(Problem):
            for uri in (data["notifUri"], data["evSubsc"]["notifUri"], body["notifUri"]):
                if uri:
                    records.link(record, "path", _path(uri.text()))
        if record.first_tag is None and data:
            reading, verdicts = reading_of(message), record.verdicts
            record.priority = f"resPrio {reading.note[:MAX_NAME]}" if reading.note else record.priority
            verdicts.asked = verdicts.asked if reading.sharing is None else reading.sharing
            verdicts.indicator = "prioSharingInd"
        return record


def _path(url: str) -> str:
    return (url if url.startswith("/") else "/" + url.split("/", 3)[-1])[:MAX_NAME]


def _rules_in(message: trace.Message) -> Iterator[str]:
    body = body_of(message)
    for report in n7.read_notification_answer(200, body):
        yield from report.names
    if isinstance(body.value, dict):
        for table in ("pccRules", "qosDecs"):
            yield from decision_in(message)[table].optional_map(n7.MAX_RULES)
