"""A call as the P-CSCF describes it to the policy core, whichever protocol carries it (TS 29.214 5.3).

None stands for "not said": in an update, the earlier value then holds (5.3.16, 5.3.18).
Enum values are those of Rx.
"""

from __future__ import annotations

from enum import IntEnum, IntFlag
from typing import Final, NamedTuple

MCPTT_ICSI: Final = "urn:urn-7:3gpp-service.ims.icsi.mcptt"


class MediaType(IntEnum):
    AUDIO = 0
    VIDEO = 1
    DATA = 2
    APPLICATION = 3
    CONTROL = 4
    TEXT = 5
    MESSAGE = 6
    OTHER = 0xFFFFFFFF


class FlowStatus(IntEnum):
    UPLINK = 0
    DOWNLINK = 1
    ENABLED = 2
    DISABLED = 3
    REMOVED = 4


class FlowUsage(IntEnum):
    NO_INFORMATION = 0
    RTCP = 1
    SIGNALLING = 2


class PreemptionControl(IntEnum):
    """Which of several equal flows is pre-empted first."""

    NEWEST = 1
    OLDEST = 2
    HIGHEST_BANDWIDTH = 4


class Feature(IntFlag):
    """Rx feature list 1 (TS 29.214 5.4.1)."""

    REL8 = 1 << 0
    REL9 = 1 << 1
    SIGNALLING_FLOW = 1 << 2
    REL10 = 1 << 4
    MCPTT = 1 << 17
    PRIORITY_SHARING = 1 << 18
    MCPTT_PREEMPTION = 1 << 21


class SubComponent(NamedTuple):
    """One IP flow of a media line, in one or both directions."""

    number: int
    filters: tuple[str, ...] | None = None
    """IPFilterRules: `permit in` is uplink, `permit out` is downlink."""
    status: FlowStatus | None = None
    usage: FlowUsage | None = None
    uplink_bps: int | None = None
    downlink_bps: int | None = None


class MediaComponent(NamedTuple):
    """One media line. Its number is the line's position from 1; 0 is the SIP signalling itself."""

    number: int
    media_type: MediaType | None = None
    status: FlowStatus | None = None
    flows: tuple[SubComponent, ...] = ()
    uplink_bps: int | None = None
    downlink_bps: int | None = None
    rs_bps: int | None = None
    rr_bps: int | None = None
    codec_data: tuple[str, ...] = ()
    sharing: bool | None = None
    priority: int | None = None
    capable: bool | None = None
    vulnerable: bool | None = None
    application: str | None = None


class ServiceInfo(NamedTuple):
    ue_address: str | None = None
    components: tuple[MediaComponent, ...] = ()
    subscriber: str | None = None
    """The user's public identity, as a URI."""
    application: str | None = None
    priority: int | None = None
    """Reservation-Priority: 0 is the lowest, 15 the highest."""
    mcptt_id: str | None = None
    mps_id: str | None = None
    service_urn: str | None = None
    """Without `urn:service:`, so `sos` or `sos.fire`."""
    preemption_control: PreemptionControl | None = None
    charging_id: str | None = None
    forked: bool = False
    """The components add to those of other early dialogs, where otherwise they replace them."""
    preliminary: bool = False


# Each call makes some twenty of these values, and their own constructors and `_replace` cost four times as much.
_new: Final = tuple.__new__


def new_flow(number: int, filters: tuple[str, ...], status: FlowStatus | None, usage: FlowUsage | None) -> SubComponent:
    return _new(SubComponent, (number, filters, status, usage, None, None))


def new_component(
    number: int,
    media_type: MediaType,
    status: FlowStatus,
    flows: tuple[SubComponent, ...],
    rates: tuple[int | None, int | None, int | None, int | None],
    codec_data: tuple[str, ...],
) -> MediaComponent:
    """`rates` are uplink, downlink, RS and RR."""
    uplink, downlink, rs, rr = rates
    fields = (number, media_type, status, flows, uplink, downlink, rs, rr, codec_data, None, None, None, None, None)
    return _new(MediaComponent, fields)


def on_terms(
    component: MediaComponent, sharing: bool | None, priority: int | None, capable: bool | None, vulnerable: bool | None
) -> MediaComponent:
    return _new(MediaComponent, component[:9] + (sharing, priority, capable, vulnerable, component.application))  # noqa: RUF005


def on_leg(
    leg: ServiceInfo,
    components: tuple[MediaComponent, ...],
    application: str | None,
    priority: int | None,
    mcptt_id: str | None,
    mps_id: str | None,
    control: PreemptionControl | None,
    preliminary: bool,
) -> ServiceInfo:
    """`leg` holds what is fixed for the call."""
    address, subscriber, urn, charging_id = leg.ue_address, leg.subscriber, leg.service_urn, leg.charging_id
    fields = (
        address,
        components,
        subscriber,
        application,
        priority,
        mcptt_id,
        mps_id,
        urn,
        control,
        charging_id,
        False,
        preliminary,
    )
    return _new(ServiceInfo, fields)
