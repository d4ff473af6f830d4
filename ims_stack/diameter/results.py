"""Result codes, and what they mean to the person who reads a log."""

from __future__ import annotations

from typing import Final

SUCCESS: Final = 2001
COMMAND_UNSUPPORTED: Final = 3001
UNABLE_TO_DELIVER: Final = 3002
REALM_NOT_SERVED: Final = 3003
TOO_BUSY: Final = 3004
APPLICATION_UNSUPPORTED: Final = 3007
INVALID_HEADER_BITS: Final = 3008
UNKNOWN_PEER: Final = 3010
UNKNOWN_SESSION: Final = 5002
INVALID_AVP_VALUE: Final = 5004
MISSING_AVP: Final = 5005
RESOURCES_EXCEEDED: Final = 5006
NO_COMMON_APPLICATION: Final = 5010
UNSUPPORTED_VERSION: Final = 5011
UNABLE_TO_COMPLY: Final = 5012
INVALID_AVP_LENGTH: Final = 5014
INVALID_MESSAGE_LENGTH: Final = 5015

INVALID_SERVICE_INFORMATION: Final = 5061
FILTER_RESTRICTIONS: Final = 5062
SERVICE_NOT_AUTHORISED: Final = 5063
DUPLICATED_AF_SESSION: Final = 5064
NO_IP_CAN_SESSION: Final = 5065
NON_EMERGENCY_SESSION: Final = 5066
INITIAL_PARAMETERS: Final = 5140
PCC_RULE_EVENT: Final = 5142
TRAFFIC_MAPPING_REJECTED: Final = 5144

_BASE = {
    2001: "success",
    2002: "limited success",
    3001: "command not supported",
    3002: "unable to deliver",
    3003: "realm not served",
    3004: "too busy",
    3005: "routing loop",
    3006: "redirected to another host",
    3007: "application not supported",
    3008: "invalid header bits",
    3009: "invalid AVP bits",
    3010: "unknown peer",
    4001: "authentication rejected",
    4002: "out of space",
    4003: "election lost",
    5001: "AVP not supported",
    5002: "unknown session",
    5003: "authorisation rejected",
    5004: "invalid AVP value",
    5005: "missing AVP",
    5006: "resources exceeded",
    5007: "contradicting AVPs",
    5008: "AVP not allowed",
    5009: "AVP occurs too many times",
    5010: "no common application",
    5011: "unsupported Diameter version",
    5012: "unable to comply",
    5013: "invalid bit in header",
    5014: "invalid AVP length",
    5015: "invalid message length",
    5016: "invalid combination of AVP bits",
    5017: "no common security",
    5030: "user unknown",
}

# These travel in Experimental-Result (TS 29.214 5.5, TS 29.212 5.5).
EXPERIMENTAL = {
    4141: "PCC bearer event",
    4142: "bearer event",
    4261: "service temporarily not authorised",
    5061: "invalid service information",
    5062: "flow description breaks the filter restrictions",
    5063: "service not authorised",
    5064: "duplicated AF session",
    5065: "no IP-CAN session for the UE's address",
    5066: "non-emergency session not authorised",
    5067: "sponsored connectivity not authorised",
    5068: "temporary network failure",
    5140: "wrong initial parameters",
    5141: "wrong trigger event",
    5142: "PCC rule could not be installed",
    5143: "bearer not authorised",
    5144: "traffic mapping rejected",
    5145: "QoS rule could not be installed",
    5147: "conflicting request",
}

_CLASSES = {1: "information", 2: "success", 3: "protocol error", 4: "temporary failure"}


def meaning(code: int) -> str:
    """A few plain words. An unknown code means what its class does (RFC 6733 7.1)."""
    return _BASE.get(code) or EXPERIMENTAL.get(code) or _CLASSES.get(code // 1000, "permanent failure")
