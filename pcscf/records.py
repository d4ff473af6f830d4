"""Version 1 of what the P-CSCF stores. Every later release must read these, so only add fields, with defaults."""

from __future__ import annotations

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

from ims_stack.service import (
    FlowStatus,
    FlowUsage,
    MediaComponent,
    MediaType,
    PreemptionControl,
    ServiceInfo,
    SubComponent,
)
from ims_stack.sip.priority import Priority
from pcscf.dialog import Party
from pcscf.packing import MediaSet
from pcscf.sharing import Sharing
from pcscf.terms import Terms

Port = Annotated[int, Field(ge=0, le=65535)]
Time = Annotated[float, Field(ge=0, le=1e11)]
"""Seconds since 1970."""


class Record(BaseModel):
    model_config = ConfigDict(from_attributes=True)


class SubComponentRecord(Record):
    number: int
    filters: tuple[str, ...] | None = None
    status: FlowStatus | None = None
    usage: FlowUsage | None = None
    uplink_bps: int | None = None
    downlink_bps: int | None = None


class ComponentRecord(Record):
    number: int
    media_type: MediaType | None = None
    status: FlowStatus | None = None
    flows: tuple[SubComponentRecord, ...] = ()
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

    def value(self) -> MediaComponent:
        return MediaComponent(**dict(self, flows=tuple(SubComponent(**dict(each)) for each in self.flows)))


class ServiceRecord(Record):
    ue_address: str | None = None
    components: tuple[ComponentRecord, ...] = ()
    subscriber: str | None = None
    application: str | None = None
    priority: int | None = None
    mcptt_id: str | None = None
    mps_id: str | None = None
    service_urn: str | None = None
    preemption_control: PreemptionControl | None = None
    charging_id: str | None = None
    forked: bool = False
    preliminary: bool = False

    def value(self) -> ServiceInfo:
        return ServiceInfo(**dict(self, components=tuple(each.value() for each in self.components)))


class SharingRecord(Record):
    indicated: bool | None = None
    header: bool | None = None
    reason: str


class PriorityRecord(Record):
    namespace: str
    value: int

    def restored(self) -> Priority:
        return Priority.parse(f"{self.namespace}.{self.value}")


class TermsRecord(Record):
    sharing: SharingRecord
    priorities: tuple[PriorityRecord, ...] = ()
    application: str | None = None
    media: tuple[ComponentRecord, ...] = ()
    preliminary: bool = False

    def value(self) -> Terms:
        priorities = tuple(each.restored() for each in self.priorities)
        media = MediaSet(tuple(each.value() for each in self.media))
        return Terms(Sharing(**dict(self.sharing)), priorities, self.application, media, self.preliminary)


class PartyRecord(Record):
    address: str
    routes: tuple[str, ...] = ()
    cseq: int = 0
    target: str = ""
    acked: int = -1

    def value(self) -> Party:
        party = Party(self.address, self.routes, self.cseq)
        party.target, party.acked = self.target, self.acked
        return party


class DialogRecord(Record):
    key: tuple[str, str, str, bool]
    ue: PartyRecord
    remote: PartyRecord
    subscribed: bool = False
    terms: TermsRecord | None = None
    expires_at: Time | None = None


class SessionRecord(Record):
    interface: Literal["rx", "n5"]
    id: str
    server: str = ""
    """The PCRF's host name, or the PCF's URL."""
    realm: str = ""
    state_id: int | None = None
    path: str = ""
    client: str = ""
    """Where the policy core sends its notices: an Origin-Host, or the root of a URL."""
    inherited: bool = False
    callback_key: str = ""
    supports_sharing: bool | None = None
    supports_preemption: bool = True
    renew_after: Time | None = None
    service: ServiceRecord | None = None


class UeRecord(Record):
    aor: str
    instance: str
    transport: str
    listener: str
    """The address by which the UE knows us."""
    host: str
    port: Port
    via_host: str
    own_port: Port | None = None


class BindingRecord(Record):
    ue: UeRecord
    contact: str
    identities: dict[str, str]
    service_route: tuple[str, ...] = ()
    expires_at: Time
    entitled: tuple[PriorityRecord, ...] = ()
    """What the 200 to REGISTER allows the user under overload."""
    granted: tuple[PriorityRecord, ...] = ()
    """What the core has given to the UE's calls, which counts in the same way."""
    signalling: SessionRecord | None = None
    """The session of its signalling path, which is kept only to be released."""


class CallRecord(Record):
    ue: UeRecord
    originating: bool
    leg: ServiceRecord
    heard_at: Time
    dialogs: tuple[DialogRecord, ...] = ()
    """Those that are established. With none, the record serves only to release the session."""
    session: SessionRecord | None = None


class SubscriptionRecord(Record):
    ue: UeRecord
    method: Literal["SUBSCRIBE", "REFER"]
    dialogs: Annotated[tuple[DialogRecord, ...], Field(min_length=1)]


Stored = BindingRecord | CallRecord | SubscriptionRecord
