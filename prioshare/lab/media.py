"""The stand-ins' side of offer and answer (RFC 3264), with QoS preconditions (RFC 3312). No media is sent."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

from ims_stack.offer_answer import Descriptions, answering_direction, sections_of
from ims_stack.sdp import Media
from ims_stack.sip.errors import SipError

_MIRRORED = ("a=rtpmap:", "a=fmtp:", "a=ptime:", "a=maxptime:", "a=mid:", "a=rtcp-mux")
_THEIR_STATUS = re.compile(r"a=curr:qos +(?:local|e2e) +(none|send|recv|sendrecv)")


class _Stream(NamedTuple):
    kind: str
    formats: str
    """The m= line after the port."""
    lines: tuple[str, ...] = ()
    direction: str = "sendrecv"
    active: bool = True
    is_rtp: bool = True
    preconditions: bool = False


_VOICE = _Stream("audio", "RTP/AVP 96 0", ("b=AS:41", "a=rtpmap:96 AMR-WB/16000", "a=rtpmap:0 PCMU/8000", "a=ptime:20"))
_FLOOR = _Stream("application", "udp MCPTT", ("a=fmtp:MCPTT mc_queueing;mc_priority=5",), is_rtp=False)


class MediaSession:
    """It offers voice, with floor control for MCPTT, and accepts whatever it is offered."""

    def __init__(self, host: str, ports: Iterator[int], *, mcptt: bool, preconditions: bool = False) -> None:
        self._host = host
        self._free_ports = ports
        self._ports: list[int] = []
        self._streams = [_VOICE._replace(preconditions=preconditions), *([_FLOOR] if mcptt else [])]
        self.peer = ("", 0)
        """The address and port of the first stream in the latest answer."""
        self._theirs = "none"
        self._descriptions = Descriptions()

    @property
    def uses_preconditions(self) -> bool:
        return any(stream.preconditions and stream.active for stream in self._streams)

    @property
    def peer_is_ready(self) -> bool:
        return not self.uses_preconditions or self._theirs != "none"

    def offer(self) -> bytes:
        self._streams = [stream._replace(direction="sendrecv") for stream in self._streams]
        return self._describe(answering=False)

    def answer(self, offer: bytes) -> bytes:
        sections = sections_of(offer)
        if len(sections) < len(self._ports):
            raise SipError(488, "the offer has fewer media lines than the session")  # RFC 3264 section 8
        self._streams = [_mirror(section) for section in sections]
        self._note_status(sections)
        return self._describe(answering=True)

    def take_answer(self, answer: bytes) -> None:
        sections = sections_of(answer)
        if len(sections) != len(self._streams):
            raise SipError(488, f"the answer has {len(sections)} media lines, and the offer {len(self._streams)}")
        self._streams = [
            stream._replace(active=stream.active and section.port > 0, preconditions=_asks_for_qos(section))
            for stream, section in zip(self._streams, sections, strict=True)
        ]
        self.peer = sections[0].address or "", sections[0].port
        self._note_status(sections)

    def _note_status(self, sections: list[Media]) -> None:
        lines = (line for section in sections if section.port for line in section.lines)
        stated = [match[1] for line in lines if (match := _THEIR_STATUS.fullmatch(line))]
        self._theirs = "sendrecv" if stated and "none" not in stated else "none"

    def _describe(self, *, answering: bool) -> bytes:
        while len(self._ports) < len(self._streams):
            self._ports.append(next(self._free_ports))
        # The network sets up the bearer on the first exchange, so ours is there from the second on.
        again = self._descriptions.version > 0
        ours, lines = "sendrecv" if again else self._theirs, []
        for stream, port in zip(self._streams, self._ports, strict=True):
            lines.append(f"m={stream.kind} {port if stream.active else 0} {stream.formats}")
            if not stream.active:
                continue
            lines += stream.lines
            if stream.preconditions:
                lines += [f"a=curr:qos local {ours}", f"a=curr:qos remote {self._theirs}"]
                lines += ["a=des:qos mandatory local sendrecv"]
                lines += [f"a=des:qos {'mandatory' if answering or again else 'optional'} remote sendrecv"]
                if answering and self._theirs == "none":
                    lines.append("a=conf:qos remote sendrecv")
            if stream.is_rtp or stream.direction != "sendrecv":
                lines.append(f"a={stream.direction}")
        return self._descriptions.write(self._host, lines)


def _asks_for_qos(section: Media) -> bool:
    return any(line.startswith("a=des:qos") for line in section.lines)


def _mirror(section: Media) -> _Stream:
    lines = [f"b={kind}:{value}" for kind, value in section.bandwidths.items()]
    lines += [line for line in section.lines if line.startswith(_MIRRORED)]
    direction = answering_direction(section)
    formats = section.lines[0].split(None, 2)[2]
    return _Stream(
        section.kind, formats, tuple(lines), direction, section.port > 0, section.is_rtp, _asks_for_qos(section)
    )
