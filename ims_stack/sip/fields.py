"""The structured header values: Via, and the addresses in From, To, Contact, Route and their like."""

from __future__ import annotations

import re
from typing import Final, NamedTuple

from ims_stack.memo import LONGEST_KEY, new_table, remember
from ims_stack.sip.errors import SipError, excerpt
from ims_stack.sip.grammar import HOST, PARAMS, QUOTED, SWS, TOKEN, parse_params
from ims_stack.sip.uri import MOST_KEPT_PARAMS, Uri, parse_host_port, parse_uri

MAX_VALUE_SIZE: Final = 8192
"""Bytes in one address or one Via, with its parameters."""

_NAME_ADDR: Final = re.compile(rf'(?:(?:{QUOTED}{SWS}|[^"<>,;]*)<([^<> \t]+)>|([^<> \t;,"?]+))({PARAMS})')
_VIA: Final = re.compile(
    rf"SIP{SWS}/{SWS}2\.0{SWS}/{SWS}({TOKEN})[ \t]+({HOST})(?:{SWS}:{SWS}([0-9]{{1,5}}))?({PARAMS})", re.IGNORECASE
)
# What nearly every peer writes; anything else takes the general patterns.
_PLAIN_TAGGED: Final = re.compile(rf'(?:"[^"\\]*" ?)?<[^<> \t]+>(?:;tag=({TOKEN}))?')
_PLAIN_VIA: Final = re.compile(
    rf"SIP/2\.0/([A-Z]+) ([a-z0-9.-]{{1,255}})(?::([1-5][0-9]{{4}}|[1-9][0-9]{{0,3}}))?(;rport)?;branch=({TOKEN})"
    r"(;rport(?:=[0-9]+;received=[0-9.]+)?)?"
)
_uris: Final[dict[str, Uri]] = new_table()


class NameAddr(NamedTuple):
    uri: Uri
    params: dict[str, str]
    """The header's parameters, not the URI's."""


class Via:
    __slots__ = ("branch", "host", "port", "rport", "transport")

    def __init__(self, transport: str, host: str, port: int | None, branch: str, rport: bool) -> None:
        self.transport = transport
        self.host = host
        self.port = port
        self.branch = branch
        self.rport = rport


_vias: Final[dict[str, Via]] = new_table()


def parse_name_addr(value: str) -> NameAddr:
    match = _match_name_addr(value)
    return NameAddr(parse_uri(match[1] or match[2]), parse_params(match[3]))


def uri_in(value: str) -> Uri:
    uri = _uris.get(value)
    if uri is None:
        match = _match_name_addr(value)
        uri = parse_uri(match[1] or match[2])
        if len(uri.params) <= MOST_KEPT_PARAMS:
            remember(_uris, value, uri)
    return uri


def tag_in(value: str) -> str:
    """The tag of a From or To value, or an empty string."""
    plain = _PLAIN_TAGGED.fullmatch(value) if len(value) <= MAX_VALUE_SIZE else None
    if plain is not None:
        return plain[1] or ""
    return parse_params(_match_name_addr(value)[3]).get("tag", "")


def _limited(what: str, value: str) -> str:
    if len(value) > MAX_VALUE_SIZE:
        raise SipError(513, f"the {what} {excerpt(value)} has {len(value)} bytes, and the limit is {MAX_VALUE_SIZE}")
    return value


def _match_name_addr(value: str) -> re.Match[str]:
    match = _NAME_ADDR.fullmatch(_limited("address", value))
    if match is None:
        raise SipError(400, f"the address {excerpt(value)} is malformed")
    return match


def parse_via(value: str) -> Via:
    start = value.find(";branch=") + len(";branch=")
    end = value.find(";", start)
    branch = value[start:] if end < 0 else value[start:end]
    if start < len(";branch=") or len(value) > LONGEST_KEY or not branch.replace("-", "").replace(".", "").isalnum():
        return _read_via(value)
    # A peer's Vias differ only in their branch.
    rest = value[:start] if end < 0 else value[:start] + value[end:]
    like = _vias.get(rest)
    if like is not None:
        return Via(like.transport, like.host, like.port, branch, like.rport)
    via = _read_via(value)
    if '"' not in value and rest.lower().count("branch") == 1:
        remember(_vias, rest, via)
    return via


def _read_via(value: str) -> Via:
    plain = _PLAIN_VIA.fullmatch(value) if len(value) <= MAX_VALUE_SIZE else None
    if plain is not None:
        transport, host, port, before, branch, after = plain.groups()
        return Via(transport.lower(), host, int(port) if port else None, branch, bool(before or after))
    match = _VIA.fullmatch(_limited("Via", value))
    if match is None:
        raise SipError(400, f"the Via {excerpt(value)} is malformed")
    params = parse_params(match[4])
    named_host, named_port = parse_host_port(match[2], match[3])
    return Via(match[1].lower(), named_host, named_port, params.get("branch", ""), "rport" in params)
