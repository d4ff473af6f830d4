"""What the policy core and a gateway say to each other, whichever protocol carries it (TS 23.203 6.3).

Enum values are those of Gx.
"""

from __future__ import annotations

from enum import IntEnum
from typing import NamedTuple

from ims_stack.service import FlowStatus


class Arp(NamedTuple):
    """Allocation and retention priority. Level 1 is the best, 15 the worst."""

    level: int
    capable: bool = False
    vulnerable: bool = True

    def __str__(self) -> str:
        return f"level {self.level} ({self.flags})"

    @property
    def flags(self) -> str:
        return f"{'' if self.capable else 'not '}capable, {'' if self.vulnerable else 'not '}vulnerable"

    def as_json(self) -> dict[str, object]:
        return {"priority_level": self.level, "capable": self.capable, "vulnerable": self.vulnerable}


class Qos(NamedTuple):
    """What binds a rule to a bearer: rules with equal values ride together (TS 23.203 6.1.1.4)."""

    qci: int
    arp: Arp


class Direction(IntEnum):
    UNSPECIFIED = 0
    DOWNLINK = 1
    UPLINK = 2
    BOTH = 3


class PacketFilter(NamedTuple):
    description: str
    """An IPFilterRule, written `permit out` from the remote end to the UE whatever the direction."""
    direction: Direction


class BitRates(NamedTuple):
    uplink: int
    downlink: int


class Rule(NamedTuple):
    """A PCC rule. Its name is unique in its IP-CAN session."""

    name: str
    qos: Qos
    filters: tuple[PacketFilter, ...] = ()
    status: FlowStatus = FlowStatus.ENABLED
    maximum: BitRates | None = None
    guaranteed: BitRates | None = None
    precedence: int | None = None
    charging_id: str | None = None
    notify: bool = False
    """Whether the gateway is to report that it has found the resources. This holds for one installation."""


class Trigger(IntEnum):
    """The events that we act on. Others are kept as plain numbers."""

    TFT_CHANGE = 3
    BEARER_LOST = 5
    BEARER_RECOVERED = 6
    ACCESS_CHANGE = 7
    ADDRESS_ALLOCATED = 18
    ADDRESS_RELEASED = 19
    ALLOCATION_SUCCEEDED = 22
    RESOURCE_REQUEST = 23


class Access(IntEnum):
    """IP-CAN-Type. Others are kept as plain numbers."""

    GPRS = 0
    EPS = 5
    NON_3GPP_EPS = 6
    FIVE_GS = 8
    NON_3GPP_FIVE_GS = 9


class BearerMode(IntEnum):
    """Who may set up a bearer."""

    UE_ONLY = 0
    UE_AND_NETWORK = 2


class FilterOperation(IntEnum):
    DELETE = 0
    ADD = 1
    MODIFY = 2


class UeRequest(NamedTuple):
    """Resources that the UE itself asks for."""

    filters: tuple[PacketFilter, ...] = ()
    operation: FilterOperation = FilterOperation.ADD
    qci: int | None = None
    guaranteed: BitRates | None = None
    tft: bool = False
    """Whether it comes as GPRS's TFT change, and not as a resource modification request."""


class Decision(NamedTuple):
    """One change to an IP-CAN session, to be carried out as a whole."""

    install: tuple[Rule, ...] = ()
    """New rules, and changed ones in full."""
    remove: tuple[str, ...] = ()
    default_bearer: Qos | None = None
    ambr: BitRates | None = None
    """The most for all of the APN's bearers that have no guaranteed rate."""
    triggers: tuple[int, ...] = ()
    """The events to report from now on. Empty changes nothing."""
    mode: BearerMode | None = None
    arp_flags: bool = True
    """False sends each ARP as a level alone, for an access that has no pre-emption."""


class RuleFailure(IntEnum):
    UNKNOWN_NAME = 1
    GATEWAY_FAULT = 4
    RESOURCE_LIMIT = 5
    TOO_MANY_BEARERS = 6
    MISSING_FLOW = 9
    RESOURCE_ALLOCATION = 10
    QOS_VALIDATION = 11


def begin_rule(
    name: str, old: Rule | None, filters: tuple[PacketFilter, ...], qci: int | None, arp: Arp | None
) -> Rule | RuleFailure:
    """Lay a definition's filters and QoS over the installed rule of its name. A new rule must have them all."""
    if old is not None:
        qos = Qos(old.qos.qci if qci is None else qci, arp or old.qos.arp)
        return old._replace(qos=qos, filters=filters or old.filters, notify=False)
    if not filters:
        return RuleFailure.MISSING_FLOW
    if qci is None or arp is None:
        return RuleFailure.QOS_VALIDATION
    return Rule(name, Qos(qci, arp), filters)


class RuleReport(NamedTuple):
    """A gateway's word on some rules. Active with a failure means that a change failed, and the old rule holds."""

    names: tuple[str, ...]
    active: bool
    failure: int | None = None
    """A RuleFailure, or another Rule-Failure-Code."""

    @property
    def failed(self) -> bool:
        return not self.active or self.failure is not None

    @property
    def cause(self) -> str:
        if self.failure is None:
            return "no failure code"
        meanings = {code.value: f", {code.name.lower().replace('_', ' ')}" for code in RuleFailure}
        return f"failure code {self.failure}{meanings.get(self.failure, '')}"


class Attachment(NamedTuple):
    """A UE's IP-CAN or PDU session, as its gateway announces it."""

    ipv4: str | None = None
    ipv6_prefix: str | None = None
    """As `2001:db8::/64`."""
    apn: str = ""
    subscribers: tuple[str, ...] = ()
    """The subscriber's identities: an IMSI, a number or a URI."""
    access: int | None = None
    """An Access, or another IP-CAN-Type."""
    network_requests: bool | None = None
    """Whether the network may set up bearers."""

    @property
    def address(self) -> str:
        """The address by which to name the UE to a user."""
        return self.ipv4 or (self.ipv6_prefix or "").removesuffix("/128")


def call_id_of(charging_id: str | None) -> str:
    """Our P-CSCF puts the SIP Call-ID in AF-Charging-Identifier; other AFs may put any bytes there.

    Those that are not UTF-8 arrive as escapes.
    """
    if charging_id and charging_id.isascii() and charging_id.isprintable() and "\\x" not in charging_id:
        return charging_id
    return ""
