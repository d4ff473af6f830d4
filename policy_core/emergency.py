"""IMS emergency services (TS 29.212 4.5.15, 4a.5.12 and A.3.12)."""

from __future__ import annotations

from ims_stack.pcc import Arp, Direction, PacketFilter, Qos, Rule
from ims_stack.service import ServiceInfo
from ims_stack.terms import Terms
from policy_core.binding import network_of
from policy_core.errors import Cause, Refused
from policy_core.settings import EmergencySettings, PolicySettings


def is_emergency_apn(apn: str, settings: EmergencySettings) -> bool:
    return apn.lower() in settings.apns or network_of(apn) in settings.apns


def is_emergency_call(service: ServiceInfo) -> bool:
    return (service.service_urn or "").lower().removeprefix("urn:service:").partition(".")[0] == "sos"


def earns_emergency_arp(service: ServiceInfo, restricted: bool, settings: EmergencySettings, terms: Terms) -> bool:
    """`restricted` is whether the UE is on an emergency APN. Raises Refused for a call that may not be there."""
    if not is_emergency_call(service):
        if restricted:
            raise Refused(Cause.NOT_EMERGENCY, f"the UE is on an emergency {terms.apn}, and the service URN is not sos")
        return False
    if not restricted and settings.on_ordinary_apn == "refuse":
        reason = f"policy.emergency.on_ordinary_apn refuses an emergency call on an ordinary {terms.apn}"
        raise Refused(Cause.NOT_AUTHORISED, reason)
    return restricted or settings.on_ordinary_apn == "emergency"


def emergency_qos(settings: EmergencySettings) -> Qos:
    return Qos(settings.qci, Arp(settings.level, settings.capable, settings.vulnerable))


def restricted_rules(settings: PolicySettings) -> tuple[Rule, ...]:
    """All that a UE on an emergency APN may reach. They ride the default bearer, and any media rule comes first."""
    emergency = settings.emergency
    servers = {"pcscf": emergency.pcscf, "dhcp": emergency.dhcp, "dns": emergency.dns, "supl": emergency.supl}
    first = min(settings.max_rules_per_ue, 2**31) + 1
    return tuple(
        Rule(
            f"emergency-{kind}",
            emergency_qos(emergency),
            tuple(PacketFilter(f"permit out ip from {address} to any", Direction.BOTH) for address in addresses),
            precedence=precedence,
        )
        for precedence, (kind, addresses) in enumerate(servers.items(), first)
        if addresses
    )
