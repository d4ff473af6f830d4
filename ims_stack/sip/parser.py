"""Bytes to a message: split once, name each line, and read only what every node needs."""

from __future__ import annotations

import contextlib
import re
import sys
from typing import Final, NamedTuple

from ims_stack.memo import new_table, remember
from ims_stack.sip.errors import SipError, excerpt
from ims_stack.sip.fields import tag_in
from ims_stack.sip.grammar import TOKEN, number
from ims_stack.sip.layout import Layout, layout_of
from ims_stack.sip.message import Message, Request, Response, value_of
from ims_stack.sip.uri import parse_uri

KNOWN_METHODS: Final = frozenset(
    "INVITE ACK CANCEL BYE PRACK UPDATE REGISTER OPTIONS INFO MESSAGE SUBSCRIBE NOTIFY REFER PUBLISH".split()  # noqa: SIM905
)
MAX_SEPARATORS: Final = 1024
"""Commas and semicolons above the body. Each begins a list item or a parameter, which costs far more than a byte."""

_COMPACT: Final = {
    "a": "accept-contact",
    "b": "referred-by",
    "c": "content-type",
    "d": "request-disposition",
    "e": "content-encoding",
    "f": "from",
    "i": "call-id",
    "j": "reject-contact",
    "k": "supported",
    "l": "content-length",
    "m": "contact",
    "o": "event",
    "r": "refer-to",
    "s": "subject",
    "t": "to",
    "u": "allow-events",
    "v": "via",
    "x": "session-expires",
    "y": "identity",
}
_REQUIRED: Final = ("via", "from", "to", "call-id", "cseq")
_SINGLE: Final = ("from", "to", "call-id", "cseq", "max-forwards", "content-length", "content-type")
# Interned, so that looking one up compares no text. A peer's own names are not: Python 3.12 never frees such a string.
_COMMON: Final = {name: sys.intern(name) for name in (*_REQUIRED, *_SINGLE, "contact", "route", "record-route")}

_REQUEST_LINE: Final = re.compile(rf"({TOKEN}) ([^ ]+) SIP/([0-9]+\.[0-9]+)", re.IGNORECASE)
_STATUS_LINE: Final = re.compile(r"SIP/2\.0 ([1-6][0-9][0-9])(?: (.*))?", re.IGNORECASE)
_NAME: Final = re.compile(rf"({TOKEN})[ \t]*:")
_CSEQ: Final = re.compile(rf"0*([0-9]{{1,10}})[ \t]+({TOKEN})")
_LINE_END: Final = re.compile(r"\r?\n")
_HEAD_END: Final = re.compile(rb"\r?\n\r?\n")

_MAX_GUESSES: Final = 4
_LONGEST_SPELLING: Final = 48

# What lines have been found to mean. One that is at fault is not kept.
_names: Final[dict[str, str]] = new_table()
_status_lines: Final[dict[str, tuple[int, str]]] = new_table()
_request_lines: Final[dict[str, tuple[str, str]]] = new_table()
_tags: Final[dict[str, str]] = new_table()
_cseqs: Final[dict[str, tuple[int, str]]] = new_table()
_lengths: Final[dict[str, int]] = new_table()


class ParseLimits(NamedTuple):
    size: int = 65535
    headers: int = 256


DEFAULT_LIMITS: Final = ParseLimits()


class ParseError(SipError):
    """`request` holds as much as could be read of a request, so that it can be refused."""

    def __init__(self, status: int, cause: str, request: Request | None) -> None:
        super().__init__(status, cause)
        self.request = request


class _Form:
    """How a message's header lines begin, and what follows from that alone."""

    __slots__ = ("call_id_at", "cseq_at", "fault", "from_at", "layout", "length_at", "spellings", "to_at")

    def __init__(self, names: list[str], spellings: list[str]) -> None:
        self.spellings = spellings
        """Each line up to and with its colon."""
        self.layout: Layout = layout_of(tuple(names))
        first = self.layout.first
        self.call_id_at, self.cseq_at = first.get("call-id", -1), first.get("cseq", -1)
        self.from_at, self.to_at = first.get("from", -1), first.get("to", -1)
        self.length_at = first.get("content-length", -1)
        self.fault = ""
        if missing := [name.title() for name in _REQUIRED if name not in first]:
            self.fault = f"the message lacks {', '.join(missing)}"
        elif doubled := [name.title() for name in _SINGLE if name in self.layout.repeated]:
            self.fault = f"the message has more than one {doubled[0]}"

    def fits(self, lines: list[str]) -> bool:
        for line, spelling in zip(lines, self.spellings):  # noqa: B905, SIM110
            if not line.startswith(spelling):
                return False
        return True


_guesses: Final[dict[int, list[_Form]]] = {}
"""The latest forms with each number of lines. Checking a guess costs far less than naming the lines."""


def parse(data: bytes, limits: ParseLimits = DEFAULT_LIMITS) -> Request | Response:
    """Read one whole message, or raise ParseError. Bytes after its Content-Length are ignored (RFC 3261 18.3)."""
    text = data.decode("latin-1")
    end = text.find("\r\n\r\n")
    lines = text[:end].split("\r\n")
    body, fault = data[end + 4 :], ""
    unbroken = "".join(lines)
    if end < 0 or not lines[0] or "\n" in unbroken or "\r" in unbroken:
        lines, body, fault = _split_leniently(data)
    start = lines.pop(0)
    form = _guess(lines)
    if form is None:
        form, lines, bad_line = _name_and_unfold(lines)
        fault = fault or bad_line

    message: Request | Response
    request_line = _request_lines.get(start)
    if request_line is not None:
        message = Request(request_line[0], request_line[1], form.layout, lines, body)
    elif start.startswith("SIP/") or start[:4].upper() == "SIP/":
        status, reason = _status_lines.get(start) or _read_status_line(start)
        message = Response(status, reason, "", form.layout, lines, body)
    else:
        message = Request(start.partition(" ")[0], "", form.layout, lines, body)
    try:
        if len(data) > limits.size:
            raise SipError(513, f"the message has {len(data)} bytes, and the limit is {limits.size}")
        if len(lines) > limits.headers:
            raise SipError(513, f"the message has {len(lines)} headers, and the limit is {limits.headers}")
        if len(data) - len(body) > MAX_SEPARATORS:
            _check_separators(data, len(data) - len(body))
        if fault:
            raise SipError(400, fault)
        if request_line is None and isinstance(message, Request):
            _read_request_line(message, start)
        if form.fault:
            raise SipError(400, form.fault)
        _identify(message, form)
        if form.length_at >= 0:
            _cut_body(message, lines[form.length_at])
    except SipError as error:
        raise ParseError(error.status, error.cause, _salvaged(message)) from None
    return message


def _check_separators(data: bytes, end: int) -> None:
    count = data.count(b",", 0, end) + data.count(b";", 0, end)
    if count > MAX_SEPARATORS:
        raise SipError(513, f"the headers have {count} commas and semicolons, and the limit is {MAX_SEPARATORS}")


def _salvaged(message: Message) -> Request | None:
    """A refusal needs the To tag, lest it add a second, and its log line needs the Call-ID."""
    if not isinstance(message, Request):
        return None
    message.call_id = message.get("call-id") or ""
    with contextlib.suppress(SipError):
        message.to_tag = tag_in(message.get("to") or "")
    return message


def _split_leniently(data: bytes) -> tuple[list[str], bytes, str]:
    """A bare LF ends a line here, since it may for the next hop: no header can hide behind one."""
    head, *rest = _HEAD_END.split(data.lstrip(b"\r\n"), maxsplit=1)
    lines = _LINE_END.split((head if rest else head.rstrip(b"\r\n")).decode("latin-1"))
    if any("\r" in line for line in lines):
        return [line.replace("\r", " ") for line in lines], b"", "a line holds a CR with no LF"
    if not rest:
        return lines, b"", "no blank line follows the headers"
    return lines, rest[0], ""


def _guess(lines: list[str]) -> _Form | None:
    forms = _guesses.get(len(lines))
    if forms is not None:
        for form in forms:
            if form.fits(lines):
                return form
    return None


def _name_and_unfold(physical: list[str]) -> tuple[_Form, list[str], str]:
    names: list[str] = []
    spellings: list[str] = []
    groups: list[list[str]] = []
    fault = ""
    for line in physical:
        if line[:1] in (" ", "\t") and groups:
            groups[-1].append(line)
            continue
        spelling = line[: line.find(":") + 1]
        name = spelling and (_names.get(spelling) or _name_in(spelling))
        if name:
            names.append(name)
            spellings.append(spelling)
            groups.append([line])
        elif not fault:
            fault = f"the line {excerpt(line)} is not a header"
    lines = ["\r\n".join(group) for group in groups]
    form = _Form(names, spellings)
    if len(lines) == len(physical) and form.layout.shared and all(len(each) <= _LONGEST_SPELLING for each in spellings):
        _guesses[len(lines)] = [form, *_guesses.get(len(lines), ())][:_MAX_GUESSES]
    return form, lines, fault


def _name_in(spelling: str) -> str:
    match = _NAME.fullmatch(spelling)
    if match is None:
        return ""
    name = match[1].lower()
    return remember(_names, spelling, _COMPACT.get(name) or _COMMON.get(name, name))


def _read_status_line(line: str) -> tuple[int, str]:
    match = _STATUS_LINE.fullmatch(line)
    if match is None:
        raise ParseError(400, f"the status line {excerpt(line)} is malformed", None)
    return remember(_status_lines, line, (int(match[1]), match[2] or ""))


def _read_request_line(request: Request, line: str) -> None:
    match = _REQUEST_LINE.fullmatch(line)
    if match is None:
        raise SipError(400, f"the request line {excerpt(line)} is malformed")
    if match[3] != "2.0":
        raise SipError(505, f"SIP version {excerpt(match[3])} is not 2.0")
    request.uri = match[2]
    if parse_uri(request.uri).headers:
        raise SipError(400, "a Request-URI may not carry headers")  # RFC 3261 19.1.1
    remember(_request_lines, line, (request.method, request.uri))


def _identify(message: Message, form: _Form) -> None:
    lines = message.lines
    message.call_id = value_of(lines[form.call_id_at])
    if not message.call_id:
        raise SipError(400, "the Call-ID is empty")
    message.to_tag = _tag_of(lines[form.to_at])
    message.from_tag = _tag_of(lines[form.from_at])
    message.cseq, method = _cseqs.get(lines[form.cseq_at]) or _read_cseq(lines[form.cseq_at])
    if not message.method:
        message.method = method
    elif message.method != method:
        status = 400 if message.method in KNOWN_METHODS else 501  # RFC 4475 3.1.2.18
        raise SipError(status, f"the CSeq names {excerpt(method)}, but the request is {excerpt(message.method)}")


def _tag_of(line: str) -> str:
    tag = _tags.get(line)
    return remember(_tags, line, tag_in(value_of(line))) if tag is None else tag


def _read_cseq(line: str) -> tuple[int, str]:
    value = value_of(line)
    cseq = _CSEQ.fullmatch(value)
    if cseq is None or int(cseq[1]) >= 2**32:
        raise SipError(400, f"the CSeq {excerpt(value)} is malformed or out of range")
    return remember(_cseqs, line, (int(cseq[1]), cseq[2]))


def _cut_body(message: Message, line: str) -> None:
    length = _lengths.get(line)
    if length is None:
        length = number(value_of(line))
        if length is None:
            raise SipError(400, f"the Content-Length {excerpt(value_of(line))} is not a length")
        remember(_lengths, line, length)
    if length > len(message.body):
        raise SipError(400, f"the Content-Length is {length}, but the body has {len(message.body)} bytes")
    if length < len(message.body):
        message.body = message.body[:length]
