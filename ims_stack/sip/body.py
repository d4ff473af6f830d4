"""Message bodies, and the parts of nested multipart ones (RFC 5621, RFC 2046 5.1).

The standard library's email parser has no limit on depth, and is slow for a path that every call takes.
"""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Final, NamedTuple

from ims_stack.sip.errors import SipError
from ims_stack.sip.grammar import BLANKS, parse_params
from ims_stack.sip.message import Message
from ims_stack.sip.tokens import new_token

SDP: Final = "application/sdp"
MAX_DEPTH: Final = 8
MAX_PARTS: Final = 128

_HEAD_END: Final = re.compile(rb"(?:\A|\r?\n)\r?\n")
_FOLD: Final = re.compile(r"\r?\n[ \t]+")


class Part(NamedTuple):
    media_type: str
    """In lower case, without parameters."""
    disposition: str
    content: bytes


def parts_of(message: Message) -> list[Part]:
    """The bodies that are not themselves multipart, in order. Raises SipError."""
    parts: list[Part] = []
    if message.body:
        _collect(message.get("content-type") or "", message.get("content-disposition") or "", message.body, 0, parts)
    return parts


def sdp_of(message: Message) -> bytes | None:
    """The session description, wherever in the body it stands. Raises SipError."""
    if message.get("content-type") == SDP and not message.has("content-disposition"):
        return message.body or None
    for part in parts_of(message):
        if part.media_type == SDP and part.disposition in ("", "session") and part.content:
            return part.content
    return None


def multipart(parts: Iterable[tuple[str, bytes]]) -> tuple[str, bytes]:
    """The Content-Type and body of multipart/mixed, from (Content-Type, content) pairs."""
    boundary = new_token()
    pieces = [f"--{boundary}\r\nContent-Type: {kind}\r\n\r\n".encode() + content + b"\r\n" for kind, content in parts]
    return f"multipart/mixed;boundary={boundary}", b"".join(pieces) + f"--{boundary}--\r\n".encode()


def _bare(value: str) -> str:
    return value.partition(";")[0].strip(BLANKS).lower()


def _collect(content_type: str, disposition: str, content: bytes, depth: int, parts: list[Part]) -> None:
    media_type = _bare(content_type)
    if not media_type.startswith("multipart/"):
        if len(parts) >= MAX_PARTS:
            raise SipError(400, f"the body has more than {MAX_PARTS} parts")
        parts.append(Part(media_type, _bare(disposition), content))
        return
    if depth >= MAX_DEPTH:
        raise SipError(400, f"the multipart body is nested more than {MAX_DEPTH} deep")
    boundary = parse_params(content_type).get("boundary")
    if not boundary:
        raise SipError(400, "the multipart body's Content-Type names no boundary")
    for piece in _split(content, boundary.encode("latin-1")):
        head, *rest = _HEAD_END.split(piece, maxsplit=1)
        fields = (line.partition(":") for line in _FOLD.sub(" ", head.decode("latin-1")).split("\n"))
        headers = {name.strip(BLANKS).lower(): value.strip(BLANKS) for name, _, value in fields}
        kind = headers.get("content-type", "text/plain")
        _collect(kind, headers.get("content-disposition", ""), b"".join(rest), depth + 1, parts)


def _split(content: bytes, boundary: bytes) -> list[bytes]:
    """What stands between the delimiter lines. A missing last delimiter is forgiven."""
    pieces: list[list[bytes]] = []
    delimiter = b"\n--" + boundary
    for chunk in (b"\n" + content).split(delimiter)[1:]:
        line, _, rest = chunk.partition(b"\n")
        mark = line.rstrip(b" \t\r")
        if mark == b"--":
            break
        if not mark:
            pieces.append([rest])
        elif pieces:  # a longer boundary that begins like this one
            pieces[-1].append(chunk)
    if not pieces:
        raise SipError(400, "the multipart body does not hold its boundary")
    return [delimiter.join(chunks).removesuffix(b"\r") for chunks in pieces]
