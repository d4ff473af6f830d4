"""Calls, ladders and messages as the API gives them. Packets are decoded only here, on demand."""

from __future__ import annotations

import heapq

from ims_stack.address import Address
from ims_stack.events import Event
from prioshare.admin.h248_reader import MRFP_AT
from prioshare.admin.history import History
from prioshare.admin.reader import Json
from prioshare.admin.records import Record, Traced
from prioshare.admin.why import Leg, Verdict
from prioshare.ladder.lanes import FIVE_G_NAMES, LANES, MEDIA_LANES
from prioshare.ladder.reading import Reading

_LANES = (*LANES[:-2], *MEDIA_LANES[-3:], *LANES[-2:])
_NAMES = {lane.node: " ".join(lane.heading).strip() for lane in _LANES} | {"mrfp": "MRFP", "peer": "other peer"}


def listed(history: History, wanted: str, kind: str, limit: int) -> Json:
    found = [
        record
        for record in history.records.by_id.values()
        if kind in ("all", record.kind) and (not wanted or wanted in _searched(record))
    ]
    newest = heapq.nlargest(limit, found, key=lambda record: record.id)
    return {"total": len(found), "calls": [summary(record) for record in newest]}


def summary(record: Record) -> Json:
    verdicts = record.verdicts
    if record.kind == "call":
        legs = verdicts.legs(record.caller, record.status)
    else:
        unknown = Verdict(None, "no contact has been registered")
        verdict = Verdict(False, f"the REGISTER got {record.status}") if record.state == "failed" else None
        legs = [Leg(record.caller, verdicts.ue, None, *(verdict or verdicts.registration or unknown))]
    plain = ("id", "kind", "call_ids", "started", "updated", "caller", "callee", "state", "status", "emergency")
    return {name: getattr(record, name) for name in plain} | {
        "priority": _priority(record),
        "legs": [leg._asdict() for leg in legs],
    }


def ladder(history: History, record: Record) -> Json:
    events = [item for item in record.items if isinstance(item, Event)]
    arrows: dict[tuple[str, str, bytes], Json] = {}
    arrived: dict[tuple[str, object], Reading] = {}
    # H.248 is filed only once its reply has come.
    for traced in sorted((item for item in record.items if isinstance(item, Traced)), key=lambda item: item.id):
        packet = traced.packet
        reader = history.readers[packet.protocol]
        source = packet.node if packet.outgoing else reader.outsider(packet)
        destination = traced.receiver or reader.outsider(packet)
        if repeated := arrows.get((source, destination, packet.data)):
            repeated["times"] += 1
        elif reading := reader.read(packet.data):
            marks = []
            if packet.protocol == "sip":
                marks = _changes(source, arrived.get((source, reading.identity)), reading)
                marks += _stored(source, traced.receiver, reading, events)
                arrived[destination, reading.identity] = reading
            arrows[source, destination, packet.data] = {
                "id": traced.id,
                "time": packet.time,
                "from": source,
                "to": destination,
                "protocol": packet.protocol,
                "label": reading.label,
                "note": reading.note,
                "sharing": reading.sharing,
                "call_id": reading.identity[0] if reading.identity else "",
                "times": 1,
                "marks": marks,
            }
    used = dict.fromkeys(lane for source, destination, _ in arrows for lane in (source, destination))
    on_sbi = {arrow[end] for arrow in arrows.values() if arrow["protocol"] == "sbi" for end in ("from", "to")}
    names = _NAMES | {lane: name for lane, name in FIVE_G_NAMES.items() if lane in on_sbi}
    names |= {lane: f"MRFP {lane.removeprefix(MRFP_AT)}" for lane in used if lane.startswith(MRFP_AT)}
    return summary(record) | {
        "lanes": [{"id": lane, "name": names.get(lane, lane)} for lane in _NAMES | used if lane in used],
        "messages": list(arrows.values()),
        "events": [event_json(event, record.id) for event in events],
        "omitted": record.omitted,
    }


def message(history: History, traced: Traced) -> Json:
    packet = traced.packet
    reader = history.readers[packet.protocol]
    reading = reader.read(packet.data)
    text, tree = reader.show(packet.data)
    source, destination = (packet.local, packet.remote) if packet.outgoing else (packet.remote, packet.local)
    return {
        "id": traced.id,
        "time": packet.time,
        "protocol": packet.protocol,
        "transport": packet.transport,
        "source": str(Address(*source)),
        "destination": str(Address(*destination)),
        "label": reading.label if reading else "",
        "size": len(packet.data),
        "text": text,
        "tree": tree,
    }


def event_json(event: Event, call: int | None) -> Json:
    return event._asdict() | {"call": call, "details": dict(event.details)}


def _priority(record: Record) -> str:
    return record.priority if record.authorised_priority is None else record.authorised_priority


def _searched(record: Record) -> str:
    return " ".join((record.caller, record.callee, record.state, _priority(record), *record.call_ids)).lower()


def _changes(lane: str, before: Reading | None, now: Reading) -> list[Json]:
    """Compare a message as it leaves a lane with how it came in. An AS may also make the message itself."""
    if before is None and lane != "as":
        return []
    had = before.sharing if before else None
    if now.sharing == had:
        return []
    if now.sharing is None:
        return [_mark("stripped", lane, "the indicator" if had else "the refusal")]
    return [_mark("added", lane, "the indicator" if now.sharing else "a refusal")]


def _stored(source: str, receiver: str | None, reading: Reading, events: list[Event]) -> list[Json]:
    """The wire cannot show this, so it is marked only where a node of ours has said so."""
    if reading.sharing is None:
        return []
    if receiver == "as" and reading.label == "REGISTER":
        kind, detail, what = "registration", "supported", "the P-CSCF's support"
    elif (source, receiver) == ("scscf", "pcscf") and "REGISTER" not in reading.label:
        kind, detail, what = "sharing", "sharing", "the decision"
    else:
        return []
    said = any((each.node, each.kind, each.details.get(detail)) == (receiver, kind, reading.sharing) for each in events)
    return [_mark("stored", receiver, what)] if said and receiver else []


def _mark(kind: str, lane: str, what: str) -> Json:
    return {"kind": kind, "lane": lane, "text": f"{_NAMES.get(lane, lane)} {kind} {what}"}
