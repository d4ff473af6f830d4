"""The messages of Gx and Gxx (TS 29.212 5.3, 5.6, 5a.3 and 5a.6), for both ends.

A `write` function gives what follows the AVPs that every request or answer has. A `read` function raises DiameterError.
Each speaks Gx unless it is given the dialect GXX.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from enum import IntEnum
from typing import NamedTuple

from ims_stack.diameter import base, gx_qos, results
from ims_stack.diameter.avp import TGPP, Avp, Avps
from ims_stack.diameter.exchange import Answer
from ims_stack.pcc import (
    Access,
    Attachment,
    BearerMode,
    Decision,
    Rule,
    RuleFailure,
    RuleReport,
    Trigger,
    UeRequest,
)

CALLED_STATION_ID = Avp("Called-Station-Id", 30)
CHARGING_RULE_INSTALL = Avp("Charging-Rule-Install", 1001, TGPP)
CHARGING_RULE_REMOVE = Avp("Charging-Rule-Remove", 1002, TGPP)
CHARGING_RULE_DEFINITION = Avp("Charging-Rule-Definition", 1003, TGPP)
CHARGING_RULE_NAME = Avp("Charging-Rule-Name", 1005, TGPP)
EVENT_TRIGGER = Avp("Event-Trigger", 1006, TGPP)
CHARGING_RULE_REPORT = Avp("Charging-Rule-Report", 1018, TGPP)
PCC_RULE_STATUS = Avp("PCC-Rule-Status", 1019, TGPP)
BEARER_CONTROL_MODE = Avp("Bearer-Control-Mode", 1023, TGPP)
NETWORK_REQUEST_SUPPORT = Avp("Network-Request-Support", 1024, TGPP)
IP_CAN_TYPE = Avp("IP-CAN-Type", 1027, TGPP)
RULE_FAILURE_CODE = Avp("Rule-Failure-Code", 1031, TGPP)
QOS_RULE_INSTALL = Avp("QoS-Rule-Install", 1051, TGPP)
QOS_RULE_REMOVE = Avp("QoS-Rule-Remove", 1052, TGPP)
QOS_RULE_DEFINITION = Avp("QoS-Rule-Definition", 1053, TGPP)
QOS_RULE_NAME = Avp("QoS-Rule-Name", 1054, TGPP)
QOS_RULE_REPORT = Avp("QoS-Rule-Report", 1055, TGPP)
RESOURCE_ALLOCATION_NOTIFICATION = Avp("Resource-Allocation-Notification", 1063, TGPP, mandatory=False)

FEATURES = 1 << 0 | 1 << 1 | 1 << 3 | 1 << 25
"""Of feature list 1: Rel8, Rel9, Rel10 and the mission-critical QCIs."""

_AUTHORIZE_ONLY = 0
_LOGOUT = 1
_IMSI, _SIP_URI = 1, 2
_INACTIVE = 1
_CONFIRM = 0


class Dialect(NamedTuple):
    """Gxx is Gx with other names for its rules, which have no gate and no charging."""

    name: str
    application: int
    features: int
    rule_event: int
    """The result of an RAA that reports a failed rule."""
    install: Avp
    remove: Avp
    definition: Avp
    rule_name: Avp
    report: Avp


GX = Dialect(
    "Gx",
    base.GX,
    FEATURES,
    results.PCC_RULE_EVENT,
    CHARGING_RULE_INSTALL,
    CHARGING_RULE_REMOVE,
    CHARGING_RULE_DEFINITION,
    CHARGING_RULE_NAME,
    CHARGING_RULE_REPORT,
)
GXX = Dialect(
    "Gxx",
    base.GXX,
    1 << 0,  # Rel9; the bit is unverified
    5145,
    QOS_RULE_INSTALL,
    QOS_RULE_REMOVE,
    QOS_RULE_DEFINITION,
    QOS_RULE_NAME,
    QOS_RULE_REPORT,
)


class RequestType(IntEnum):
    INITIAL = 1
    UPDATE = 2
    TERMINATION = 3


class Ccr(NamedTuple):
    request_type: RequestType
    number: int
    attachment: Attachment = Attachment()
    """With the trigger ADDRESS_ALLOCATED or ADDRESS_RELEASED, its address is the one that came or went."""
    reports: tuple[RuleReport, ...] = ()
    features: int | None = None
    network_requests: bool | None = None
    """Whether the network may set up bearers. A reader finds it in the attachment as well."""
    triggers: tuple[int, ...] = ()
    ue_request: UeRequest | None = None
    """It brings its own trigger."""


def write_ccr(ccr: Ccr, dialect: Dialect = GX) -> bytes:
    attachment, initial = ccr.attachment, ccr.request_type is RequestType.INITIAL
    subscribers = (
        base.SUBSCRIPTION_ID.group(
            base.SUBSCRIPTION_ID_TYPE.u32(_IMSI if name.isdigit() else _SIP_URI), base.SUBSCRIPTION_ID_DATA.text(name)
        )
        for name in attachment.subscribers
    )
    triggers = dict.fromkeys(ccr.triggers)
    if ccr.ue_request:
        triggers[Trigger.TFT_CHANGE if ccr.ue_request.tft else Trigger.RESOURCE_REQUEST] = None
    access = Access.EPS if attachment.access is None else attachment.access
    support = attachment.network_requests if initial and ccr.network_requests is None else ccr.network_requests
    pieces = (
        base.CC_REQUEST_TYPE.u32(ccr.request_type),
        base.CC_REQUEST_NUMBER.u32(ccr.number),
        *subscribers,
        base.write_features(ccr.features),
        NETWORK_REQUEST_SUPPORT.u32(support),
        base.write_ue_address(attachment.ipv4),
        base.write_ue_address(attachment.ipv6_prefix),
        IP_CAN_TYPE.u32(access if initial or Trigger.ACCESS_CHANGE in triggers else None),
        base.TERMINATION_CAUSE.u32(_LOGOUT if ccr.request_type is RequestType.TERMINATION else None),
        CALLED_STATION_ID.text(attachment.apn or None),
        write_reports(ccr.reports, dialect),
        *map(EVENT_TRIGGER.u32, triggers),
        gx_qos.write_ue_request(ccr.ue_request) if ccr.ue_request else b"",
    )
    return b"".join(pieces)


def read_ccr(avps: Avps, dialect: Dialect = GX) -> Ccr:
    request_type = avps.enum(base.CC_REQUEST_TYPE, RequestType)
    if request_type is None:
        raise base.CC_REQUEST_TYPE.missing(4)
    ipv6 = base.read_ue_ipv6(avps)
    support = avps.u32(NETWORK_REQUEST_SUPPORT)
    attachment = Attachment(
        base.read_ue_ipv4(avps),
        str(ipv6.network) if ipv6 else None,
        avps.text(CALLED_STATION_ID) or "",
        tuple(item.need_text(base.SUBSCRIPTION_ID_DATA) for item in avps.groups(base.SUBSCRIPTION_ID)),
        avps.u32(IP_CAN_TYPE),
        None if support is None else bool(support),
    )
    triggers = avps.u32s(EVENT_TRIGGER)
    return Ccr(
        request_type,
        avps.need_u32(base.CC_REQUEST_NUMBER),
        attachment,
        read_reports(avps, dialect),
        base.read_features(avps),
        attachment.network_requests,
        triggers,
        gx_qos.read_ue_request(avps, triggers),
    )


def write_cca(request: Ccr, decision: Decision, dialect: Dialect = GX) -> bytes:
    """The answer to a CCR-I, or to a CCR-U that pulls rules. Unless the decision has a mode, the request's holds."""
    features = None if request.features is None else request.features & dialect.features
    if decision.mode is None and request.network_requests is not None:
        decision = decision._replace(mode=BearerMode.UE_AND_NETWORK if request.network_requests else BearerMode.UE_ONLY)
    return base.write_features(features) + _write_decision(decision, dialect)


def write_rar(decision: Decision, dialect: Dialect = GX) -> bytes:
    return base.RE_AUTH_REQUEST_TYPE.u32(_AUTHORIZE_ONLY) + _write_decision(decision, dialect)


def read_decision(
    avps: Avps, installed: Callable[[str], Rule | None], dialect: Dialect = GX
) -> tuple[Decision, list[RuleReport]]:
    """The decision in a CCA or an RAR, and a report on each rule that is too incomplete to be part of it.

    What a definition leaves out is taken from the installed rule of its name (5.3.4).
    """
    remove = dict.fromkeys(name for item in avps.groups(dialect.remove) for name in item.texts(dialect.rule_name))
    install, reports = [], []
    for item in avps.groups(dialect.install):
        if predefined := item.texts(dialect.rule_name):
            reports.append(RuleReport(predefined, False, RuleFailure.UNKNOWN_NAME))
        notify = item.u32(RESOURCE_ALLOCATION_NOTIFICATION) == _CONFIRM
        for definition in item.groups(dialect.definition):
            name = definition.need_text(dialect.rule_name)
            rule = gx_qos.read_rule(name, definition, None if name in remove else installed(name))
            if isinstance(rule, Rule):
                install.append(rule._replace(notify=True) if notify else rule)
            else:
                reports.append(RuleReport((name,), False, rule))
    default_bearer, ambr = gx_qos.read_default_bearer(avps), gx_qos.read_ambr(avps)
    triggers, mode = avps.u32s(EVENT_TRIGGER), avps.enum(BEARER_CONTROL_MODE, BearerMode)
    return Decision(tuple(install), tuple(remove), default_bearer, ambr, triggers, mode), reports


def write_reports(reports: Iterable[RuleReport], dialect: Dialect = GX) -> bytes:
    """For an RAA or a CCR."""
    return b"".join(
        dialect.report.group(
            *map(dialect.rule_name.text, report.names),
            PCC_RULE_STATUS.switch(report.active),
            RULE_FAILURE_CODE.u32(report.failure),
        )
        for report in reports
    )


def read_reports(avps: Avps, dialect: Dialect = GX) -> tuple[RuleReport, ...]:
    """A rule that is only temporarily inactive is still installed, and so counts as active."""
    return tuple(
        RuleReport(item.texts(dialect.rule_name), item.u32(PCC_RULE_STATUS) != _INACTIVE, item.u32(RULE_FAILURE_CODE))
        for item in avps.groups(dialect.report)
    )


def is_transient(failure: Answer) -> bool:
    """Whether a request that failed is worth sending again (RFC 6733 7.1.3, 7.1.4)."""
    code = failure.code
    return not failure.answered or code in (results.UNABLE_TO_DELIVER, results.TOO_BUSY) or code // 1000 == 4


def _write_decision(decision: Decision, dialect: Dialect) -> bytes:
    flags = decision.arp_flags
    pieces = [BEARER_CONTROL_MODE.u32(decision.mode), *map(EVENT_TRIGGER.u32, decision.triggers)]
    if decision.remove:
        pieces.append(dialect.remove.group(*map(dialect.rule_name.text, decision.remove)))
    for notify in (False, True):
        if rules := [_write_rule(rule, flags, dialect) for rule in decision.install if rule.notify == notify]:
            pieces.append(
                dialect.install.group(*rules, RESOURCE_ALLOCATION_NOTIFICATION.u32(_CONFIRM if notify else None))
            )
    pieces += [gx_qos.write_ambr(decision.ambr), gx_qos.write_default_bearer(decision.default_bearer, flags)]
    return b"".join(pieces)


def _write_rule(rule: Rule, flags: bool, dialect: Dialect) -> bytes:
    return dialect.definition.group(
        dialect.rule_name.text(rule.name), gx_qos.write_rule(rule, flags, pcc=dialect is GX)
    )
