"""The bodies of Npcf_SMPolicyControl (TS 29.512 5.6), for both ends.

A `write` function gives a JSON value. A `read` function takes a Field, and raises Problem.
A rule's QoS, gate and charging data each have the rule's name as their id.
"""

from __future__ import annotations

import ipaddress
import re
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from ims_stack.pcc import (
    Access,
    Attachment,
    BitRates,
    Decision,
    Direction,
    FilterOperation,
    PacketFilter,
    Qos,
    Rule,
    RuleFailure,
    RuleReport,
    Trigger,
    UeRequest,
    begin_rule,
)
from ims_stack.sbi.fields import Field
from ims_stack.sbi.problem import Problem
from ims_stack.sbi.values import FLOW_STATUSES, Json, name_of, read_arp, read_ip, read_rate, said, write_arp, write_rate

POLICIES = "/npcf-smpolicycontrol/v1/sm-policies"
"""POST here creates. The Location that comes back takes GET, and POST at `/update` and `/delete`."""
MAX_RULES = 100_000
"""In one body."""


_NO_SUPI = "imsi-000000000000000"
_SESSION_RULE = "default"
_ACCESSES = {"3GPP_ACCESS": Access.FIVE_GS, "NON_3GPP_ACCESS": Access.NON_3GPP_FIVE_GS}
_DIRECTIONS = dict(zip(("UNSPECIFIED", "DOWNLINK", "UPLINK", "BIDIRECTIONAL"), Direction, strict=True))
_ACTIVE = {"ACTIVE": True, "INACTIVE": False}
_OPERATIONS = {
    "CREATE_PCC_RULE": FilterOperation.ADD,
    "DELETE_PCC_RULE": FilterOperation.DELETE,
    "MODIFY_PCC_RULE_AND_ADD_PACKET_FILTERS": FilterOperation.MODIFY,
}
_TRIGGERS: dict[str, int] = {
    "AC_TY_CH": Trigger.ACCESS_CHANGE,
    "UE_IP_CH": Trigger.ADDRESS_ALLOCATED,
    "SUCC_RES_ALLO": Trigger.ALLOCATION_SUCCEEDED,
    "RES_MO_RE": Trigger.RESOURCE_REQUEST,
}
_FAILURES: dict[str, int] = {
    "UNK_RULE_ID": RuleFailure.UNKNOWN_NAME,
    "NF_MAL": RuleFailure.GATEWAY_FAULT,
    "RES_LIM": RuleFailure.RESOURCE_LIMIT,
    "MAX_NR_QoS_FLOW": RuleFailure.TOO_MANY_BEARERS,
    "MISS_FLOW_INFO": RuleFailure.MISSING_FLOW,
    "RES_ALLO_FAIL": RuleFailure.RESOURCE_ALLOCATION,
    "UNSUCC_QOS_VAL": RuleFailure.QOS_VALIDATION,
}


class Create(NamedTuple):
    attachment: Attachment
    """Its APN is the DNN. A subscriber is an IMSI's digits, or any other name."""
    notification_uri: str
    """The callbacks are POSTs to this, with `/update` or `/terminate` added."""
    pdu_session_id: int = 1


class Update(NamedTuple):
    reports: tuple[RuleReport, ...] = ()
    triggers: tuple[int, ...] = ()
    """Those that N7 has no name for are left out. The fields below bring their own."""
    attachment: Attachment = Attachment()
    """A new address or access."""
    released: Attachment = Attachment()
    """An address that is gone."""
    ue_request: UeRequest | None = None


def write_create(create: Create) -> Json:
    attachment = create.attachment
    name = next(iter(attachment.subscribers), None)
    return said(
        supi=_NO_SUPI if name is None else f"imsi-{name}" if name.isdigit() else f"nai-{name}",
        invalidSupi=True if name is None else None,
        pduSessionId=create.pdu_session_id,
        pduSessionType="IPV4" if not attachment.ipv6_prefix else "IPV4V6" if attachment.ipv4 else "IPV6",
        dnn=attachment.apn,
        notificationUri=create.notification_uri,
        sliceInfo={"sst": 1},
        accessType=_write_access(attachment.access or Access.FIVE_GS),
        ipv4Address=attachment.ipv4,
        ipv6AddressPrefix=attachment.ipv6_prefix,
    )


def read_create(body: Field) -> Create:
    supi = body.object()["supi"].text(".+", longest=256)
    names = [None if body["invalidSupi"].optional_boolean() else supi, body["gpsi"].optional_text(longest=256)]
    number = body["pduSessionId"].integer(0, 255)
    body["pduSessionType"].text()
    body["sliceInfo"].object()["sst"].integer(0, 255)
    attachment = _read_addresses(body["ipv4Address"], body["ipv6AddressPrefix"])._replace(
        apn=body["dnn"].text(longest=256),
        subscribers=tuple(re.sub("^(imsi|nai|msisdn)-", "", name) for name in names if name),
        access=body["accessType"].optional_enum(_ACCESSES) or Access.FIVE_GS,
    )
    return Create(attachment, body["notificationUri"].text(), number)


def write_update(update: Update) -> Json:
    new, gone, triggers = update.attachment, update.released, [*update.triggers]
    triggers += [Trigger.ADDRESS_ALLOCATED] if new.address or gone.address else []
    triggers += [Trigger.ACCESS_CHANGE] if new.access is not None else []
    triggers += [Trigger.RESOURCE_REQUEST] if update.ue_request else []
    return said(
        repPolicyCtrlReqTriggers=_write_triggers(triggers),
        accessType=None if new.access is None else _write_access(new.access),
        ipv4Address=new.ipv4,
        ipv6AddressPrefix=new.ipv6_prefix,
        relIpv4Address=gone.ipv4,
        relIpv6AddressPrefix=gone.ipv6_prefix,
        ruleReports=_write_reports(update.reports),
        ueInitResReq=_write_ue_request(update.ue_request) if update.ue_request else None,
    )


def read_update(body: Field) -> Update:
    triggers = _read_triggers(body.object()["repPolicyCtrlReqTriggers"])
    new = _read_addresses(body["ipv4Address"], body["ipv6AddressPrefix"])
    return Update(
        _read_reports(body["ruleReports"]),
        triggers,
        new._replace(access=body["accessType"].optional_enum(_ACCESSES)),
        _read_addresses(body["relIpv4Address"], body["relIpv6AddressPrefix"]),
        _read_ue_request(body["ueInitResReq"]) if Trigger.RESOURCE_REQUEST in triggers else None,
    )


def write_decision(decision: Decision, *, change: bool = False) -> Json:
    """The answer to a create or an update. In a `change`, a rate that a rule lacks is null, in case it had one."""
    rules, qos, gates, charging = (dict[str, Any].fromkeys(decision.remove) for _ in range(4))
    for rule in decision.install:
        name = rule.name
        rules[name] = said(
            pccRuleId=name,
            flowInfos=_write_filters(rule.filters, "flowDescription"),
            precedence=rule.precedence,
            refQosData=[name],
            refTcData=[name],
            refChgData=[name] if rule.charging_id else None,
        )
        rates = _write_rates(rule.maximum, "maxbr") | _write_rates(rule.guaranteed, "gbr")
        qos[name] = {"qosId": name} | _write_qos(rule.qos) | (rates if change else said(**rates))
        gates[name] = {"tcId": name, "flowStatus": name_of(FLOW_STATUSES, rule.status)}
        if rule.charging_id:
            charging[name] = {"chgId": name, "afChargId": rule.charging_id}
    session = said(
        authDefQos=decision.default_bearer and _write_qos(decision.default_bearer),
        authSessAmbr=decision.ambr and {way: write_rate(bps) for way, bps in decision.ambr._asdict().items()},
    )
    confirm = [rule.name for rule in decision.install if rule.notify]
    return said(
        sessRules={_SESSION_RULE: {"sessRuleId": _SESSION_RULE} | session} if session else None,
        pccRules=rules,
        qosDecs=qos,
        traffContDecs=gates,
        chgDecs=charging,
        policyCtrlReqTriggers=_write_triggers(decision.triggers),
        lastReqRuleData=[{"refPccRuleIds": confirm, "reqData": ["SUCC_RES_ALLO"]}] if confirm else None,
    )


def read_decision(body: Field, installed: Callable[[str], Rule | None]) -> tuple[Decision, list[RuleReport]]:
    """A decision, and a report on each rule that is too incomplete to be part of it.

    What a rule leaves out is taken from the installed rule of its name (4.2.6.1). The data that it refers to
    must be in the same decision, or else count as unchanged.
    """
    confirm = {
        name.text()
        for item in body["lastReqRuleData"].optional_array()
        if any(kind.text() == "SUCC_RES_ALLO" for kind in item["reqData"].array())
        for name in item["refPccRuleIds"].array(1, MAX_RULES)
    }
    entries = body["pccRules"].optional_map(MAX_RULES)
    for table in ("qosDecs", "traffContDecs"):  # Data may change without its rule.
        changed = (name for name, data in body[table].optional_map(MAX_RULES).items() if data and installed(name))
        entries |= {name: Field({}) for name in changed if name not in entries}
    install, remove, reports = [], [], []
    for name, entry in entries.items():
        if entry.null:
            remove.append(name)
        elif isinstance(rule := _read_rule(name, entry, body, installed(name)), Rule):
            install.append(rule._replace(notify=name in confirm))
        else:
            reports.append(RuleReport((name,), False, rule))
    default_bearer = ambr = None
    for session in body["sessRules"].optional_map().values():
        if qos := session["authDefQos"]:
            if (arp := read_arp(qos["arp"])) is None:
                raise qos["arp"].wrong("is missing", "MANDATORY_IE_MISSING")
            default_bearer = Qos(qos["5qi"].integer(0, 255), arp)
        if rates := session["authSessAmbr"]:
            ambr = BitRates(read_rate(rates["uplink"]) or 0, read_rate(rates["downlink"]) or 0)
    triggers = _read_triggers(body["policyCtrlReqTriggers"])
    return Decision(tuple(install), tuple(remove), default_bearer, ambr, triggers), reports


def write_notification(resource: str, decision: Decision) -> Json:
    """For the update callback."""
    return {"resourceUri": resource, "smPolicyDecision": write_decision(decision, change=True)}


def read_notification(body: Field, installed: Callable[[str], Rule | None]) -> tuple[Decision, list[RuleReport]]:
    return read_decision(body.object()["smPolicyDecision"], installed)


def write_notification_answer(reports: Iterable[RuleReport], *, whole: bool = False) -> tuple[int, Any]:
    """The status, and the body or None. `whole` is whether all of the decision failed (4.2.3.16)."""
    written = _write_reports(reports)
    if written is None:
        return 204, None
    cause = "PCC_QOS_FLOW_EVENT" if any(each.get("failureCode") == "RES_ALLO_FAIL" for each in written) else None
    cause = cause or "PCC_RULE_EVENT"
    if whole:
        return 400, {"error": Problem(400, "no rule could be enforced", cause=cause).to_json(), "ruleReports": written}
    return 200, [{"failureCause": cause, "ruleReports": written}]


def read_notification_answer(status: int, body: Field) -> tuple[RuleReport, ...]:
    """The reports in an answer of 200 or 400. A 200 may also hold other things, which are no failures."""
    parts = body.array() if isinstance(body.value, list) else [body]
    parts = [part for part in parts if status in (200, 400) and isinstance(part.value, dict)]
    return tuple(report for part in parts for report in _read_reports(part["ruleReports"]))


def write_termination(resource: str, cause: str = "UNSPECIFIED") -> Json:
    return {"resourceUri": resource, "cause": cause}


def read_termination(body: Field) -> str:
    """The cause."""
    body.object()["resourceUri"].text()
    return body["cause"].text()


def write_delete() -> Json:
    return {}


def _read_rule(name: str, entry: Field, decision: Field, old: Rule | None) -> Rule | RuleFailure:
    def data(reference: str, table: str) -> Field:
        return decision[table][entry[reference].array(1, 1)[0].text() if entry[reference] else name]

    def rates(prefix: str, before: BitRates | None) -> BitRates | None:
        pair = qos[f"{prefix}Ul"], qos[f"{prefix}Dl"]
        both = zip(pair, before or (None, None), strict=True)
        up, down = (was if now.absent else read_rate(now) for now, was in both)
        return None if up is None and down is None else BitRates(up or 0, down or 0)

    filters, qos = _read_filters(entry["flowInfos"], "flowDescription"), data("refQosData", "qosDecs")
    rule = begin_rule(name, old, filters, qos["5qi"].optional_integer(0, 255), read_arp(qos["arp"]))
    if not isinstance(rule, Rule):
        return rule
    status = data("refTcData", "traffContDecs")["flowStatus"].optional_enum(FLOW_STATUSES)
    precedence = entry["precedence"].optional_integer()
    return rule._replace(
        status=rule.status if status is None else status,
        maximum=rates("maxbr", rule.maximum),
        guaranteed=rates("gbr", rule.guaranteed),
        precedence=rule.precedence if precedence is None else precedence,
        charging_id=data("refChgData", "chgDecs")["afChargId"].optional_text() or rule.charging_id,
    )


def _write_reports(reports: Iterable[RuleReport]) -> list[Json] | None:
    return [
        said(
            pccRuleIds=list(report.names),
            ruleStatus=name_of(_ACTIVE, report.active),
            failureCode=None if report.failure is None else name_of(_FAILURES, report.failure) or "NF_MAL",
        )
        for report in reports
        if report.names
    ] or None


def _read_reports(reports: Field) -> tuple[RuleReport, ...]:
    """A failure code that we do not act on counts as a fault of the SMF."""
    return tuple(
        RuleReport(
            tuple(name.text() for name in item["pccRuleIds"].array(1, MAX_RULES)),
            item["ruleStatus"].enum(_ACTIVE),
            _FAILURES.get(code.text(), RuleFailure.GATEWAY_FAULT) if (code := item["failureCode"]) else None,
        )
        for item in reports.optional_array(MAX_RULES)
    )


def _write_ue_request(request: UeRequest) -> Json:
    qos = None if request.qci is None else said(**{"5qi": request.qci}, **_write_rates(request.guaranteed, "gbr"))
    filters = _write_filters(request.filters, "packFiltCont") or [{}]
    return said(ruleOp=name_of(_OPERATIONS, request.operation), packFiltInfo=filters, reqQos=qos)


def _read_ue_request(request: Field) -> UeRequest:
    operation = _OPERATIONS.get(request.object()["ruleOp"].text(), FilterOperation.MODIFY)
    qos = request["reqQos"]
    up, down = (read_rate(rate) or 0 for rate in (qos["gbrUl"], qos["gbrDl"]))
    filters = _read_filters(request["packFiltInfo"], "packFiltCont")
    return UeRequest(filters, operation, qos["5qi"].optional_integer(0, 255), BitRates(up, down) if up + down else None)


def _write_filters(filters: Iterable[PacketFilter], content: str) -> list[Json]:
    return [{content: text, "flowDirection": name_of(_DIRECTIONS, way)} for text, way in filters]


def _read_filters(filters: Field, content: str) -> tuple[PacketFilter, ...]:
    return tuple(
        PacketFilter(item[content].text(), item["flowDirection"].optional_enum(_DIRECTIONS) or Direction.UNSPECIFIED)
        for item in filters.optional_array()
        if item[content]
    )


def _write_triggers(triggers: Iterable[int]) -> list[str] | None:
    return list(dict.fromkeys(filter(None, (name_of(_TRIGGERS, each) for each in triggers)))) or None


def _read_triggers(triggers: Field) -> tuple[int, ...]:
    return tuple(_TRIGGERS[name] for item in triggers.optional_array() if (name := item.text()) in _TRIGGERS)


def _write_access(access: int) -> str:
    return "NON_3GPP_ACCESS" if access in (Access.NON_3GPP_EPS, Access.NON_3GPP_FIVE_GS) else "3GPP_ACCESS"


def _read_addresses(ipv4: Field, prefix: Field) -> Attachment:
    try:
        network = ipaddress.IPv6Network(prefix.text("[0-9A-Fa-f:./]+"), strict=False) if prefix else None
    except ValueError:
        raise prefix.wrong("must be an IPv6 prefix, like 2001:db8::/64") from None
    return Attachment(read_ip(ipv4, 4), str(network) if network else None)


def _write_qos(qos: Qos) -> Json:
    return {"5qi": qos.qci, "arp": write_arp(qos.arp)}


def _write_rates(rates: BitRates | None, prefix: str) -> Json:
    up, down = map(write_rate, rates) if rates else (None, None)
    return {f"{prefix}Ul": up, f"{prefix}Dl": down}
