"""The table [mrfc]."""

from __future__ import annotations

from typing import Annotated, Literal

from pydantic import Field

from ims_stack.address import Address
from ims_stack.h248.mp import EcnNames
from ims_stack.settings import Limit, Seconds, Section, Several
from ims_stack.sip.settings import Listen, ListenAt, SipSettings
from ims_stack.trust import Source, TrustedSource
from mrf.mrfc.codecs import Codec, CodecText
from mrf.setting_types import Dscp, IpPort

DEFAULT_GROUP = "default"
LOOPBACK = (Source.parse("127.0.0.0/8"), Source.parse("::1"))

Level = Annotated[int, Field(ge=0, le=15)]
_Five = Annotated[tuple[Level, ...], Field(min_length=5, max_length=5)]
_Sixteen = Annotated[tuple[Level, ...], Field(min_length=16, max_length=16)]
_MCPTT = (1, 1, 2, 2, 3, 4, 4, 5, 5, 6, 7, 7, 8, 8, 9, 10)


class Levels(Section):
    wps: _Five = (15, 14, 13, 12, 11)
    """For wps.0 to wps.4. That 11 to 15 are meant for MPS is not verified against TS 29.333."""
    ets: _Five = (15, 14, 13, 12, 11)
    """For ets.0 to ets.4. It counts only where the request has no wps value."""
    mcpttp: _Sixteen = _MCPTT
    """For mcpttp.0 to mcpttp.15."""
    mcpttq: _Sixteen = _MCPTT
    """For mcpttq.0 to mcpttq.15."""


class KnownMrfp(Section):
    address: TrustedSource
    """Where its H.248 messages come from, like "10.0.0.7:2944"."""
    group: str = DEFAULT_GROUP
    """Its media gateway group."""
    priority: bool | None = None
    """Whether it takes a context's priority. Left out, an audit finds out."""
    dscp: bool | None = None
    """Whether it marks packets with a Diffserv code point. Left out, an audit finds out."""
    ecn: bool | None = None
    """Whether it is an ECN endpoint. Left out, an audit finds out."""


class MrfcSettings(Section):
    listen: Annotated[Several[ListenAt], Field(min_length=1)] = (Listen.parse("udp:127.0.0.1:5100"),)
    """Where to take SIP."""
    h248: IpPort = Address("127.0.0.1", 2944)
    """Where MRFPs register."""
    h248_transport: Literal["udp", "tcp"] = "udp"
    """What carries H.248."""
    h248_dscp: Dscp = 0
    """The Diffserv code point of the H.248 messages themselves."""
    h248_timeout: Seconds = 10.0
    """An MRFP that leaves a request unanswered for this many seconds is lost, and its calls are released."""
    conference_prefix: str = "conf"
    """A URI whose user part begins with this is a conference. Any other gets 404."""
    trusted: Several[TrustedSource] = LOOPBACK
    """The sources whose Resource-Priority counts, like "10.0.0.5:6060" or "10.0.0.0/24". Others' calls are ordinary."""
    levels: Levels = Levels()
    """The H.248 priority of each Resource-Priority value: 15 is the highest, and 0 is an ordinary call."""
    mrfps: tuple[KnownMrfp, ...] = ()
    """The MRFPs that may register, in the order in which they are tried. Those on loopback need no entry."""
    groups: dict[str, str] = Field(default_factory=dict)
    """The group that serves conferences whose names begin so, as a table from prefix to group. Others use "default"."""
    priority_dscp: Dscp = 46
    """The Diffserv code point of a priority call's media."""
    ordinary_dscp: Dscp = 0
    """The Diffserv code point of an ordinary call's media."""
    ecn: bool = True
    """Accept and offer ECN for RTP (RFC 6679), where the MRFP supports it."""
    ecn_names: EcnNames = EcnNames()
    """H.248.82's names for enabling ECN, its initiation method and its failure event. They are not verified."""
    offer_codec: CodecText = Codec.parse("0 PCMU/8000")
    """The codec of a conference whose first INVITE has no offer, as in a=rtpmap."""
    max_queue: Annotated[int, Field(ge=0, le=10_000)] = 100
    """The most queued calls. With one more, the one that would be served last gets 503."""
    queue_time: Seconds = 30.0
    """How many seconds a call may wait for media resources. Then it gets 503."""
    retry_interval: Seconds = 2.0
    """While calls are queued, a full MRFP is asked again this often, even if it reports no relief."""
    retry_after: Limit = 5
    """The Retry-After of a 503, in seconds."""
    congested_window: Limit = 4
    """The most H.248 transactions in flight to a congested MRFP. The others wait, by priority."""
    heartbeat: Annotated[int, Field(ge=1, le=86400)] = 60
    """The seconds between a termination's heartbeats. A call is released after 2.5 times this without one."""
    audit_interval: Seconds = 10.0
    """How often each MRFP is asked whether it is still there, in seconds."""
    max_calls: Limit = 10_000
    """The most calls, queued ones included. Ordinary calls get 503 from here on; priority calls have max_queue more."""
    max_mrfps: Limit = 64
    """The most registered MRFPs."""
    sip: SipSettings = SipSettings()
    """SIP timers and limits."""
