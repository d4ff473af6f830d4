"""What the gateway needs of its way to the policy core, be it Gx or N7."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from twisted.internet.defer import Deferred

from ims_stack.pcc import Attachment, Decision, Rule, RuleReport, Trigger, UeRequest
from ims_stack.terms import Terms

Read = Callable[[Callable[[str], Rule | None]], tuple[Decision, list[RuleReport]]]
"""Given the rules in force, it reads a decision, and reports the rules in it that are unfit. Raises Unreadable."""


class Unreadable(Exception):
    """A decision makes no sense. The message says why."""


@dataclass(eq=False, slots=True)
class Session:
    attachment: Attachment
    stage: int
    """Its place among the UE's sessions. The first binds the bearers."""
    id: str = ""
    """Empty until the link has named it."""
    is_open: bool = False


class Outcome(NamedTuple):
    """What came of a request."""

    code: int
    meaning: str
    read: Read | None
    """None unless it succeeded."""
    transient: bool = False
    """Whether a failure is worth another try."""

    def __str__(self) -> str:
        return f"{self.code} {self.meaning}" if self.code else self.meaning


Done = Callable[[Outcome], object]


class Listener(Protocol):
    def connected(self) -> None: ...

    def decided(self, session: Session, read: Read, answer: Callable[[list[RuleReport]], None]) -> None:
        """The policy core has sent a decision unasked. Raises Unreadable before it answers."""

    def released(self, session: Session, why: str) -> None:
        """The policy core wants the session ended."""


class Link(Protocol):
    """Each `done` is called exactly once."""

    terms: Terms
    stages: int
    """How many sessions a UE has."""

    @property
    def ready(self) -> bool: ...

    def start(self) -> None: ...

    def stop(self) -> Deferred[None]:
        """Lets the requests in flight finish."""

    def tables(self) -> dict[str, int]: ...

    def peers(self) -> list[tuple[str, str, bool]]: ...

    def open(self, session: Session, done: Done) -> None: ...

    def update(
        self, session: Session, done: Done, reports: tuple[RuleReport, ...] = (), request: UeRequest | None = None
    ) -> None:
        """With nothing to tell, it asks whether the session still stands."""

    def close(self, session: Session, done: Done) -> None: ...

    def forget(self, session: Session) -> None:
        """Take no more decisions for it."""


def triggers_for(reports: tuple[RuleReport, ...]) -> tuple[int, ...]:
    """An update that confirms a rule says so in a trigger too."""
    return () if all(report.failed for report in reports) else (Trigger.ALLOCATION_SUCCEEDED,)
