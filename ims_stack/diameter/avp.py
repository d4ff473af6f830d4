"""AVPs: written as pieces of bytes to be joined, and read only as deep as somebody asks (RFC 6733 4)."""

from __future__ import annotations

import ipaddress
from collections.abc import Iterator
from enum import IntEnum
from struct import Struct
from typing import Final, TypeVar

from ims_stack.diameter import results

TGPP: Final = 10415
ETSI: Final = 13019
MAX_DEPTH: Final = 16
"""Grouped AVPs inside one another. Rx and Gx need four."""

E = TypeVar("E", bound=IntEnum)

_TWO_WORDS: Final = Struct("!II")
_THREE_WORDS: Final = Struct("!III")
_WORD: Final = Struct("!I")
_VENDOR_BIT: Final = 0x80000000
_MANDATORY_BIT: Final = 0x40000000
_PADDING: Final = [b"", b"\0\0\0", b"\0\0", b"\0"]
_MOST_KEPT: Final = 256
"""Encoded headers, and encoded numbers, of each kind of AVP."""


class DiameterError(Exception):
    """Bad input, or a refusal, with the answer that it deserves. `failed` is an encoded AVP for Failed-AVP."""

    def __init__(self, code: int, reason: str = "", failed: bytes = b"") -> None:
        super().__init__(reason or results.meaning(code))
        self.code = code
        self.failed = failed


class Avp:
    """One kind of AVP. Each method returns it encoded and padded; a value of None gives no bytes."""

    __slots__ = ("_bits", "_headers", "_numbers", "code", "key", "name", "vendor")

    def __init__(self, name: str, code: int, vendor: int = 0, *, mandatory: bool = True) -> None:
        self.name = name
        self.code = code
        self.vendor = vendor
        self.key = vendor << 32 | code
        self._bits = (_MANDATORY_BIT if mandatory else 0) | (_VENDOR_BIT | 12 if vendor else 8)
        self._headers: dict[int, bytes] = {}
        self._numbers: dict[int, bytes] = {}

    def __repr__(self) -> str:
        return f"{self.name} ({self.code})"

    def octets(self, data: bytes) -> bytes:
        size = len(data)
        header = self._headers.get(size)
        if header is None:
            header = _THREE_WORDS.pack(self.code, self._bits + size, self.vendor)[: 12 if self.vendor else 8]
            _keep(self._headers, size, header)
        return header + data + _PADDING[size & 3] if size & 3 else header + data

    def text(self, value: str | None) -> bytes:
        if value is None:
            return b""
        try:
            return self.octets(value.encode())
        except UnicodeEncodeError:
            return self.octets(value.encode("utf-8", "replace"))

    def u32(self, value: int | None) -> bytes:
        """An Unsigned32 or an Enumerated."""
        if value is None:
            return b""
        return self._numbers.get(value) or _keep(self._numbers, value, self.octets(_WORD.pack(value)))

    def switch(self, enabled: bool | None) -> bytes:
        """A 3GPP Enumerated in which 0 is enabled and 1 is disabled."""
        return b"" if enabled is None else self.u32(0 if enabled else 1)

    def address(self, host: str) -> bytes:
        ip = ipaddress.ip_address(host)
        return self.octets((b"\0\1" if ip.version == 4 else b"\0\2") + ip.packed)

    def group(self, *pieces: bytes) -> bytes:
        return self.octets(b"".join(pieces))

    def invalid(self, data: bytes, reason: str, code: int = results.INVALID_AVP_VALUE) -> DiameterError:
        return DiameterError(code, f"{self} {reason}", self.octets(data[:256]))

    def missing(self, size: int = 0) -> DiameterError:
        return DiameterError(results.MISSING_AVP, f"{self} is missing", self.octets(bytes(size)))


def _keep(table: dict[int, bytes], key: int, encoded: bytes) -> bytes:
    if len(table) >= _MOST_KEPT:
        table.clear()
    table[key] = encoded
    return encoded


def avp_at(data: bytes, start: int) -> tuple[int, bytes, int]:
    """The key and the value of one AVP, and where the next begins."""
    end = len(data)
    if end - start < 8:
        raise DiameterError(results.INVALID_AVP_LENGTH, f"{end - start} stray bytes follow the last AVP")
    header: tuple[int, int] = _TWO_WORDS.unpack_from(data, start)
    key, word = header
    stop = start + (word & 0xFFFFFF)
    value = start + (12 if word & _VENDOR_BIT else 8)
    if not value <= stop <= end:
        vendor = int.from_bytes(data[start + 8 : value])
        culprit = Avp("AVP", key, vendor, mandatory=bool(word & _MANDATORY_BIT))
        reason = f"claims {stop - start} bytes where {end - start} are left"
        raise culprit.invalid(b"", reason, results.INVALID_AVP_LENGTH)
    if word & _VENDOR_BIT:
        key |= _word_at(data, start + 8) << 32
    return key, data[value:stop], start + ((stop - start + 3) & ~3)


def walk(data: bytes, start: int = 0) -> Iterator[tuple[int, bytes]]:
    """The key and the value of each AVP at one level, in order."""
    while start < len(data):
        key, value, start = avp_at(data, start)
        yield key, value


def _word_at(data: bytes, at: int) -> int:
    return data[at] << 24 | data[at + 1] << 16 | data[at + 2] << 8 | data[at + 3]


class Avps:
    """The AVPs at one level. Unknown ones are ignored whatever their M bit, and of repeats the first counts.

    A reader returns None for an absent AVP, unless its name starts with `need`. Only DiameterError is raised.
    """

    __slots__ = ("_depth", "_values")

    def __init__(self, data: bytes, start: int = 0, depth: int = 0) -> None:
        if depth > MAX_DEPTH:
            raise DiameterError(results.UNABLE_TO_COMPLY, f"grouped AVPs are nested more than {MAX_DEPTH} deep")
        self._depth = depth
        values: dict[int, list[bytes]] = {}
        while start < len(data):
            key, value, start = avp_at(data, start)
            if key in values:
                values[key].append(value)
            else:
                values[key] = [value]
        self._values = values

    def __contains__(self, avp: Avp) -> bool:
        return avp.key in self._values

    def octets(self, avp: Avp) -> bytes | None:
        found = self._values.get(avp.key)
        return found[0] if found else None

    def copy(self, avp: Avp) -> bytes:
        """Every occurrence, encoded again."""
        found = self._values.get(avp.key)
        return b"".join(map(avp.octets, found)) if found else b""

    def u32(self, avp: Avp) -> int | None:
        found = self._values.get(avp.key)
        return _u32(avp, found[0]) if found else None

    def u32s(self, avp: Avp) -> tuple[int, ...]:
        return tuple([_u32(avp, value) for value in self._values.get(avp.key, ())])

    def need_u32(self, avp: Avp) -> int:
        value = self.u32(avp)
        if value is None:
            raise avp.missing(4)
        return value

    def enum(self, avp: Avp, kind: type[E]) -> E | None:
        value = self.u32(avp)
        if value is None:
            return None
        try:
            return kind(value)
        except ValueError:
            raise avp.invalid(_WORD.pack(value), f"cannot be {value}") from None

    def switch(self, avp: Avp) -> bool | None:
        """A 3GPP Enumerated in which 0 is enabled and 1 is disabled."""
        value = self.u32(avp)
        if value is None:
            return None
        if value > 1:
            raise avp.invalid(_WORD.pack(value), f"must be 0 or 1, not {value}")
        return value == 0

    def text(self, avp: Avp) -> str | None:
        """Bytes that are not UTF-8 come as escapes, since most of 3GPP's texts are really OctetStrings."""
        found = self._values.get(avp.key)
        return found[0].decode("utf-8", "backslashreplace") if found else None

    def texts(self, avp: Avp) -> tuple[str, ...]:
        return tuple([value.decode("utf-8", "backslashreplace") for value in self._values.get(avp.key, ())])

    def need_text(self, avp: Avp) -> str:
        """A name that we may have to send back: present, not empty, and UTF-8."""
        value = self.octets(avp)
        if not value:
            raise avp.missing()
        try:
            return value.decode()
        except UnicodeDecodeError:
            raise avp.invalid(value, "is not UTF-8") from None

    def group(self, avp: Avp) -> Avps | None:
        found = self._values.get(avp.key)
        return Avps(found[0], 0, self._depth + 1) if found else None

    def groups(self, avp: Avp) -> list[Avps]:
        return [Avps(value, 0, self._depth + 1) for value in self._values.get(avp.key, ())]


def _u32(avp: Avp, value: bytes) -> int:
    if len(value) != 4:
        raise avp.invalid(bytes(4), f"has {len(value)} bytes where 4 belong", results.INVALID_AVP_LENGTH)
    return _word_at(value, 0)
