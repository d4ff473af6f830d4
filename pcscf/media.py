"""An offer and its answer as media components (TS 29.213 6.2)."""

from __future__ import annotations

import ipaddress
from typing import Final

from ims_stack.sdp import Media
from ims_stack.service import FlowStatus, FlowUsage, MediaComponent, MediaType, SubComponent, new_component, new_flow

Components = tuple[MediaComponent, ...]

_MEDIA_TYPES: Final = {kind.name.lower(): kind for kind in MediaType}
_STATUS_OF_UE_ANSWER: Final = {
    "sendonly": FlowStatus.UPLINK,
    "recvonly": FlowStatus.DOWNLINK,
    "inactive": FlowStatus.DISABLED,
}
_STATUS_OF_FAR_ANSWER: Final = _STATUS_OF_UE_ANSWER | {"sendonly": FlowStatus.DOWNLINK, "recvonly": FlowStatus.UPLINK}
_ENABLED: Final = FlowStatus.ENABLED
_ONE_WAY: Final = (FlowStatus.UPLINK, FlowStatus.DOWNLINK)
_RTCP: Final = FlowUsage.RTCP
_LARGEST_RATE: Final = 2**32 - 1
_DISCARD_PORT: Final = 9  # what the connecting end of TCP media puts on its m= line (RFC 4145 4.1)


def components_of(
    offer: list[Media], answer: list[Media], ue_offered: bool, previous: Components, floor_control: str
) -> Components:
    """`previous` is the dialog's last result, which is returned as it is if nothing has changed."""
    components = []
    for at, offered in enumerate(offer):
        number, answered = at + 1, answer[at] if at < len(answer) else None
        media_type = _media_type(offered, floor_control)
        if media_type is None:
            continue
        if answered is None or not (offered.port and answered.port):
            components.append(MediaComponent(number, media_type, FlowStatus.REMOVED))
        else:
            earlier = next((each for each in previous if each.number == number), None)
            components.append(_component(number, media_type, offered, answered, ue_offered, earlier))
    return previous if _same(components, previous) else tuple(components)


def asked_for(offer: list[Media], ue_offered: bool, previous: Components, floor_control: str) -> Components:
    """The media in force, with the lines and rates that an offer adds. A new line has no flows before its answer."""
    components = {component.number: component for component in previous}
    for number, offered in enumerate(offer, 1):
        media_type = _media_type(offered, floor_control)
        if media_type is None or not offered.port:
            continue
        rate = _cap(_bits(offered.bandwidths.get("AS")))
        known = components.get(number)
        if known is None or known.status is FlowStatus.REMOVED:
            components[number] = MediaComponent(number, media_type, FlowStatus.DISABLED, (), rate, rate)
        elif rate is not None:
            components[number] = known._replace(downlink_bps=rate) if ue_offered else known._replace(uplink_bps=rate)
    return tuple(components[number] for number in sorted(components))


def fingerprint(description: list[Media]) -> int:
    """Equal for two descriptions that ask for the same."""
    result = 0
    for each in description:
        result = hash((result, each.address, each.direction, tuple(each.bandwidths.items()), tuple(each.lines)))
    return result


def _media_type(media: Media, floor_control: str) -> MediaType | None:
    """None for a line that the policy core is not to hear of."""
    return _MEDIA_TYPES.get(floor_control) if media.is_floor_control else _MEDIA_TYPES.get(media.kind, MediaType.OTHER)


def _same(new: list[MediaComponent], old: Components) -> bool:
    """Equal, but for which end made the offer."""
    if len(new) != len(old):
        return False
    for at, one in enumerate(new):
        other = old[at]
        if one[:8] != other[:8] or len(one.codec_data) != len(other.codec_data):
            return False
        for side, text in enumerate(one.codec_data):
            if _without_role(text) != _without_role(other.codec_data[side]):
                return False
    return True


def _without_role(codec_data: str) -> str:
    return codec_data[codec_data.find("\nm=") :]


def _component(
    number: int, media_type: MediaType, offer: Media, answer: Media, ue_offered: bool, earlier: MediaComponent | None
) -> MediaComponent:
    ue, far = (offer, answer) if ue_offered else (answer, offer)
    rs = answer.bandwidths.get("RS", offer.bandwidths.get("RS"))
    rr = answer.bandwidths.get("RR", offer.bandwidths.get("RR"))
    # Each end states what it wants to receive.
    uplink, downlink = _bits(far.bandwidths.get("AS")), _bits(ue.bandwidths.get("AS"))
    old_flows = earlier.flows if earlier is not None else ()
    old_rtcp = next((flow for flow in old_flows if flow.usage is _RTCP), None)
    old_main = next((flow for flow in old_flows if flow is not old_rtcp), None)
    main_number = old_main.number if old_main else 1

    protocol = 6 if "TCP" in answer.protocol else 17
    filters = _filters(protocol, ue.address, ue.port, far.address, far.port)
    flows: tuple[SubComponent, ...]
    if answer.is_rtp and protocol == 17 and not (offer.rtcp_mux and answer.rtcp_mux):
        status = _status(offer, answer, ue_offered)
        was_two_way = old_main is not None and len(old_main.filters or ()) == 2
        if status in _ONE_WAY and not was_two_way:
            filters = filters[:1] if status is FlowStatus.UPLINK else filters[1:]
        if old_main is None and ue.rtcp_port < ue.port:
            main_number = 2
        rtcp = _filters(17, ue.rtcp_address or ue.address, ue.rtcp_port, far.rtcp_address or far.address, far.rtcp_port)
        flows = (new_flow(main_number, filters, None, None), new_flow(3 - main_number, rtcp, _ENABLED, _RTCP))
    else:  # Reports and acknowledgements travel against the media, so this one flow is never gated.
        status = _ENABLED
        flows = (new_flow(main_number, filters, None, None),)
        if old_rtcp is not None:
            flows += (SubComponent(old_rtcp.number, None, FlowStatus.REMOVED, _RTCP),)
        if answer.is_rtp:
            uplink, downlink = _with_rtcp(uplink, rs, rr), _with_rtcp(downlink, rs, rr)

    ue_role, far_role = ("offer", "answer") if ue_offered else ("answer", "offer")
    ue_lines, far_lines = "\n".join(ue.lines), "\n".join(far.lines)
    codec_data = (f"uplink\n{ue_role}\n{ue_lines}\n", f"downlink\n{far_role}\n{far_lines}\n")
    rates = (_cap(uplink), _cap(downlink), _cap(rs), _cap(rr))
    return new_component(number, media_type, status, flows, rates, codec_data)


def _status(offer: Media, answer: Media, ue_offered: bool) -> FlowStatus:
    if offer.direction == "inactive":
        return FlowStatus.DISABLED
    return (_STATUS_OF_FAR_ANSWER if ue_offered else _STATUS_OF_UE_ANSWER).get(answer.direction, _ENABLED)


def _filters(protocol: int, ue: str | None, ue_port: int, far: str | None, far_port: int) -> tuple[str, ...]:
    """The uplink filter, then the downlink one."""
    if ue and far and (":" in ue) != (":" in far):
        far = None  # Something between them translates, and we cannot know its address.
    return (
        f"permit in {protocol} from {_source(ue)} to {_destination(protocol, far, far_port)}",
        f"permit out {protocol} from {_source(far)} to {_destination(protocol, ue, ue_port)}",
    )


def _source(address: str | None) -> str:
    if address is None:
        return "any"
    return str(ipaddress.ip_network(f"{address}/64", strict=False)) if ":" in address else address


def _destination(protocol: int, address: str | None, port: int) -> str:
    host = address or "any"
    return host if protocol == 6 and port == _DISCARD_PORT else f"{host} {port}"


def _bits(kilobits: int | None) -> int | None:
    return None if kilobits is None else kilobits * 1000


def _with_rtcp(rate: int | None, rs: int | None, rr: int | None) -> int | None:
    if rate is None:
        return None
    return rate + (rate // 20 if rs is None and rr is None else (rs or 0) + (rr or 0))


def _cap(rate: int | None) -> int | None:
    return rate if rate is None or rate < _LARGEST_RATE else _LARGEST_RATE


def is_floor_control(component: MediaComponent) -> bool:
    """Told from the m= line in its Codec-Data, since a setting can change its Media-Type."""
    line = component.codec_data[0].split("\n", 3)[2].upper() if component.codec_data else ""
    return line.startswith("M=APPLICATION") and line.endswith((" MCPTT", " MCVIDEO"))


def refusing_answer(offer: list[Media]) -> bytes:
    """An answer that rejects every stream, for the ACK to a 2xx that we do not pass on (RFC 3261 13.2.2.4)."""
    streams = [f"m={media.kind} 0 {media.protocol} {media.formats}" for media in offer]
    lines = ["v=0", "o=- 0 0 IN IP4 0.0.0.0", "s=-", "c=IN IP4 0.0.0.0", "t=0 0", *streams, ""]
    return "\r\n".join(lines).encode("latin-1")
