"""Why the engine refuses a request. Each adapter has its own code for each cause."""

from __future__ import annotations

from enum import Enum, auto

from ims_stack.events import Reporter


class Cause(Enum):
    INVALID_SERVICE = auto()
    BAD_FILTER = auto()
    NO_ACCESS_SESSION = auto()
    UNKNOWN_SESSION = auto()
    UNKNOWN_SUBSCRIBER = auto()
    INVALID_ATTACHMENT = auto()
    FULL = auto()
    NOT_AUTHORISED = auto()
    NOT_EMERGENCY = auto()
    UE_REQUEST = auto()


class Refused(Exception):
    """A request that changed nothing. The message says why."""

    def __init__(self, cause: Cause, reason: str, flow: tuple[int, int] | None = None) -> None:
        super().__init__(reason)
        self.cause = cause
        self.flow = flow
        """The numbers of the component and flow at fault."""


def unknown_session(report: Reporter, interface: str, session_id: str) -> Refused:
    """Report a request for a session that is not there, and give its refusal."""
    reason = f"there is no such {interface} session"
    report("session-unknown", f"A request is refused: {reason}", level="warning", session=session_id)
    return Refused(Cause.UNKNOWN_SESSION, reason)
