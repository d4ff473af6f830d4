"""SIP in the history: which call a message is of, and what it says of that call's state."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

from ims_stack.events import Packet
from ims_stack.mcptt_info import McpttInfoError, parse_mcptt_info
from ims_stack.sip import sharing
from ims_stack.sip.body import parts_of
from ims_stack.sip.contacts import contacts_of, removes_all
from ims_stack.sip.errors import SipError
from ims_stack.sip.fields import parse_via, uri_in
from ims_stack.sip.message import Message, Request, Response
from ims_stack.sip.parser import parse
from ims_stack.sip.priority import priorities_of
from ims_stack.sip.uri import parse_uri
from prioshare.admin.masking import mask
from prioshare.admin.records import MAX_NAME, Kind, Record, Records
from prioshare.ladder.reading import Reading
from prioshare.ladder.sip import read_sip

_NEIGHBOURS = {"ue": "pcscf", "as": "scscf", "group-server": "scscf", "mrfc": "scscf"}


class SipReader:
    def __init__(self, records: Records, neighbour: Callable[[Packet], str | None]) -> None:
        self._records = records
        self._neighbour = neighbour

    def file(self, packet: Packet) -> list[Record]:
        try:
            message = parse(packet.data)
        except SipError as error:
            salvaged = getattr(error, "request", None)
            known = self._records.by_call_id(salvaged.call_id) if salvaged else None
            return [known] if known else []
        if isinstance(message, Response) and message.status == 100:
            return []
        kind: Kind = "registration" if message.method == "REGISTER" else "call"
        record = self._records.find(kind, message.call_id[:MAX_NAME])
        if isinstance(message, Request) and (
            kind == "registration" or (message.method == "INVITE" and not message.to_tag)
        ):
            record = self._begin(kind, record, message, packet.time)
        if record is None:
            return []
        with suppress(SipError, McpttInfoError):
            if isinstance(message, Response):
                _take_response(record, message)
            if kind == "call":
                _take_terms(record, message)
        return [record]

    def outsider(self, packet: Packet) -> str:
        return self._neighbour(packet) or _NEIGHBOURS.get(packet.node, "peer")

    def read(self, data: bytes) -> Reading | None:
        return read_sip(data)

    def show(self, data: bytes) -> tuple[str, None]:
        return mask(data.decode(errors="replace")), None

    def _begin(self, kind: Kind, record: Record | None, request: Request, time: float) -> Record:
        records, call_id, tag = self._records, request.call_id[:MAX_NAME], request.from_tag[:MAX_NAME]
        links = _links(request)
        if record is None:
            record = next(filter(None, (records.find(*link) for link in links)), None)
            if record is not None:
                records.name(record, call_id)
        elif kind == "call" and record.finished and record.call_ids[:1] == [call_id] and record.first_tag != tag:
            record = None  # The Call-ID is used again.
        record = record or records.open(kind, call_id, time)
        for link in links:
            records.link(record, *link)
        if record.first_tag is None or (record.call_ids[:1] == [call_id] and request.cseq > record.attempt):
            record.first_tag, record.attempt = tag, request.cseq
            with suppress(SipError):
                self._describe(record, request)
        return record

    def _describe(self, record: Record, request: Request) -> None:
        via = parse_via(request.first("via") or "")
        record.branch, record.status = via.branch[:MAX_NAME], None
        target = parse_uri(request.uri)
        record.callee = target.aor[:MAX_NAME]
        if record.kind == "call":
            record.state, record.emergency = "calling", target.emergency_service is not None
            record.caller = uri_in(request.get("from") or "").aor[:MAX_NAME]
            return
        record.caller = uri_in(request.get("to") or "").aor[:MAX_NAME]
        self._records.link(record, "user", record.caller)
        self._records.link(record, "ue", via.host[:MAX_NAME])
        contacts = contacts_of(request)
        if contacts or removes_all(request):
            record.leaving = not any(contact.expires for contact in contacts)
            record.verdicts.registration = record.verdicts.registration if record.leaving else None


def _links(request: Request) -> list[tuple[str, str]]:
    """What ties a new Call-ID to a known one: the enclosed REGISTER, or the Route that a B2BUA sends back."""
    try:
        if request.method == "REGISTER":
            enclosed = (part.content for part in parts_of(request) if part.media_type.endswith("/sip"))
            return [("registration", parse(each + b"\r\n\r\n").call_id[:MAX_NAME]) for each in enclosed][:1]
        users = (uri_in(route).user for route in request.items("route")[:2])
        return [("route", user[:MAX_NAME]) for user in users if user.startswith("odi-")]
    except SipError:
        return []


def _take_response(record: Record, response: Response) -> None:
    status = response.status
    asked = record.emergency_asked
    if asked and 200 <= status < 300 and asked[0] == _transaction(response):
        record.emergency, record.emergency_asked = asked[1], None
    if response.method not in ("INVITE", "REGISTER") or record.status is not None or response.cseq != record.attempt:
        return
    if parse_via(response.first("via") or "").branch[:MAX_NAME] != record.branch:
        return
    if status >= 200:
        record.status = status
    if status >= 300:
        record.state = "failed"
    elif record.kind == "registration":
        record.state = "ended" if record.leaving else "registered"
    elif not record.finished and (status >= 200 or status == 180):
        record.state = "active" if status >= 200 else "ringing"


def _take_terms(record: Record, message: Message) -> None:
    if message.method == "BYE" and record.state == "active":
        record.state = "ended"
    if message.method not in ("INVITE", "UPDATE"):
        return
    if priorities := priorities_of(message):
        record.priority = ", ".join(map(str, priorities))[:MAX_NAME]
    near = [value for value in message.get_all("feature-caps") if "shar" in value.lower()]
    if near and not sharing.read(message).indicator:
        record.verdicts.misspelt = (
            f"the {message.label} carried Feature-Caps: {near[0][:100]}, but the indicator is {sharing.FEATURE_CAPS}"
        )
    if isinstance(message, Request) and b"emergency-ind" in message.body:
        for part in parts_of(message):
            if "mcptt-info" in part.media_type and (said := parse_mcptt_info(part.content).emergency) is not None:
                record.emergency_asked = _transaction(message), said
                record.emergency |= said and not message.to_tag


def _transaction(message: Message) -> int:
    return hash((message.call_id, message.from_tag, message.cseq, message.method))
