"""The bodies of N5, Npcf_PolicyAuthorization (TS 29.514 5.6), for both ends.

A `write` function gives a JSON object. A `read` function takes the whole body and raises Problem.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from enum import IntFlag
from typing import NamedTuple, TypeVar

from ims_stack.sbi import values
from ims_stack.sbi.fields import Field
from ims_stack.sbi.values import CAPABLE, FLOW_STATUSES, VULNERABLE, Json, name_of, read_rate, said, write_rate
from ims_stack.service import (
    FlowStatus,
    FlowUsage,
    MediaComponent,
    MediaType,
    PreemptionControl,
    ServiceInfo,
    SubComponent,
)

T = TypeVar("T")

API = "/npcf-policyauthorization/v1"
APP_SESSIONS = f"{API}/app-sessions"

ALLOCATION_FAILED = "FAILED_RESOURCES_ALLOCATION"
ALLOCATION_SUCCEEDED = "SUCCESSFUL_RESOURCES_ALLOCATION"
QOS_NOTICE = "QOS_NOTIF"
OUT_OF_CREDIT = "OUT_OF_CREDIT"

NO_PDU_SESSION = "PDU_SESSION_NOT_AVAILABLE"
NO_APP_SESSION = "APPLICATION_SESSION_CONTEXT_NOT_FOUND"
NOT_AUTHORISED = "REQUESTED_SERVICE_NOT_AUTHORIZED"

_MEDIA_TYPES = {kind.name: kind for kind in MediaType}
_USAGES = {"NO_INFO": FlowUsage.NO_INFORMATION, "RTCP": FlowUsage.RTCP, "AF_SIGNALLING": FlowUsage.SIGNALLING}
_SHARING = {"ENABLED": True, "DISABLED": False}
_CONTROLS = {
    "MOST_RECENT": PreemptionControl.NEWEST,
    "LEAST_RECENT": PreemptionControl.OLDEST,
    "HIGHEST_BW": PreemptionControl.HIGHEST_BANDWIDTH,
}
# Both scales have sixteen steps and rise to the last. We have found no specification that pairs them.
_PRIORITIES = {f"PRIO_{priority + 1}": priority for priority in range(16)}
_PRELIMINARY = {"PRELIMINARY": True, "FINAL": False}
_FORKED = {"SEVERAL_DIALOGUES": True, "SINGLE_DIALOGUE": False}
_ACTIVE = {"ACTIVE": True, "INACTIVE": False}
_GUARANTEED = {"GUARANTEED": True, "NOT_GUARANTEED": False}
_ONE_TIME = {"EVENT_DETECTION": False, "ONE_TIME": True, "PERIODIC": False}

_SESSION_NOT_NULL = ("afAppId", "mcpttId", "mpsId", "resPrio", "medComponents", "servInfStatus", "sipForkInd")
_COMPONENT_NOT_NULL = ("afAppId", "codecs", "fStatus", "medSubComps", "medType", "prioSharingInd", "resPrio")
_FLOW_NOT_NULL = ("fStatus", "flowUsage")
_MAX_CODEC_DATA = 65535


class Feature(IntFlag):
    """TS 29.514 5.8."""

    IMS_SBI = 1 << 4
    SIGNALLING_FLOW = 1 << 6  # ProvAFsignalFlow; that it is feature 7 is unverified
    MCPTT = 1 << 8
    PRIORITY_SHARING = 1 << 10
    MCPTT_PREEMPTION = 1 << 11


class Subscription(NamedTuple):
    events: tuple[str, ...]
    uri: str | None = None
    """Notifications go to this with `/notify` added."""
    one_time: frozenset[str] = frozenset()
    """Those of the events that are to be reported only once."""


class Create(NamedTuple):
    service: ServiceInfo
    uri: str
    """A request to end the session goes to this with `/terminate` added."""
    features: Feature
    subscription: Subscription | None = None
    dnn: str | None = None


class Update(NamedTuple):
    service: ServiceInfo
    """A component or flow that is null has the status REMOVED; null ARP flags have their defaults.

    Any other null reads as left out, so a PCF takes the session's values from the patched JSON.
    """
    subscription: Subscription | None = None


class Flows(NamedTuple):
    component: int
    numbers: tuple[int, ...] = ()
    """Empty for all the flows of the component."""
    active: bool | None = None
    """For a failed allocation: the earlier rules outlived it. For a QoS notice: the rate is guaranteed again."""


class Notice(NamedTuple):
    event: str
    flows: tuple[Flows, ...] = ()
    """Empty for the whole session."""
    active: bool | None = None
    """As in Flows, for a report that names none."""


def write_create(create: Create) -> Json:
    """A create cannot say that the call has forked."""
    service, address = create.service, create.service.ue_address or ""
    fixed = said(
        notifUri=create.uri,
        suppFeat=values.write_features(create.features),
        ueIpv4=address if address and ":" not in address else None,
        ueIpv6=address if ":" in address else None,
        dnn=create.dnn,
        gpsi=service.subscriber and re.sub(r"^tel:\+([0-9]{5,15})$", r"msisdn-\1", service.subscriber),
        afChargId=service.charging_id,
        servUrn=service.service_urn,
        evSubsc=create.subscription and write_subscription(create.subscription),
        medComponents={str(each.number): _write_component(each) for each in service.components},
    )
    return {"ascReqData": fixed | _write_service(service)}


def read_create(body: Field) -> Create:
    data = body.object()["ascReqData"].object()
    addresses = [data[name] for name in ("ueIpv4", "ueIpv6", "ueMac") if data[name]]
    if len(addresses) > 1:
        raise addresses[1].wrong(f"cannot stand beside {addresses[0].path}: give one address")
    if data["ueMac"]:
        raise data["ueMac"].wrong("names an Ethernet session, and only IP is offered: give ueIpv4 or ueIpv6")
    if not addresses:
        raise data["ueIpv4"].wrong("is missing, and so is ueIpv6", "MANDATORY_IE_MISSING")
    subscriber, urn = data["gpsi"].optional_text(), data["servUrn"].optional_text()
    service = _read_service(data, patch=False)._replace(
        ue_address=values.read_ip(data["ueIpv4"], 4) or values.read_ip(data["ueIpv6"], 6),
        subscriber=subscriber and re.sub("^msisdn-", "tel:+", subscriber),
        service_urn=urn and urn.removeprefix("urn:service:"),
        charging_id=data["afChargId"].optional_text(),
    )
    data["suppFeat"].text()
    features = Feature(values.read_features(data["suppFeat"]) or 0)
    subscription = read_subscription(data["evSubsc"]) if data["evSubsc"] else None
    return Create(service, data["notifUri"].text(), features, subscription, data["dnn"].optional_text())


def write_created(request: Json, features: Feature) -> Json:
    """The session as the PCF shows it. `request` is the body of the create, and `features` are those of both ends."""
    return {"ascReqData": request["ascReqData"], "ascRespData": {"suppFeat": values.write_features(features)}}


def read_created(body: Field) -> Feature | None:
    """The features, or None if none are listed. Open5GS lists them in its echo of the request."""
    bits = values.read_features(body["ascRespData"]["suppFeat"] or body["ascReqData"]["suppFeat"])
    return None if bits is None else Feature(bits)


def write_update(service: ServiceInfo) -> Json:
    """A merge patch that repeats the whole call, so that it is right whichever earlier ones have arrived.

    A component or flow that is REMOVED is null, unless another early dialog may still use it.
    """
    components = {
        str(each.number): _write_component(each, nulls=not service.forked)
        if each.status is not FlowStatus.REMOVED or service.forked
        else None
        for each in service.components
    }
    changing = said(medComponents=components, sipForkInd=name_of(_FORKED, service.forked))
    return {"ascReqData": changing | _write_service(service)}


def read_update(body: Field) -> Update:
    data = body.object()["ascReqData"].object()
    _refuse_nulls(data, _SESSION_NOT_NULL)
    service = _read_service(data, patch=True)._replace(forked=bool(data["sipForkInd"].optional_enum(_FORKED)))
    events = data["evSubsc"]
    subscription = read_subscription(events, least=0) if events else None
    return Update(service, subscription)


def write_subscription(subscription: Subscription) -> Json:
    events = [
        {"event": event, "notifMethod": name_of(_ONE_TIME, event in subscription.one_time)}
        for event in subscription.events
    ]
    return said(events=events, notifUri=subscription.uri)


def read_subscription(body: Field, least: int = 1) -> Subscription:
    items = body.object()["events"].array(least)
    events = {each["event"].text(): each["notifMethod"].optional_enum(_ONE_TIME) for each in items}
    once = frozenset(event for event, one_time in events.items() if one_time)
    return Subscription(tuple(events), body["notifUri"].optional_text(), once)


def write_notify(session_uri: str, notices: Iterable[Notice]) -> Json:
    events, failures, changes = [], [], []
    for event, flows, whole in notices:
        events.append(said(event=event, flows=_write_flows(flows)))
        for active in (False, True):
            named = _write_flows(each for each in flows if bool(each.active) is active)
            if not (named or (not flows and whole is active)):
                continue
            if event == ALLOCATION_FAILED:
                failures.append(said(mcResourcStatus=name_of(_ACTIVE, active), flows=named))
            elif event == QOS_NOTICE:
                changes.append(said(notifType=name_of(_GUARANTEED, active), flows=named))
    uri = f"{session_uri}/events-subscription"
    return said(evSubsUri=uri, evNotifs=events, failedResourcAllocReports=failures, qncReports=changes)


def read_notify(body: Field) -> tuple[Notice, ...]:
    """An event that has reports is one Notice for each."""
    reports = {
        ALLOCATION_FAILED: ("failedResourcAllocReports", "mcResourcStatus", _ACTIVE),
        QOS_NOTICE: ("qncReports", "notifType", _GUARANTEED),
    }
    notices: list[Notice] = []
    for item in body.object()["evNotifs"].array(1):
        event, flows = item["event"].text(longest=80), _read_flows(item, None)
        if event not in reports or not body[reports[event][0]]:
            notices.append(Notice(event, flows))
            continue
        name, status, choices = reports[event]
        for report in body[name].array(1):
            active = report[status].optional_enum(choices)
            named = _read_flows(report, active) or _read_flows(item, active)
            notices.append(Notice(event, named, None if named else active))
    return tuple(dict.fromkeys(notices))


def write_terminate(session_uri: str, cause: str) -> Json:
    return {"resUri": session_uri, "termCause": cause}


def read_terminate(body: Field) -> str | None:
    """The cause. A request without one still ends the session."""
    return body["termCause"].optional_text(longest=80)


def _write_service(service: ServiceInfo) -> Json:
    return said(
        afAppId=service.application,
        mcpttId=service.mcptt_id,
        mpsId=service.mps_id,
        resPrio=name_of(_PRIORITIES, service.priority),
        preemptControlInfo=name_of(_CONTROLS, service.preemption_control),
        servInfStatus=name_of(_PRELIMINARY, service.preliminary),
    )


def _write_component(component: MediaComponent, *, nulls: bool = False) -> Json:
    flows = {
        str(each.number): None if nulls and each.status is FlowStatus.REMOVED else _write_flow(each)
        for each in component.flows
    }
    return said(
        medCompN=component.number,
        medType=name_of(_MEDIA_TYPES, component.media_type),
        afAppId=component.application,
        fStatus=name_of(FLOW_STATUSES, component.status),
        marBwUl=write_rate(component.uplink_bps),
        marBwDl=write_rate(component.downlink_bps),
        rsBw=write_rate(component.rs_bps),
        rrBw=write_rate(component.rr_bps),
        prioSharingInd=name_of(_SHARING, component.sharing),
        resPrio=name_of(_PRIORITIES, component.priority),
        preemptCap=name_of(CAPABLE, component.capable),
        preemptVuln=name_of(VULNERABLE, component.vulnerable),
        codecs=list(component.codec_data),
        medSubComps=flows,
    )


def _write_flow(flow: SubComponent) -> Json:
    return said(
        fNum=flow.number,
        fDescs=list(flow.filters or ()),
        fStatus=name_of(FLOW_STATUSES, flow.status),
        flowUsage=name_of(_USAGES, flow.usage),
        marBwUl=write_rate(flow.uplink_bps),
        marBwDl=write_rate(flow.downlink_bps),
    )


def _write_flows(flows: Iterable[Flows]) -> list[Json]:
    return [said(medCompN=each.component, fNums=list(each.numbers)) for each in flows]


def _read_service(data: Field, *, patch: bool) -> ServiceInfo:
    return ServiceInfo(
        components=_numbered(data["medComponents"], "medCompN", _read_component, patch),
        application=data["afAppId"].optional_text(),
        priority=data["resPrio"].optional_enum(_PRIORITIES),
        mcptt_id=data["mcpttId"].optional_text(),
        mps_id=data["mpsId"].optional_text(),
        preemption_control=data["preemptControlInfo"].optional_enum(_CONTROLS),
        preliminary=bool(data["servInfStatus"].optional_enum(_PRELIMINARY)),
    )


def _numbered(field: Field, name: str, read: Callable[[int, Field, bool], T], patch: bool) -> tuple[T, ...]:
    """The entries of a map whose keys repeat their member `name`. In a patch, a null has only its key."""
    entries = []
    for key, entry in field.optional_map().items():
        if not re.fullmatch("0|[1-9][0-9]{0,8}", key):
            raise entry.wrong(f"must have its {name} as its key")
        if not (patch and entry.null) and entry.object()[name].integer() != int(key):
            raise entry[name].wrong(f"must be {key}, as its key is")
        entries.append(read(int(key), entry, patch))
    return tuple(entries)


def _read_component(number: int, field: Field, patch: bool) -> MediaComponent:
    if field.null:
        return MediaComponent(number, status=FlowStatus.REMOVED)
    if patch:
        _refuse_nulls(field, _COMPONENT_NOT_NULL)
    return MediaComponent(
        number=number,
        media_type=field["medType"].optional_enum(_MEDIA_TYPES),
        status=field["fStatus"].optional_enum(FLOW_STATUSES),
        flows=_numbered(field["medSubComps"], "fNum", _read_flow, patch),
        uplink_bps=read_rate(field["marBwUl"]),
        downlink_bps=read_rate(field["marBwDl"]),
        rs_bps=read_rate(field["rsBw"]),
        rr_bps=read_rate(field["rrBw"]),
        codec_data=tuple(each.text(longest=_MAX_CODEC_DATA) for each in field["codecs"].optional_array(2)),
        sharing=field["prioSharingInd"].optional_enum(_SHARING),
        priority=field["resPrio"].optional_enum(_PRIORITIES),
        capable=False if field["preemptCap"].null else field["preemptCap"].optional_enum(CAPABLE),
        vulnerable=True if field["preemptVuln"].null else field["preemptVuln"].optional_enum(VULNERABLE),
        application=field["afAppId"].optional_text(),
    )


def _read_flow(number: int, field: Field, patch: bool) -> SubComponent:
    if field.null:
        return SubComponent(number, status=FlowStatus.REMOVED)
    if patch:
        _refuse_nulls(field, _FLOW_NOT_NULL)
    filters = field["fDescs"]
    return SubComponent(
        number=number,
        filters=None if filters.absent else tuple(each.text() for each in filters.optional_array(2)),
        status=field["fStatus"].optional_enum(FLOW_STATUSES),
        usage=field["flowUsage"].optional_enum(_USAGES),
        uplink_bps=read_rate(field["marBwUl"]),
        downlink_bps=read_rate(field["marBwDl"]),
    )


def _read_flows(holder: Field, active: bool | None) -> tuple[Flows, ...]:
    return tuple(
        Flows(each["medCompN"].integer(), tuple(n.integer() for n in each["fNums"].optional_array()), active)
        for each in holder["flows"].optional_array()
    )


def _refuse_nulls(field: Field, names: Iterable[str]) -> None:
    for name in names:
        if field[name].null:
            raise field[name].wrong("cannot be removed with null: send the value that it is to have")
