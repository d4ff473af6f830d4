"""The trust boundary: what a UE may not assert or see, and what we assert for it (TS 24.229 4.4, 5.2)."""

from __future__ import annotations

import contextlib
import re
from itertools import islice
from typing import Final

from ims_stack.sip.errors import SipError
from ims_stack.sip.fields import uri_in
from ims_stack.sip.grammar import BLANKS, parse_params, split_list
from ims_stack.sip.message import Message, Request
from ims_stack.sip.sharing import Signal, take
from ims_stack.sip.tokens import new_token
from pcscf.bindings import Binding

_CORE_ONLY: Final = frozenset(
    (
        "p-charging-vector",
        "p-charging-function-addresses",
        "p-visited-network-id",
        "p-served-user",
        "p-profile-key",
        "p-user-database",
        "p-private-network-indication",
    )
)
_NOT_FROM_UE: Final = _CORE_ONLY | {
    "p-asserted-identity",
    "p-asserted-service",
    "p-associated-uri",
    "p-media-authorization",
    "service-route",
    "path",
    "security-client",
    "security-verify",
}
_NOT_TO_UE: Final = _CORE_ONLY | {"p-preferred-identity", "p-access-network-info"}
_PRIVACY: Final = re.compile(r"[;, \t]+")


def from_ue(message: Message) -> None:
    take(message)
    for name in message.layout.among(_NOT_FROM_UE):
        message.remove(name)
    if message.has("authorization") or message.has("proxy-authorization"):
        _drop_auth_params(message, ("authorization", "proxy-authorization"), ("integrity-protected",))
    if (
        message.has("p-access-network-info")
        and "network-provided" in "".join(message.get_all("p-access-network-info")).lower()
    ):
        for at in message.indexes("p-access-network-info"):
            items = split_list(message.value_at(at))
            message.rewrite(at, [item for item in items if "network-provided" not in parse_params(item)])


def to_ue(message: Message) -> Signal:
    """Returns what the message said of priority sharing."""
    for name in message.layout.among(_NOT_TO_UE):
        message.remove(name)
    if message.has("www-authenticate") or message.has("proxy-authenticate"):
        _drop_auth_params(message, ("www-authenticate", "proxy-authenticate"), ("ck", "ik"))  # the AKA session keys
    if message.has("privacy") and "id" in _PRIVACY.split(" ".join(message.get_all("privacy")).lower()):
        message.remove("p-asserted-identity")  # RFC 3325 section 7
    return take(message)


def _drop_auth_params(message: Message, headers: tuple[str, ...], unwanted: tuple[str, ...]) -> None:
    for header in headers:
        for at in message.indexes(header):
            scheme, _, rest = message.value_at(at).replace("\t", " ").partition(" ")
            params = split_list(rest)
            kept = [param for param in params if param.partition("=")[0].strip(BLANKS).lower() not in unwanted]
            if kept != params:
                message.rewrite(at, [f"{scheme} {', '.join(kept)}"])


def settle_sec_agree(request: Request, strip: bool) -> None:
    """We offer no IPsec, so a demand for a security agreement (RFC 3329) is refused or removed."""
    if not (request.lists("require", "sec-agree") or request.lists("proxy-require", "sec-agree")):
        return
    if not strip:
        cause = "this P-CSCF offers no IPsec: turn it off in the UE, or set pcscf.strip_sec_agree"
        raise SipError(420, cause, (("Unsupported", "sec-agree"),))
    for header in ("require", "proxy-require", "supported"):
        request.drop_option(header, "sec-agree")


def identities_for(binding: Binding, claims: list[str]) -> list[str]:
    """The claimed identities that are registered, or else the default one. An unregistered UE has none."""
    identities = binding.identities
    by_scheme: dict[str, str] = {}  # at most one SIP URI and one tel URI: RFC 3325 9.1
    if len(identities) > 1:
        for claim in claims:
            with contextlib.suppress(SipError):
                aor = uri_in(claim).aor
                if aor in identities:
                    by_scheme.setdefault(aor[:3], identities[aor])
    return list(by_scheme.values() or islice(identities.values(), 1))


def assert_identities(message: Message, identities: list[str]) -> None:
    message.remove("p-preferred-identity")
    for identity in identities:
        message.add("P-Asserted-Identity", f"<{identity}>")


def add_network_headers(request: Request, network: str) -> None:
    request.add("P-Visited-Network-ID", network)
    request.add("P-Charging-Vector", f"icid-value={new_token()}{new_token()};orig-ioi={network}")


def restore(message: Message, name: str, values: list[str]) -> None:
    """Make a header hold exactly these items. It is left as it is if it does."""
    if message.items(name.lower()) != values:
        message.replace_all(name, values)
