"""sip, sips, tel and urn URIs. Reading one never changes how it is relayed."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Final, NamedTuple
from urllib.parse import unquote

from ims_stack.address import bracketed, ip_of
from ims_stack.memo import new_table, remember
from ims_stack.sip.errors import SipError, excerpt
from ims_stack.sip.grammar import HOST

_ANY: Final = re.compile(r'([A-Za-z][A-Za-z0-9+.-]*):([^\x00-\x20<>"\x7f]+)')
_SIP: Final = re.compile(rf"(?:([^@]+)@)?({HOST})(?::([0-9]{{1,5}}))?(;[^?]*)?(?:\?(.*))?")
_VISUAL_SEPARATORS: Final = re.compile(r"[-.()]")

MOST_KEPT_PARAMS: Final = 8
"""Parameters take far more room than their text, so a URI is remembered only if it has few."""


class Uri(NamedTuple):
    text: str
    scheme: str
    user: str
    """For a scheme other than sip and sips, everything between the colon and the parameters."""
    host: str
    """In lower case; IPv6 without brackets. Empty for a scheme other than sip and sips."""
    port: int | None
    params: Mapping[str, str]
    headers: str

    def __str__(self) -> str:
        return self.text

    @property
    def aor(self) -> str:
        """The canonical form of an identity (RFC 3261 10.3): no port, password or parameters, and no escapes."""
        if self.scheme == "tel":
            return "tel:" + _VISUAL_SEPARATORS.sub("", self.user).lower()
        if not self.host:
            return self.text.lower()
        user = unquote(self.user.partition(":")[0], "latin-1")
        return f"sip:{user}@{bracketed(self.host)}" if user else f"sip:{bracketed(self.host)}"

    @property
    def contact_key(self) -> str:
        """Equal for two spellings of one contact address."""
        return f"{self.aor}:{self.port or (5061 if self.scheme == 'sips' else 5060)}"

    @property
    def emergency_service(self) -> str | None:
        """`sos` or `sos.fire` for an emergency service URN (RFC 5031), otherwise None."""
        if self.scheme != "urn":
            return None
        namespace, _, service = self.user.lower().partition(":")
        return service if namespace == "service" and service.partition(".")[0] == "sos" else None


_uris: Final[dict[str, Uri]] = new_table()


def parse_uri(text: str) -> Uri:
    """Read a URI of any scheme, or raise SipError."""
    uri = _uris.get(text)
    if uri is None:
        uri = _parse(text)
        if len(uri.params) <= MOST_KEPT_PARAMS:
            remember(_uris, text, uri)
    return uri


def _parse(text: str) -> Uri:
    match = _ANY.fullmatch(text)
    if match is None:
        raise SipError(400, f"{excerpt(text)} is not a URI")
    scheme = match[1].lower()
    if scheme not in ("sip", "sips"):
        subject, _, params = match[2].partition(";")
        return Uri(text, scheme, subject, "", None, _params(params), "")
    sip = _SIP.fullmatch(match[2])
    if sip is None:
        raise SipError(400, f"the SIP URI {excerpt(text)} is malformed")
    host, port = parse_host_port(sip[2], sip[3])
    return Uri(text, scheme, sip[1] or "", host, port, _params(sip[4] or ""), sip[5] or "")


def parse_host_port(host: str, port: str | None) -> tuple[str, int | None]:
    """Check and normalise what the HOST pattern and a run of digits have matched."""
    if host[0] == "[":
        address = ip_of(host[1:-1])
        if address is None:
            raise SipError(400, f"{excerpt(host)} is not an IPv6 address")
        host = address
    if port is None:
        return host.lower(), None
    value = int(port)
    if not 0 < value < 65536:
        raise SipError(400, f"port {port} is out of range")
    return host.lower(), value


def _params(text: str) -> dict[str, str]:
    pairs = (item.partition("=") for item in text.split(";") if item)
    return {name.lower(): value for name, _, value in pairs}
