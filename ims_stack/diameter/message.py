"""Diameter messages, and how they are cut from a stream (RFC 6733 3)."""

from __future__ import annotations

from struct import Struct
from typing import Final

from ims_stack.diameter import results
from ims_stack.diameter.avp import Avps, DiameterError

HEADER_SIZE: Final = 20
MAX_SIZE: Final = 1 << 20
"""Bytes in one message: room for an RAR that changes a few thousand rules."""

REQUEST: Final = 0x80
PROXIABLE: Final = 0x40
ERROR: Final = 0x20

_HEADER: Final = Struct("!IIIII")


def encode(flags: int, command: int, application: int, hop_by_hop: int, end_to_end: int, avps: bytes) -> bytes:
    size = HEADER_SIZE + len(avps)
    if size > MAX_SIZE:
        raise _too_long(size)
    return _HEADER.pack(1 << 24 | size, flags << 24 | command, application, hop_by_hop, end_to_end) + avps


class Message:
    """A message whose header has been read. Its AVPs are indexed on first use, which may raise DiameterError."""

    __slots__ = ("_avps", "application", "command", "data", "end_to_end", "flags", "hop_by_hop", "size")

    def __init__(self, data: bytes) -> None:
        if len(data) < HEADER_SIZE:
            raise DiameterError(results.INVALID_MESSAGE_LENGTH, f"{len(data)} bytes are too few for a header")
        header: tuple[int, int, int, int, int] = _HEADER.unpack_from(data)
        first, second, application, hop_by_hop, end_to_end = header
        self.data = data
        self.size: int = first & 0xFFFFFF
        self.flags: int = second >> 24
        self.command: int = second & 0xFFFFFF
        self.application: int = application
        self.hop_by_hop: int = hop_by_hop
        self.end_to_end: int = end_to_end
        self._avps: Avps | None = None

    @property
    def is_request(self) -> bool:
        return bool(self.flags & REQUEST)

    @property
    def avps(self) -> Avps:
        if self._avps is None:
            if self.size > MAX_SIZE:
                raise _too_long(self.size)
            if self.size != len(self.data):
                reason = f"the header claims {self.size} bytes, and the message has {len(self.data)}"
                raise DiameterError(results.INVALID_MESSAGE_LENGTH, reason)
            self._avps = Avps(self.data, HEADER_SIZE)
        return self._avps


class Framer:
    """Cuts a stream into messages. Of one above MAX_SIZE only the header is kept, so that it can be refused."""

    def __init__(self) -> None:
        self._data = b""
        self._start = 0
        """Where the next message begins. Beyond the end while the rest of a long one is skipped."""
        self._later: list[bytes] = []
        self._lacking = 0
        """Bytes still to come of the next message. Until then its pieces wait in `_later`."""

    def feed(self, data: bytes) -> None:
        self._later.append(data)
        self._lacking -= len(data)
        if self._lacking <= 0:
            rest = self._data[self._start :]
            self._start = max(0, self._start - len(self._data))
            self._data = rest + b"".join(self._later)
            self._later, self._lacking = [], 0

    def next_message(self) -> Message | None:
        """None until one is whole. After a DiameterError the stream cannot be followed any further."""
        data, start = self._data, self._start
        left = len(data) - start
        if left <= 0:
            self._data, self._start = b"", -left
            return None
        if data[start] != 1:
            reason = f"this is not Diameter over plain TCP: a message starts with byte {data[start]}, not 1"
            raise DiameterError(results.UNSUPPORTED_VERSION, reason)
        if left < HEADER_SIZE:
            return None
        size = data[start + 1] << 16 | data[start + 2] << 8 | data[start + 3]
        if size < HEADER_SIZE:
            raise DiameterError(results.INVALID_MESSAGE_LENGTH, f"a message claims to have only {size} bytes")
        if left < size <= MAX_SIZE:
            self._lacking = self._lacking or size - left
            return None
        self._start = start + size
        return Message(data[start : start + (size if size <= MAX_SIZE else HEADER_SIZE)])


def _too_long(size: int) -> DiameterError:
    return DiameterError(results.INVALID_MESSAGE_LENGTH, f"a message of {size} bytes is above the limit of {MAX_SIZE}")
