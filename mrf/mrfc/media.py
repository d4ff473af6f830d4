"""One call's offers and answers (RFC 3264), with preconditions (RFC 3312) and ECN (RFC 6679)."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import NamedTuple

from ims_stack.address import Address
from ims_stack.offer_answer import Descriptions, answering_direction, connection, sections_of
from ims_stack.sdp import Media
from ims_stack.sip.errors import SipError
from mrf.mrfc.codecs import Codec, choose, codecs_of

STREAM_IDS = {"audio": 1, "video": 2}
"""The same in every termination, since a context joins the streams that have one id."""
Settled = Mapping[str, tuple[Codec, ...]]
"""A conference's codecs, by kind of media."""

_PROFILES = ("RTP/AVP", "RTP/AVPF")
_ECHOED = re.compile(r"a=(?:ptime|maxptime):[0-9]{1,4}|a=mid:[!-~]{1,32}")
_THEIR_STATUS = re.compile(r"a=curr:qos +local +(none|send|recv|sendrecv)")
_THEIR_WISH = re.compile(r"a=des:qos +(mandatory|optional|none) +local +(send|recv|sendrecv)")
_ECN = "a=ecn-capable-rtp:"


class Qos(NamedTuple):
    """The caller's own segment. Ours needs no reservation."""

    current: str
    strength: str
    desired: str

    @property
    def is_met(self) -> bool:
        return self.strength != "mandatory" or self.current in ("sendrecv", self.desired)

    @property
    def lines(self) -> list[str]:
        current, desired = (_seen_from_here(each) for each in (self.current, self.desired))
        lines = ["a=curr:qos local sendrecv", f"a=curr:qos remote {current}"]
        lines += ["a=des:qos mandatory local sendrecv", f"a=des:qos {self.strength} remote {desired}"]
        return lines if self.is_met else [*lines, f"a=conf:qos remote {desired}"]


class Stream(NamedTuple):
    """An m= line. One without codecs is declined."""

    kind: str
    protocol: str
    formats: str
    codecs: tuple[Codec, ...] = ()
    direction: str = "inactive"
    """Ours."""
    remote: Address | None = None
    rtcp: Address | None = None
    """Where that is not the next port."""
    ecn: bool = False
    qos: Qos | None = None
    echoed: tuple[str, ...] = ()


class MediaSession:
    """Whatever raises SipError has changed nothing."""

    def __init__(self, *, ecn: bool) -> None:
        self.streams: list[Stream] = []
        self.local: dict[str, Address] = {}
        """The MRFP's addresses, by kind of media; empty until the termination is there."""
        self.ecn = ecn
        """Whether ECN may be used."""
        self._descriptions = Descriptions()

    @property
    def accepted(self) -> dict[str, Stream]:
        return {stream.kind: stream for stream in self.streams if stream.codecs}

    @property
    def preconditions_are_met(self) -> bool:
        return all(stream.qos.is_met for stream in self.accepted.values() if stream.qos)

    def propose(self, codecs: tuple[Codec, ...]) -> None:
        """Prepare the offer for an INVITE that has none."""
        self.streams = [Stream("audio", "RTP/AVP", str(codecs[0].payload_type), codecs, ecn=True)]

    def take_offer(self, offer: bytes, settled: Settled) -> None:
        sections = sections_of(offer)
        if len(sections) < len(self.streams):
            raise SipError(488, "the offer has fewer media lines than the session")  # RFC 3264 section 8
        # A termination keeps the streams that it was reserved with.
        wanted = set(self.local or STREAM_IDS)
        streams = []
        for section in sections:
            stream = _stream(section, settled.get(section.kind, ()), section.kind in wanted)
            if stream.codecs:
                wanted.remove(section.kind)
            streams.append(stream)
        self._adopt(streams, settled, "offer")

    def take_answer(self, answer: bytes, settled: Settled) -> None:
        sections = sections_of(answer)
        if [section.kind for section in sections] != [stream.kind for stream in self.streams]:
            raise SipError(488, "the answer's media lines are not those of the offer")
        streams = []
        for ours, section in zip(self.streams, sections, strict=True):
            stream = _stream(section, ours.codecs, bool(ours.codecs))
            streams.append(stream._replace(ecn=stream.ecn and ours.ecn))
        self._adopt(streams, settled, "answer")

    def describe(self, *, offering: bool) -> bytes:
        """Our SDP. An offer is sendrecv, so that the caller alone decides on hold (RFC 6337 5.3)."""
        host, lines = self.local["audio"].host, []
        for stream in self.streams:
            if not stream.codecs:
                lines.append(f"m={stream.kind} 0 {stream.protocol} {stream.formats}".rstrip())
                continue
            local = self.local[stream.kind]
            media, *attributes = media_lines(stream, str(local.port))
            lines += [media, *([] if local.host == host else [f"c={connection(local.host)}"])]
            lines += [*attributes, *stream.echoed, *(stream.qos.lines if stream.qos else ())]
            if stream.ecn and self.ecn:
                lines.append(f"{_ECN} leap ect=0")
            lines.append(f"a={'sendrecv' if offering else stream.direction}")
        return self._descriptions.write(host, lines)

    def _adopt(self, streams: list[Stream], settled: Settled, what: str) -> None:
        if not any(stream.kind == "audio" and stream.codecs for stream in streams):
            if codecs := settled.get("audio"):
                packing = f" ({codecs[0].parameters})" if codecs[0].parameters else ""
                raise SipError(488, f"the {what} lacks the conference's audio codec, {codecs[0]}{packing}")
            raise SipError(488, f"the {what} has no RTP/AVP or RTP/AVPF audio with a known encoding")
        self.streams = streams


def media_lines(stream: Stream, port: str) -> list[str]:
    types = " ".join(str(codec.payload_type) for codec in stream.codecs)
    return [f"m={stream.kind} {port} {stream.protocol} {types}", *(line for c in stream.codecs for line in c.lines)]


def _stream(section: Media, settled: tuple[Codec, ...], wanted: bool) -> Stream:
    declined = Stream(section.kind, section.lines[0].split()[2], section.formats)
    codecs = choose(codecs_of(section), settled) if wanted and section.port and section.protocol in _PROFILES else ()
    if not codecs:
        return declined
    direction = answering_direction(section)
    remote = rtcp = None
    if section.address is None:  # 0.0.0.0 is the old way to hold: RFC 3264 8.4
        direction = "recvonly" if direction in ("sendrecv", "recvonly") else "inactive"
    else:
        remote = Address(section.address, section.port)
        rtcp = Address(section.rtcp_address or section.address, section.rtcp_port)
    return declined._replace(
        codecs=codecs,
        direction=direction,
        remote=remote,
        rtcp=None if rtcp == (section.address, section.port + 1) else rtcp,
        ecn=_offers_ecn(section),
        qos=_qos(section),
        echoed=tuple(line for line in section.lines if _ECHOED.fullmatch(line))[:3],
    )


def _offers_ecn(section: Media) -> bool:
    """Only by leap of faith, as in TS 26.114, and only towards an end that can read the marks."""
    words = next((re.split("[ ,;]+", line[len(_ECN) :]) for line in section.lines if line.startswith(_ECN)), [])
    return "leap" in words and "mode=setonly" not in words


def _qos(section: Media) -> Qos | None:
    wish = next(filter(None, map(_THEIR_WISH.fullmatch, section.lines)), None)
    status = next(filter(None, map(_THEIR_STATUS.fullmatch, section.lines)), None)
    return Qos(status[1] if status else "none", wish[1], wish[2]) if wish else None


def _seen_from_here(direction: str) -> str:
    return {"send": "recv", "recv": "send"}.get(direction, direction)
