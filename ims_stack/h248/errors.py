"""H.248's error codes (H.248.8), and the one exception that carries them."""

from __future__ import annotations

from enum import IntEnum
from typing import NamedTuple


class Code(IntEnum):
    SYNTAX_IN_MESSAGE = 400
    PROTOCOL_ERROR = 401
    UNAUTHORIZED = 402
    SYNTAX_IN_TRANSACTION = 403
    VERSION_NOT_SUPPORTED = 406
    INCORRECT_IDENTIFIER = 410
    UNKNOWN_CONTEXT = 411
    NO_CONTEXT_IDS = 412
    TOO_MANY_TRANSACTIONS = 413
    ILLEGAL_ACTION = 421
    SYNTAX_IN_ACTION = 422
    UNKNOWN_TERMINATION = 430
    NO_WILDCARD_MATCH = 431
    NO_TERMINATION_IDS = 432
    ALREADY_IN_CONTEXT = 433
    NOT_IN_CONTEXT = 435
    UNKNOWN_PACKAGE = 440
    MISSING_DESCRIPTOR = 441
    SYNTAX_IN_COMMAND = 442
    UNKNOWN_COMMAND = 443
    UNKNOWN_DESCRIPTOR = 444
    UNKNOWN_PROPERTY = 445
    UNKNOWN_PARAMETER = 446
    DESCRIPTOR_NOT_LEGAL = 447
    DESCRIPTOR_TWICE = 448
    BAD_VALUE = 449
    NO_SUCH_EVENT = 451
    PROPERTY_TWICE = 456
    MISSING_PARAMETER = 457
    INVALID_SDP = 474
    INTERNAL_FAILURE = 500
    NOT_IMPLEMENTED = 501
    NOT_READY = 502
    SERVICE_UNAVAILABLE = 503
    UNAUTHORIZED_ENTITY = 504
    NOT_REGISTERED = 505
    INSUFFICIENT_RESOURCES = 510
    CONGESTED = 511
    CANNOT_DETECT_EVENT = 512
    UNSUPPORTED_MEDIA = 515
    UNSUPPORTED_MODE = 517
    RESPONSE_TOO_LARGE = 533


class Error(NamedTuple):
    """An Error descriptor."""

    code: int
    text: str = ""

    def __str__(self) -> str:
        return f"error {int(self.code)} ({self.text})" if self.text else f"error {int(self.code)}"


class H248Error(Exception):
    """Something that cannot be read, written or done, with the code that it deserves."""

    def __init__(self, code: int, text: str) -> None:
        super().__init__(text)
        self.code = code
        self.error = Error(code, text)
