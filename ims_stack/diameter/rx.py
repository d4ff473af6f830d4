"""The messages of Rx (TS 29.214 5.3 and 5.6), for both ends.

A `write` function gives what follows the AVPs that every request or answer has. A `read` function raises DiameterError.
"""

from __future__ import annotations

from enum import IntEnum
from typing import Final, NamedTuple

from ims_stack.diameter import base, results
from ims_stack.diameter.avp import ETSI, TGPP, Avp, Avps, DiameterError
from ims_stack.service import (
    Feature,
    FlowStatus,
    FlowUsage,
    MediaComponent,
    MediaType,
    PreemptionControl,
    ServiceInfo,
    SubComponent,
)

ABORT_CAUSE: Final = Avp("Abort-Cause", 500, TGPP)
AF_APPLICATION_IDENTIFIER: Final = Avp("AF-Application-Identifier", 504, TGPP)
AF_CHARGING_IDENTIFIER: Final = Avp("AF-Charging-Identifier", 505, TGPP)
FLOW_DESCRIPTION: Final = Avp("Flow-Description", 507, TGPP)
FLOW_NUMBER: Final = Avp("Flow-Number", 509, TGPP)
FLOWS: Final = Avp("Flows", 510, TGPP)
FLOW_STATUS: Final = Avp("Flow-Status", 511, TGPP)
FLOW_USAGE: Final = Avp("Flow-Usage", 512, TGPP)
SPECIFIC_ACTION: Final = Avp("Specific-Action", 513, TGPP)
MAX_REQUESTED_BANDWIDTH_DL: Final = Avp("Max-Requested-Bandwidth-DL", 515, TGPP)
MAX_REQUESTED_BANDWIDTH_UL: Final = Avp("Max-Requested-Bandwidth-UL", 516, TGPP)
MEDIA_COMPONENT_DESCRIPTION: Final = Avp("Media-Component-Description", 517, TGPP)
MEDIA_COMPONENT_NUMBER: Final = Avp("Media-Component-Number", 518, TGPP)
MEDIA_SUB_COMPONENT: Final = Avp("Media-Sub-Component", 519, TGPP)
MEDIA_TYPE: Final = Avp("Media-Type", 520, TGPP)
RR_BANDWIDTH: Final = Avp("RR-Bandwidth", 521, TGPP)
RS_BANDWIDTH: Final = Avp("RS-Bandwidth", 522, TGPP)
SIP_FORKING_INDICATION: Final = Avp("SIP-Forking-Indication", 523, TGPP)
CODEC_DATA: Final = Avp("Codec-Data", 524, TGPP)
SERVICE_URN: Final = Avp("Service-URN", 525, TGPP)
SERVICE_INFO_STATUS: Final = Avp("Service-Info-Status", 527, TGPP)
MPS_IDENTIFIER: Final = Avp("MPS-Identifier", 528, TGPP, mandatory=False)
RX_REQUEST_TYPE: Final = Avp("Rx-Request-Type", 533, TGPP, mandatory=False)
MCPTT_IDENTIFIER: Final = Avp("MCPTT-Identifier", 547, TGPP, mandatory=False)
MEDIA_COMPONENT_STATUS: Final = Avp("Media-Component-Status", 549, TGPP, mandatory=False)
PRIORITY_SHARING_INDICATOR: Final = Avp("Priority-Sharing-Indicator", 550, TGPP, mandatory=False)
PREEMPTION_CONTROL_INFO: Final = Avp("Pre-emption-Control-Info", 553, TGPP, mandatory=False)
PREEMPTION_CAPABILITY: Final = Avp("Pre-emption-Capability", 1047, TGPP, mandatory=False)
PREEMPTION_VULNERABILITY: Final = Avp("Pre-emption-Vulnerability", 1048, TGPP, mandatory=False)
RESERVATION_PRIORITY: Final = Avp("Reservation-Priority", 458, ETSI, mandatory=False)

MAX_COMPONENTS: Final = 256
"""Media components in an AAR, and flows in a component."""

_MAX_RATE: Final = 0xFFFFFFFF
_LOGOUT: Final = 1


class RequestType(IntEnum):
    INITIAL = 0
    UPDATE = 1
    RESTORATION = 2


class Action(IntEnum):
    """The values of Specific-Action that we act on. Others are carried as plain numbers."""

    SERVICE_INFORMATION_REQUEST = 0
    BEARER_LOST = 2
    BEARER_RECOVERED = 3
    BEARER_RELEASED = 4
    OUT_OF_CREDIT = 7
    ALLOCATION_SUCCEEDED = 8
    ALLOCATION_FAILED = 9


class AbortCause(IntEnum):
    BEARER_RELEASED = 0
    INSUFFICIENT_SERVER_RESOURCES = 1
    INSUFFICIENT_BEARER_RESOURCES = 2
    PS_TO_CS_HANDOVER = 3
    SPONSORING_DISALLOWED = 4


class Aar(NamedTuple):
    service: ServiceInfo
    request_type: RequestType | None = None
    features: Feature | None = None
    actions: tuple[int, ...] = ()
    """The events that the AF subscribes to."""


class Flows(NamedTuple):
    component: int
    numbers: tuple[int, ...] = ()
    """Empty for all the flows of the component."""
    active: bool | None = None
    """True if the component's earlier rules outlived a failed change."""


class Rar(NamedTuple):
    actions: tuple[int, ...]
    flows: tuple[Flows, ...] = ()
    """Empty for the whole session."""
    cause: int | None = None


def write_aar(aar: Aar) -> bytes:
    service = aar.service
    pieces = [
        AF_APPLICATION_IDENTIFIER.text(service.application),
        b"".join([_write_component(component) for component in service.components]),
        SERVICE_INFO_STATUS.u32(1 if service.preliminary else None),
        AF_CHARGING_IDENTIFIER.text(service.charging_id),
        SIP_FORKING_INDICATION.u32(1 if service.forked else None),
        b"".join([SPECIFIC_ACTION.u32(action) for action in aar.actions]),
        base.write_subscriber(service.subscriber),
        base.write_features(aar.features),
        RESERVATION_PRIORITY.u32(service.priority),
        base.write_ue_address(service.ue_address),
        SERVICE_URN.text(service.service_urn),
        MPS_IDENTIFIER.text(service.mps_id),
        MCPTT_IDENTIFIER.text(service.mcptt_id),
        RX_REQUEST_TYPE.u32(aar.request_type),
        PREEMPTION_CONTROL_INFO.u32(service.preemption_control),
    ]
    return b"".join(pieces)


def read_aar(avps: Avps) -> Aar:
    address = base.read_ue_ipv4(avps)
    if address is None and (prefix := base.read_ue_ipv6(avps)):
        address = str(prefix.ip)
    service = ServiceInfo(
        ue_address=address,
        components=tuple(map(_read_component, _limited(avps, MEDIA_COMPONENT_DESCRIPTION))),
        subscriber=base.read_subscriber(avps),
        application=avps.text(AF_APPLICATION_IDENTIFIER),
        priority=_read_priority(avps),
        mcptt_id=avps.text(MCPTT_IDENTIFIER),
        mps_id=avps.text(MPS_IDENTIFIER),
        service_urn=avps.text(SERVICE_URN),
        preemption_control=avps.enum(PREEMPTION_CONTROL_INFO, PreemptionControl)
        if avps.u32(PREEMPTION_CONTROL_INFO)
        else None,
        charging_id=avps.text(AF_CHARGING_IDENTIFIER),
        forked=avps.u32(SIP_FORKING_INDICATION) == 1,
        preliminary=avps.u32(SERVICE_INFO_STATUS) == 1,
    )
    return Aar(service, avps.enum(RX_REQUEST_TYPE, RequestType), read_aaa(avps), avps.u32s(SPECIFIC_ACTION))


def write_aaa(features: Feature | None) -> bytes:
    """`features` are those that both ends have, in the answer to an AAR that offered some."""
    return base.write_features(features)


def read_aaa(avps: Avps) -> Feature | None:
    """The features, or None if none are listed."""
    bits = base.read_features(avps)
    return None if bits is None else Feature(bits)


def write_str() -> bytes:
    return base.TERMINATION_CAUSE.u32(_LOGOUT)


def write_rar(rar: Rar) -> bytes:
    flows = (
        FLOWS.group(
            MEDIA_COMPONENT_NUMBER.u32(item.component),
            *map(FLOW_NUMBER.u32, item.numbers),
            MEDIA_COMPONENT_STATUS.switch(item.active),
        )
        for item in rar.flows
    )
    return b"".join((*map(SPECIFIC_ACTION.u32, rar.actions), *flows, ABORT_CAUSE.u32(rar.cause)))


def read_rar(avps: Avps) -> Rar:
    flows = tuple(
        Flows(item.need_u32(MEDIA_COMPONENT_NUMBER), item.u32s(FLOW_NUMBER), item.switch(MEDIA_COMPONENT_STATUS))
        for item in avps.groups(FLOWS)
    )
    return Rar(avps.u32s(SPECIFIC_ACTION), flows, avps.u32(ABORT_CAUSE))


def write_asr(cause: AbortCause) -> bytes:
    return ABORT_CAUSE.u32(cause)


def read_asr(avps: Avps) -> int | None:
    """The Abort-Cause. An ASR without one still ends the session."""
    return avps.u32(ABORT_CAUSE)


def _write_rate(avp: Avp, bps: int | None) -> bytes:
    """SDP can ask for more than fits; the field then holds its highest value."""
    return b"" if bps is None else avp.u32(min(bps, _MAX_RATE))


def _write_component(component: MediaComponent) -> bytes:
    pieces = [
        MEDIA_COMPONENT_NUMBER.u32(component.number),
        b"".join([_write_flow(flow) for flow in component.flows]),
        AF_APPLICATION_IDENTIFIER.text(component.application),
        MEDIA_TYPE.u32(component.media_type),
        _write_rate(MAX_REQUESTED_BANDWIDTH_UL, component.uplink_bps),
        _write_rate(MAX_REQUESTED_BANDWIDTH_DL, component.downlink_bps),
        FLOW_STATUS.u32(component.status),
        PRIORITY_SHARING_INDICATOR.switch(component.sharing),
        PREEMPTION_CAPABILITY.switch(component.capable),
        PREEMPTION_VULNERABILITY.switch(component.vulnerable),
        RESERVATION_PRIORITY.u32(component.priority),
        _write_rate(RS_BANDWIDTH, component.rs_bps),
        _write_rate(RR_BANDWIDTH, component.rr_bps),
    ]
    for text in component.codec_data:
        pieces.append(CODEC_DATA.text(text))
    return MEDIA_COMPONENT_DESCRIPTION.octets(b"".join(pieces))


def _write_flow(flow: SubComponent) -> bytes:
    pieces = [FLOW_NUMBER.u32(flow.number)]
    for text in flow.filters or ():
        pieces.append(FLOW_DESCRIPTION.text(text))
    pieces += [
        FLOW_STATUS.u32(flow.status),
        FLOW_USAGE.u32(flow.usage),
        _write_rate(MAX_REQUESTED_BANDWIDTH_UL, flow.uplink_bps),
        _write_rate(MAX_REQUESTED_BANDWIDTH_DL, flow.downlink_bps),
    ]
    return MEDIA_SUB_COMPONENT.octets(b"".join(pieces))


def _read_component(avps: Avps) -> MediaComponent:
    return MediaComponent(
        number=avps.need_u32(MEDIA_COMPONENT_NUMBER),
        media_type=avps.enum(MEDIA_TYPE, MediaType),
        status=avps.enum(FLOW_STATUS, FlowStatus),
        flows=tuple(map(_read_flow, _limited(avps, MEDIA_SUB_COMPONENT))),
        uplink_bps=avps.u32(MAX_REQUESTED_BANDWIDTH_UL),
        downlink_bps=avps.u32(MAX_REQUESTED_BANDWIDTH_DL),
        rs_bps=avps.u32(RS_BANDWIDTH),
        rr_bps=avps.u32(RR_BANDWIDTH),
        codec_data=avps.texts(CODEC_DATA),
        sharing=avps.switch(PRIORITY_SHARING_INDICATOR),
        priority=_read_priority(avps),
        capable=avps.switch(PREEMPTION_CAPABILITY),
        vulnerable=avps.switch(PREEMPTION_VULNERABILITY),
        application=avps.text(AF_APPLICATION_IDENTIFIER),
    )


def _read_flow(avps: Avps) -> SubComponent:
    return SubComponent(
        number=avps.need_u32(FLOW_NUMBER),
        filters=avps.texts(FLOW_DESCRIPTION) or None,
        status=avps.enum(FLOW_STATUS, FlowStatus),
        usage=avps.enum(FLOW_USAGE, FlowUsage),
        uplink_bps=avps.u32(MAX_REQUESTED_BANDWIDTH_UL),
        downlink_bps=avps.u32(MAX_REQUESTED_BANDWIDTH_DL),
    )


def _read_priority(avps: Avps) -> int | None:
    priority = avps.u32(RESERVATION_PRIORITY)
    if priority is not None and priority > 15:
        raise RESERVATION_PRIORITY.invalid(priority.to_bytes(4), f"must be 0 to 15, not {priority}")
    return priority


def _limited(avps: Avps, avp: Avp) -> list[Avps]:
    groups = avps.groups(avp)
    if len(groups) > MAX_COMPONENTS:
        reason = f"{avp} occurs {len(groups)} times; the limit is {MAX_COMPONENTS}"
        raise DiameterError(results.INVALID_SERVICE_INFORMATION, reason)
    return groups
