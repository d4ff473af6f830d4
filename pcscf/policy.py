"""What a call needs of the policy core, with no protocol in it."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

from twisted.internet.defer import Deferred

from ims_stack.service import ServiceInfo
from pcscf.packing import KeptService


class Refusal(NamedTuple):
    """Why a request earned nothing."""

    code: int
    """The policy core's result code, or the protocol's own code for an unreachable peer."""
    meaning: str
    answered: bool
    """False after a time-out, or with no peer to ask."""

    def __str__(self) -> str:
        return f"{self.code} {self.meaning}"


class SessionOwner(Protocol):
    """The call, as its policy session sees it."""

    call_id: str

    def renewal_refused(self, refusal: Refusal) -> None:
        """The policy core will not authorise again what it had accepted."""

    def media_lost(self, components: frozenset[int] | None, reason: str) -> None:
        """These media components have lost their bearer for good. None means all, or an aborted session."""


class PolicySession(Protocol):
    """One call leg at the policy core."""

    id: str
    supports_sharing: bool | None
    """What the policy core said of the feature; None until it lists its features."""

    def authorise(self, service: ServiceInfo, done: Callable[[Refusal | None], None]) -> None:
        """Describe the whole call. `done` is called once, perhaps at once, unless `close` comes first.

        The caller waits for `done` before it calls again.
        """

    def keep_as(self, service: ServiceInfo, small: KeptService) -> None:
        """Wherever it holds this service, hold the same in a smaller form."""

    def close(self) -> None:
        """End the session at the policy core, if it may exist there, after any request in flight."""


class PolicyClient(Protocol):
    def start(self) -> None: ...

    def stop(self) -> Deferred[None]:
        """Let closing sessions finish, for a bounded time, then take leave of the peers."""

    def tables(self) -> dict[str, int]: ...

    @property
    def ready(self) -> bool:
        """Whether a request made now would reach a policy core."""

    def links(self) -> list[tuple[str, str, bool]]:
        """Each policy core's name and address, and whether it is up."""

    def open(self, owner: SessionOwner) -> PolicySession:
        """A new session. Nothing is sent before its first `authorise`."""
