"""One gateway's session for one UE, and what it is given before any call."""

from __future__ import annotations

from collections.abc import Callable
from enum import Enum
from functools import partial
from typing import TYPE_CHECKING

from ims_stack.pcc import Access, Arp, Attachment, BearerMode, BitRates, Decision, Qos, Trigger
from ims_stack.terms import EPC, FIVE_GC
from ims_stack.timers import Timers
from policy_core.emergency import emergency_qos, is_emergency_apn, restricted_rules
from policy_core.provisioning import Failure, GatewayLink, Outcome, Provisioner
from policy_core.settings import PolicySettings

if TYPE_CHECKING:
    from policy_core.sessions import AccessSession


class Role(Enum):
    """The values name a role's sessions to the user, unless their adapter has another name."""

    PCEF = "Gx"
    BBERF = "Gxx"


_HAS_FLAGS = {Role.PCEF: (Access.EPS, Access.GPRS, Access.FIVE_GS), Role.BBERF: (Access.EPS,)}
"""The accesses on which an emergency ARP has its pre-emption flags (TS 29.212 4.5.15.2.2, 4a.5.12.1.2)."""


class Leg:
    def __init__(
        self,
        session_id: str,
        role: Role,
        attachment: Attachment,
        link: GatewayLink,
        settings: PolicySettings,
        timers: Timers,
        on_trouble: Callable[[Leg, Outcome, list[Failure]], None],
        interface: str,
    ) -> None:
        self.id = session_id
        self.role = role
        self.attachment = attachment
        self.interface = interface
        """What names the session to the user."""
        self.terms = FIVE_GC if interface == "N7" else EPC
        self.link = link
        self.peer = link.peer
        self.on_end: Callable[[], None] | None = None
        self.access: AccessSession | None = None
        """None for a BBERF whose PCEF has no session."""
        self.restricted = is_emergency_apn(attachment.apn, settings.emergency)
        self.own_default = _default_bearer(self.restricted, settings)
        self.gateway = Provisioner(link, self.own_default, timers, partial(on_trouble, self))
        self._fixed: list[str] = []
        self.configure(settings)

    @property
    def ue(self) -> str:
        return self.attachment.address or next(iter(self.attachment.subscribers), "with no address")

    @property
    def ue_only(self) -> bool:
        return self.attachment.network_requests is False

    def configure(self, settings: PolicySettings) -> None:
        self.own_default = _default_bearer(self.restricted, settings)
        if self.access is None:
            self.gateway.default_bearer = self.own_default
        if not self.restricted:
            return
        rules = {rule.name: rule for rule in restricted_rules(settings)}
        for name in self._fixed:
            if name not in rules:
                self.gateway.drop(name)
        for rule in rules.values():
            self.gateway.put(rule, None)
        self._fixed = list(rules)
        self.gateway.ambr = BitRates(settings.emergency.ambr_uplink, settings.emergency.ambr_downlink)
        self.gateway.arp_flags = self.attachment.access in _HAS_FLAGS[self.role]

    def standing(self) -> Decision:
        """All that the gateway should hold now, whether or not it has confirmed it."""
        gateway = self.gateway
        return Decision(
            tuple(entry.rule for entry in gateway.wanted.values()), (), gateway.default_bearer, gateway.ambr
        )

    def opening(self) -> Decision:
        """What the answer to the gateway's first request holds."""
        decision = self.gateway.hand_over()._replace(triggers=(Trigger.ALLOCATION_SUCCEEDED,))
        if not self.restricted:
            return decision
        mode = BearerMode.UE_ONLY if self.ue_only else BearerMode.UE_AND_NETWORK
        return decision._replace(mode=mode, triggers=(*decision.triggers, Trigger.ACCESS_CHANGE))


def _default_bearer(restricted: bool, settings: PolicySettings) -> Qos:
    if restricted:
        return emergency_qos(settings.emergency)
    bearer = settings.default_bearer
    return Qos(bearer.qci, Arp(bearer.level, bearer.capable, bearer.vulnerable))
