"""SDP (RFC 8866), read as far as resources depend on it. A relayed description is never rewritten."""

from __future__ import annotations

import re
from typing import Final

from ims_stack.address import ip_of
from ims_stack.memo import new_table, remember

MAX_MEDIA_LINES: Final = 32

_DIRECTIONS: Final = frozenset(("a=sendrecv", "a=sendonly", "a=recvonly", "a=inactive"))
_MEDIA: Final = re.compile(r"m=([!-~]+) +([0-9]{1,5})(?:/[0-9]{1,3})? +([!-~]+)(?: +(.*))?")
_CONNECTION: Final = re.compile(r"c=IN +IP[46] +\[?([^ /\]]{1,255})\]?(?:/.*)?", re.IGNORECASE)
_RTCP: Final = re.compile(r"a=rtcp: *([0-9]{1,5})(?: +IN +IP[46] +([^ /]{1,255}))?")
_BANDWIDTH: Final = re.compile(r"b=(AS|RS|RR): *([0-9]{1,10})", re.IGNORECASE)


class SdpError(Exception):
    """The description cannot be read."""


class Media:
    """One m= section, with what it inherits from the session level filled in."""

    __slots__ = (
        "address",
        "bandwidths",
        "direction",
        "formats",
        "kind",
        "lines",
        "port",
        "protocol",
        "rtcp_address",
        "rtcp_mux",
        "rtcp_port",
    )

    def __init__(self, kind: str, port: int, protocol: str, formats: str, address: str | None, direction: str) -> None:
        self.kind = kind
        self.port = port
        self.protocol = protocol
        """In upper case."""
        self.formats = formats
        self.address = address
        """None where the description gives a name, no address or the unspecified one."""
        self.direction = direction
        self.bandwidths: dict[str, int] = {}
        """AS in kbit/s; RS and RR in bit/s."""
        self.rtcp_port = min(port + 1, 65535)
        self.rtcp_address: str | None = None
        self.rtcp_mux = False
        self.lines: list[str] = []
        """The m= line, and the a= and b= lines other than the direction and the three bandwidths."""

    @property
    def is_rtp(self) -> bool:
        return "RTP/" in self.protocol

    @property
    def is_floor_control(self) -> bool:
        return self.kind == "application" and self.formats.upper() in ("MCPTT", "MCVIDEO")


class _Line:
    """One line, read. This kind says nothing that we need."""

    def add_to(self, media: Media) -> None:
        pass


class _Kept(_Line):
    def __init__(self, text: str) -> None:
        self.text = text

    def add_to(self, media: Media) -> None:
        media.lines.append(self.text)


class _Direction(_Kept):
    def add_to(self, media: Media) -> None:
        media.direction = self.text


class _Connection(_Kept):
    def add_to(self, media: Media) -> None:
        media.address = self.text


class _Bandwidth(_Line):
    def __init__(self, name: str, value: int) -> None:
        self.name, self.value = name, value

    def add_to(self, media: Media) -> None:
        media.bandwidths[self.name] = self.value


class _Rtcp(_Kept):
    def add_to(self, media: Media) -> None:
        media.lines.append(self.text)
        if self.text == "a=rtcp-mux":
            media.rtcp_mux = True
        elif (rtcp := _RTCP.fullmatch(self.text)) and 0 < int(rtcp[1]) <= 65535:  # RFC 3605
            media.rtcp_port = int(rtcp[1])
            media.rtcp_address = rtcp[2]


class _Section(_Kept):
    def __init__(self, text: str) -> None:
        super().__init__(text)
        match = _MEDIA.fullmatch(text)
        if match is None or int(match[2]) > 65535 or "\r" in text or "\0" in text:
            raise SdpError(f"the SDP media line {text[:60]!a} is malformed")
        kind, port, protocol, formats = match.groups("")
        self.kind: str = kind.lower()
        self.port = int(port)
        self.protocol: str = protocol.upper()
        self.formats: str = formats


_IGNORED: Final = _Line()
_lines: Final[dict[str, _Line]] = new_table()


def parse_sdp(body: bytes) -> list[Media]:
    """The media sections of a description, or SdpError. Lines may end in CRLF or LF."""
    lines = body.decode("latin-1").strip(" \t\r\n").split("\n")
    if not lines[0].startswith("v="):
        raise SdpError("the SDP does not begin with v=")
    session = current = Media("", 0, "", "", None, "sendrecv")
    sections: list[Media] = []
    for raw in lines:
        line = _lines.get(raw)
        if line is None:
            line = _IGNORED if raw.startswith("o=") else remember(_lines, raw, _read(raw.rstrip(" \t\r")))
        if isinstance(line, _Section):
            if len(sections) == MAX_MEDIA_LINES:
                raise SdpError(f"the SDP has more than {MAX_MEDIA_LINES} media lines")
            current = Media(line.kind, line.port, line.protocol, line.formats, session.address, session.direction)
            sections.append(current)
        line.add_to(current)
    # Only now, since reading an address is dear and a line may be repeated without end.
    shared = _usable(session.address)
    for section in sections:
        section.address = shared if section.address == session.address else _usable(section.address)
        if section.rtcp_address:
            section.rtcp_address = _usable(section.rtcp_address)
    # A session's bandwidth is the sum of its media's, so it can stand in for one stream only.
    streams = [section for section in sections if section.port and section.is_rtp] if session.bandwidths else []
    if len(streams) == 1:
        streams[0].bandwidths = session.bandwidths | streams[0].bandwidths
    return sections


def _read(line: str) -> _Line:
    kind = line[:2]
    if kind == "a=":
        return _Direction(line[2:]) if line in _DIRECTIONS else _Rtcp(line) if line[:6] == "a=rtcp" else _Kept(line)
    if kind == "b=":
        bandwidth = _BANDWIDTH.fullmatch(line)
        return _Bandwidth(bandwidth[1].upper(), int(bandwidth[2])) if bandwidth else _Kept(line)
    if kind == "c=":
        connection = _CONNECTION.fullmatch(line)
        if connection is None:
            raise SdpError(f"the SDP line {line[:60]!a} is not an IPv4 or IPv6 connection")
        return _Connection(connection[1])
    return _Section(line) if kind == "m=" else _IGNORED


def _usable(host: str | None) -> str | None:
    address = ip_of(host) if host and "%" not in host else None
    return None if address in ("0.0.0.0", "::") else address
