"""The commands and AVPs of the base protocol, and those that several applications share."""

from __future__ import annotations

import ipaddress
import socket
from functools import lru_cache
from typing import Final, NamedTuple

from ims_stack.diameter import results
from ims_stack.diameter.avp import TGPP, Avp, Avps, DiameterError

RELAY: Final = 0xFFFFFFFF
RX: Final = 16777236
GX: Final = 16777238
GXX: Final = 16777266

CAPABILITIES_EXCHANGE: Final = 257
RE_AUTH: Final = 258
AA: Final = 265
CREDIT_CONTROL: Final = 272
ABORT_SESSION: Final = 274
SESSION_TERMINATION: Final = 275
DEVICE_WATCHDOG: Final = 280
DISCONNECT_PEER: Final = 282

FRAMED_IP_ADDRESS: Final = Avp("Framed-IP-Address", 8)
SESSION_TIMEOUT: Final = Avp("Session-Timeout", 27)
FRAMED_IPV6_PREFIX: Final = Avp("Framed-IPv6-Prefix", 97)
HOST_IP_ADDRESS: Final = Avp("Host-IP-Address", 257)
AUTH_APPLICATION_ID: Final = Avp("Auth-Application-Id", 258)
ACCT_APPLICATION_ID: Final = Avp("Acct-Application-Id", 259)
VENDOR_SPECIFIC_APPLICATION_ID: Final = Avp("Vendor-Specific-Application-Id", 260)
SESSION_ID: Final = Avp("Session-Id", 263)
ORIGIN_HOST: Final = Avp("Origin-Host", 264)
SUPPORTED_VENDOR_ID: Final = Avp("Supported-Vendor-Id", 265)
VENDOR_ID: Final = Avp("Vendor-Id", 266)
RESULT_CODE: Final = Avp("Result-Code", 268)
PRODUCT_NAME: Final = Avp("Product-Name", 269, mandatory=False)
DISCONNECT_CAUSE: Final = Avp("Disconnect-Cause", 273)
AUTH_GRACE_PERIOD: Final = Avp("Auth-Grace-Period", 276)
ORIGIN_STATE_ID: Final = Avp("Origin-State-Id", 278)
FAILED_AVP: Final = Avp("Failed-AVP", 279)
ERROR_MESSAGE: Final = Avp("Error-Message", 281, mandatory=False)
DESTINATION_REALM: Final = Avp("Destination-Realm", 283)
PROXY_INFO: Final = Avp("Proxy-Info", 284)
RE_AUTH_REQUEST_TYPE: Final = Avp("Re-Auth-Request-Type", 285)
AUTHORIZATION_LIFETIME: Final = Avp("Authorization-Lifetime", 291)
DESTINATION_HOST: Final = Avp("Destination-Host", 293)
TERMINATION_CAUSE: Final = Avp("Termination-Cause", 295)
ORIGIN_REALM: Final = Avp("Origin-Realm", 296)
EXPERIMENTAL_RESULT: Final = Avp("Experimental-Result", 297)
EXPERIMENTAL_RESULT_CODE: Final = Avp("Experimental-Result-Code", 298)
CC_REQUEST_NUMBER: Final = Avp("CC-Request-Number", 415)
CC_REQUEST_TYPE: Final = Avp("CC-Request-Type", 416)
SUBSCRIPTION_ID: Final = Avp("Subscription-Id", 443)
SUBSCRIPTION_ID_DATA: Final = Avp("Subscription-Id-Data", 444)
SUBSCRIPTION_ID_TYPE: Final = Avp("Subscription-Id-Type", 450)
SUPPORTED_FEATURES: Final = Avp("Supported-Features", 628, TGPP, mandatory=False)
FEATURE_LIST_ID: Final = Avp("Feature-List-ID", 629, TGPP, mandatory=False)
FEATURE_LIST: Final = Avp("Feature-List", 630, TGPP, mandatory=False)

_FOR_EVER: Final = 0xFFFFFFFF
_E164: Final = 0
_SIP_URI: Final = 2


class Host(NamedTuple):
    """A Diameter node. As a destination, an empty name stands for any node of the realm."""

    name: str
    realm: str


def read_origin(avps: Avps) -> Host:
    return Host(avps.need_text(ORIGIN_HOST), avps.need_text(ORIGIN_REALM))


def write_result(code: int) -> bytes:
    if code in results.EXPERIMENTAL:
        return EXPERIMENTAL_RESULT.group(VENDOR_ID.u32(TGPP), EXPERIMENTAL_RESULT_CODE.u32(code))
    return RESULT_CODE.u32(code)


def read_result(avps: Avps) -> int:
    if RESULT_CODE not in avps and (experimental := avps.group(EXPERIMENTAL_RESULT)):
        return experimental.need_u32(EXPERIMENTAL_RESULT_CODE)
    return avps.need_u32(RESULT_CODE)


def read_renewal(avps: Avps, lead: float) -> float | None:
    """Seconds until an authorisation is to be renewed, so that `lead` seconds are left for that (RFC 6733 8.9-8.13)."""
    lifetime, timeout = avps.u32(AUTHORIZATION_LIFETIME), avps.u32(SESSION_TIMEOUT)
    times: list[float] = []
    if lifetime is not None and lifetime != _FOR_EVER:
        times.append(min(lifetime, _ahead_of(lifetime + (avps.u32(AUTH_GRACE_PERIOD) or 0), lead)))
    if timeout and timeout != _FOR_EVER:
        times.append(_ahead_of(timeout, lead))
    return min(times) if times else None


def _ahead_of(end: int, lead: float) -> float:
    return max(end / 2, end - max(lead, end / 10))


@lru_cache(maxsize=16)
def write_features(bits: int | None) -> bytes:
    """Feature list 1 of the message's application."""
    if bits is None:
        return b""
    return SUPPORTED_FEATURES.group(VENDOR_ID.u32(TGPP), FEATURE_LIST_ID.u32(1), FEATURE_LIST.u32(bits))


def read_features(avps: Avps) -> int | None:
    """Feature list 1, or None if the message lists no features at all."""
    lists = avps.groups(SUPPORTED_FEATURES)
    for features in lists:
        if features.u32(FEATURE_LIST_ID) == 1 and features.u32(VENDOR_ID) in (TGPP, None):
            return features.u32(FEATURE_LIST) or 0
    return 0 if lists else None


def write_ue_address(address: str | None) -> bytes:
    """An IPv4 address, an IPv6 address, or an IPv6 prefix such as `2001:db8::/64`."""
    if address is None:
        return b""
    try:
        if ":" not in address:
            return FRAMED_IP_ADDRESS.octets(socket.inet_pton(socket.AF_INET, address))
        host, _, length = address.partition("/")
        packed = socket.inet_pton(socket.AF_INET6, host.partition("%")[0])
        return FRAMED_IPV6_PREFIX.octets(bytes((0, int(length or 128))) + packed)
    except (OSError, ValueError):
        raise DiameterError(results.INVALID_AVP_VALUE, f"the UE's address {address!r} is not an IP address") from None


def read_ue_ipv4(avps: Avps) -> str | None:
    data = avps.octets(FRAMED_IP_ADDRESS)
    if data is None:
        return None
    # Some clients write it as an Address, with the family in front.
    bare = data[2:] if len(data) == 6 and data.startswith(b"\0\1") else data
    if len(bare) != 4:
        raise FRAMED_IP_ADDRESS.invalid(data, f"has {len(data)} bytes where 4 belong")
    return socket.inet_ntoa(bare)


def read_ue_ipv6(avps: Avps) -> ipaddress.IPv6Interface | None:
    """The address as sent (`.ip`) and its prefix (`.network`), in the layout of RFC 3162 2.3."""
    data = avps.octets(FRAMED_IPV6_PREFIX)
    if data is None:
        return None
    if not 2 <= len(data) <= 18 or data[1] > 8 * (len(data) - 2):
        raise FRAMED_IPV6_PREFIX.invalid(data, "is not a prefix length and as many bits of an address")
    return ipaddress.IPv6Interface((data[2:].ljust(16, b"\0"), data[1]))


def write_subscriber(uri: str | None) -> bytes:
    if uri is None:
        return b""
    kind, data = (_E164, uri[5:]) if uri.startswith("tel:+") and uri[5:].isdigit() else (_SIP_URI, uri)
    return SUBSCRIPTION_ID.octets(SUBSCRIPTION_ID_TYPE.u32(kind) + SUBSCRIPTION_ID_DATA.text(data))


def read_subscriber(avps: Avps) -> str | None:
    """The public identity as a URI: the SIP one if there is one, or else the telephone number."""
    known = {item.u32(SUBSCRIPTION_ID_TYPE): item.text(SUBSCRIPTION_ID_DATA) for item in avps.groups(SUBSCRIPTION_ID)}
    number = known.get(_E164)
    return known.get(_SIP_URI) or (f"tel:+{number.removeprefix('tel:').removeprefix('+')}" if number else None)
