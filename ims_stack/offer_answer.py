"""What every party that writes SDP of its own needs (RFC 3264)."""

from __future__ import annotations

from ims_stack.sdp import Media, SdpError, parse_sdp
from ims_stack.sip.errors import SipError
from ims_stack.sip.tokens import new_token

_REVERSED = {"sendonly": "recvonly", "recvonly": "sendonly"}


def connection(host: str, written: str = "") -> str:
    """The value of a c= line. `written` stands in the address's place, as H.248's `$` does."""
    return f"IN IP{6 if ':' in host else 4} {written or host}"


def answering_direction(section: Media) -> str:
    return _REVERSED.get(section.direction, section.direction)


def sections_of(sdp: bytes) -> list[Media]:
    """Raises SipError."""
    try:
        return parse_sdp(sdp)
    except SdpError as error:
        raise SipError(488, str(error)) from None


class Descriptions:
    """One party's SDP in one session. Its version rises only when it changes (section 8)."""

    def __init__(self) -> None:
        self.version = 0
        """That of the last one written; 0 before the first."""
        self._id = int(new_token()[:7], 16)
        self._last: list[str] = []

    def write(self, host: str, media: list[str]) -> bytes:
        lines = ["s=-", f"c={connection(host)}", "t=0 0", *media]
        if lines != self._last:
            self.version += 1
            self._last = lines
        return "\r\n".join(["v=0", f"o=- {self._id} {self.version} {connection(host)}", *lines, ""]).encode("latin-1")
