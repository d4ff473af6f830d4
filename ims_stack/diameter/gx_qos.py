"""Packet filters and QoS on Gx and Gxx (TS 29.212 5.3): in a rule, in a UE's request, and for a whole session.

A `read` function raises DiameterError. Without `flags`, an ARP is written as a level alone.
"""

from __future__ import annotations

from functools import lru_cache

from ims_stack.diameter import rx
from ims_stack.diameter.avp import TGPP, Avp, Avps
from ims_stack.pcc import (
    Arp,
    BitRates,
    Direction,
    FilterOperation,
    PacketFilter,
    Qos,
    Rule,
    RuleFailure,
    Trigger,
    UeRequest,
    begin_rule,
)
from ims_stack.service import FlowStatus

PRECEDENCE = Avp("Precedence", 1010, TGPP)
TFT_FILTER = Avp("TFT-Filter", 1012, TGPP)
TFT_PACKET_FILTER_INFORMATION = Avp("TFT-Packet-Filter-Information", 1013, TGPP)
QOS_INFORMATION = Avp("QoS-Information", 1016, TGPP)
GUARANTEED_BITRATE_DL = Avp("Guaranteed-Bitrate-DL", 1025, TGPP)
GUARANTEED_BITRATE_UL = Avp("Guaranteed-Bitrate-UL", 1026, TGPP)
QOS_CLASS_IDENTIFIER = Avp("QoS-Class-Identifier", 1028, TGPP)
ALLOCATION_RETENTION_PRIORITY = Avp("Allocation-Retention-Priority", 1034, TGPP, mandatory=False)
APN_AMBR_DL = Avp("APN-Aggregate-Max-Bitrate-DL", 1040, TGPP, mandatory=False)
APN_AMBR_UL = Avp("APN-Aggregate-Max-Bitrate-UL", 1041, TGPP, mandatory=False)
PRIORITY_LEVEL = Avp("Priority-Level", 1046, TGPP, mandatory=False)
DEFAULT_EPS_BEARER_QOS = Avp("Default-EPS-Bearer-QoS", 1049, TGPP, mandatory=False)
FLOW_INFORMATION = Avp("Flow-Information", 1058, TGPP, mandatory=False)
PACKET_FILTER_CONTENT = Avp("Packet-Filter-Content", 1059, TGPP, mandatory=False)
PACKET_FILTER_INFORMATION = Avp("Packet-Filter-Information", 1061, TGPP, mandatory=False)
PACKET_FILTER_OPERATION = Avp("Packet-Filter-Operation", 1062, TGPP, mandatory=False)
FLOW_DIRECTION = Avp("Flow-Direction", 1080, TGPP, mandatory=False)


def write_rule(rule: Rule, flags: bool, *, pcc: bool) -> bytes:
    """What follows the name in a definition. Only a PCC rule has a gate and charging; a QoS rule has neither."""
    pieces = (
        *[
            FLOW_INFORMATION.group(rx.FLOW_DESCRIPTION.text(text), FLOW_DIRECTION.u32(way))
            for text, way in rule.filters
        ],
        rx.FLOW_STATUS.u32(rule.status if pcc else None),
        _write_qos(rule.qos, rule.maximum, rule.guaranteed, flags),
        PRECEDENCE.u32(rule.precedence),
        rx.AF_CHARGING_IDENTIFIER.text(rule.charging_id if pcc else None),
    )
    return b"".join(pieces)


def read_rule(name: str, avps: Avps, old: Rule | None) -> Rule | RuleFailure:
    filters = _read_filters(avps, FLOW_INFORMATION, rx.FLOW_DESCRIPTION)
    data = avps.octets(QOS_INFORMATION) or b""
    qci, arp, maximum, guaranteed = (_read_usual_qos if len(data) <= 256 else _read_qos)(data)
    rule = begin_rule(name, old, filters, qci, arp)
    if not isinstance(rule, Rule):
        return rule
    status, precedence = avps.enum(rx.FLOW_STATUS, FlowStatus), avps.u32(PRECEDENCE)
    return rule._replace(
        status=rule.status if status is None else status,
        maximum=maximum or rule.maximum,
        guaranteed=guaranteed or rule.guaranteed,
        precedence=rule.precedence if precedence is None else precedence,
        charging_id=avps.text(rx.AF_CHARGING_IDENTIFIER) or rule.charging_id,
    )


def write_default_bearer(qos: Qos | None, flags: bool) -> bytes:
    return DEFAULT_EPS_BEARER_QOS.group(QOS_CLASS_IDENTIFIER.u32(qos.qci), _write_arp(qos.arp, flags)) if qos else b""


def read_default_bearer(avps: Avps) -> Qos | None:
    group = avps.group(DEFAULT_EPS_BEARER_QOS)
    if not group:
        return None
    arp = _read_arp(group)
    if arp is None:
        raise ALLOCATION_RETENTION_PRIORITY.missing()
    return Qos(group.need_u32(QOS_CLASS_IDENTIFIER), arp)


def write_ambr(ambr: BitRates | None) -> bytes:
    return QOS_INFORMATION.group(_write_rates(ambr, APN_AMBR_UL, APN_AMBR_DL)) if ambr else b""


def read_ambr(avps: Avps) -> BitRates | None:
    found = (_read_rates(qos, APN_AMBR_UL, APN_AMBR_DL) for qos in avps.groups(QOS_INFORMATION))
    return next(filter(None, found), None)


def write_ue_request(request: UeRequest) -> bytes:
    group, content = _filter_avps(request.tft)
    rates = _write_rates(request.guaranteed, GUARANTEED_BITRATE_UL, GUARANTEED_BITRATE_DL)
    qos = QOS_CLASS_IDENTIFIER.u32(request.qci) + rates
    pieces = (
        *(group.group(content.text(text), FLOW_DIRECTION.u32(way)) for text, way in request.filters),
        PACKET_FILTER_OPERATION.u32(None if request.tft else request.operation),
        QOS_INFORMATION.group(qos) if qos else b"",
    )
    return b"".join(pieces)


def read_ue_request(avps: Avps, triggers: tuple[int, ...]) -> UeRequest | None:
    tft = Trigger.RESOURCE_REQUEST not in triggers
    if tft and Trigger.TFT_CHANGE not in triggers:
        return None
    operation = avps.enum(PACKET_FILTER_OPERATION, FilterOperation)
    qci, _, _, guaranteed = _read_qos(avps.octets(QOS_INFORMATION) or b"")
    filters = _read_filters(avps, *_filter_avps(tft))
    return UeRequest(filters, FilterOperation.ADD if operation is None else operation, qci, guaranteed, tft)


def _filter_avps(tft: bool) -> tuple[Avp, Avp]:
    return (TFT_PACKET_FILTER_INFORMATION, TFT_FILTER) if tft else (PACKET_FILTER_INFORMATION, PACKET_FILTER_CONTENT)


def _read_filters(avps: Avps, group: Avp, content: Avp) -> tuple[PacketFilter, ...]:
    return tuple(
        PacketFilter(item.text(content) or "", item.enum(FLOW_DIRECTION, Direction) or Direction.UNSPECIFIED)
        for item in avps.groups(group)
    )


@lru_cache(maxsize=1024)
def _write_qos(qos: Qos, maximum: BitRates | None, guaranteed: BitRates | None, flags: bool) -> bytes:
    return QOS_INFORMATION.group(
        QOS_CLASS_IDENTIFIER.u32(qos.qci),
        _write_rates(maximum, rx.MAX_REQUESTED_BANDWIDTH_UL, rx.MAX_REQUESTED_BANDWIDTH_DL),
        _write_rates(guaranteed, GUARANTEED_BITRATE_UL, GUARANTEED_BITRATE_DL),
        _write_arp(qos.arp, flags),
    )


def _write_rates(rates: BitRates | None, uplink: Avp, downlink: Avp) -> bytes:
    return uplink.u32(rates.uplink) + downlink.u32(rates.downlink) if rates else b""


def _write_arp(arp: Arp, flags: bool) -> bytes:
    return ALLOCATION_RETENTION_PRIORITY.group(
        PRIORITY_LEVEL.u32(arp.level),
        rx.PREEMPTION_CAPABILITY.switch(arp.capable if flags else None),
        rx.PREEMPTION_VULNERABILITY.switch(arp.vulnerable if flags else None),
    )


def _read_qos(data: bytes) -> tuple[int | None, Arp | None, BitRates | None, BitRates | None]:
    avps = Avps(data)
    return (
        avps.u32(QOS_CLASS_IDENTIFIER),
        _read_arp(avps),
        _read_rates(avps, rx.MAX_REQUESTED_BANDWIDTH_UL, rx.MAX_REQUESTED_BANDWIDTH_DL),
        _read_rates(avps, GUARANTEED_BITRATE_UL, GUARANTEED_BITRATE_DL),
    )


_read_usual_qos = lru_cache(maxsize=1024)(_read_qos)


def _read_rates(avps: Avps, uplink: Avp, downlink: Avp) -> BitRates | None:
    return BitRates(avps.u32(uplink) or 0, avps.u32(downlink) or 0) if uplink in avps or downlink in avps else None


def _read_arp(outer: Avps) -> Arp | None:
    avps = outer.group(ALLOCATION_RETENTION_PRIORITY)
    if avps is None:
        return None
    level = avps.need_u32(PRIORITY_LEVEL)
    if not 1 <= level <= 15:
        raise PRIORITY_LEVEL.invalid(level.to_bytes(4), f"must be 1 to 15, not {level}")
    # Left out, the flags are "not capable" and "vulnerable" (5.3.46, 5.3.47).
    return Arp(
        level, avps.switch(rx.PREEMPTION_CAPABILITY) is True, avps.switch(rx.PREEMPTION_VULNERABILITY) is not False
    )
