"""The policy sessions of one client: none is left behind at the policy core."""

from __future__ import annotations

from collections import OrderedDict, deque
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Final, Generic, TypeVar

from twisted.internet.defer import Deferred

from ims_stack.events import Reporter
from ims_stack.timers import Timer, Timers
from pcscf.policy import SessionOwner

if TYPE_CHECKING:
    from pcscf.policy_session import Session

RETRY_SECONDS: Final = 5.0
REFRESH_RATE: Final = 500
"""Sessions a second, when many need a refresh at once."""
STOP_SECONDS: Final = 2.0
RETRY_WINDOW: Final = 64
"""Kept releases in flight at one time, so that a backlog does not crowd out new calls."""


S = TypeVar("S", bound="Session")


class SessionTable(Generic[S]):
    """The sessions of one client, and the releases that it still owes."""

    def __init__(
        self,
        timers: Timers,
        report: Reporter,
        ready: Callable[[], bool],
        *,
        limit: int,
        patience: float,
        period: float | None = None,
        on_remove: Callable[[S], None] = lambda session: None,
    ) -> None:
        self.timers = timers
        self.period = period
        """Seconds between refreshes of our own accord."""
        self.report = report
        self.on_change: Callable[[SessionOwner], None] | None = None
        self.ask_store: Callable[[str, str, Callable[[], None]], bool] | None = None
        """Takes a session's id, its secret if it has one, and what to call later. False if it will not be called."""
        self._turn_at: float = 0.0
        self._ready = ready
        self._on_remove = on_remove
        self._limit = limit
        self._patience = patience
        self._sessions: dict[str, S] = {}
        self._closing: set[S] = set()
        """Closed, with a request in flight."""
        self._kept: OrderedDict[S, float] = OrderedDict()
        """Releases that failed, and when each is given up."""
        self._due: deque[S] = deque()
        self._retrying: set[S] = set()
        self._pumping = self.stopped = self._complained = False
        self._timer: Timer | None = None
        self._waiters: list[tuple[Deferred[None], Timer]] = []
        self._told: set[str] = set()

    def tables(self) -> dict[str, int]:
        return {"policy_sessions": len(self._sessions), "unreleased_sessions": len(self._kept)}

    def tell_once(self, kind: str, topic: str, text: str) -> None:
        """Report a trait of the policy core that every call would meet."""
        if topic not in self._told:
            self._told.add(topic)
            self.report(kind, text, level="warning", topic=topic)

    def get(self, session_id: str) -> S | None:
        return self._sessions.get(session_id)

    def add(self, session: S) -> None:
        self._sessions[session.id] = session

    def rename(self, session: S, session_id: str) -> None:
        if self._sessions.pop(session.id, None) is not None:
            self._sessions[session_id] = session
        session.id = session_id

    def live(self) -> list[S]:
        """Those of calls that are authorised."""
        return [each for each in self._sessions.values() if each.owner is not None and each.service is not None]

    def refresh(self, sessions: Iterable[S]) -> None:
        for place, session in enumerate(sessions):
            session.refresh_in(place / REFRESH_RATE)

    def next_turn(self) -> float:
        """The seconds to wait, so that sessions that come one by one keep to the rate of refreshes."""
        now = self.timers.now()
        self._turn_at = max(now, self._turn_at + 1 / REFRESH_RATE)
        return self._turn_at - now

    def closing(self, session: S) -> None:
        self._closing.add(session)

    def remove(self, session: S) -> None:
        if self._sessions.get(session.id) is session:
            del self._sessions[session.id]
        self._on_remove(session)
        if self._kept.pop(session, None) is not None and not self._kept:
            self._complained = False
            self._cancel_retry()
        self._settled(session)

    def keep(self, session: S) -> None:
        """Its release did not arrive: try again when a peer is back, and from time to time."""
        if self.stopped or session.id not in self._sessions:
            self.remove(session)
            return
        self._kept.setdefault(session, self.timers.now() + self._patience)
        if len(self._kept) > self._limit:
            self._give_up(next(iter(self._kept)), f"more than {self._limit} wait to be released")
        if self._timer is None:
            self._timer = self.timers.after(RETRY_SECONDS, self.retry)
        self._settled(session)

    def retry(self) -> None:
        self._cancel_retry()
        while self._kept and next(iter(self._kept.values())) <= self.timers.now():
            self._give_up(next(iter(self._kept)), f"no release got through in {self._patience:g} s")
        if self._kept:
            self._timer = self.timers.after(RETRY_SECONDS, self.retry)
            if self._ready() and not self._due:
                self._due.extend(self._kept)
                self._pump()

    def drain(self) -> Deferred[None]:
        """Wait, for a bounded time, until the closed sessions are released. Then forget all sessions."""
        self.retry()
        drained: Deferred[None] = Deferred()
        self._waiters.append((drained, self.timers.after(STOP_SECONDS, self._stop)))
        if not self._closing:
            self._stop()
        return drained

    def _stop(self) -> None:
        self.stopped = True
        self._cancel_retry()
        if self._sessions:
            count = len(self._sessions)
            text = f"Stopping with {count} of our sessions not released; the policy core may still hold them"
            self.report("sessions-unreleased", text, level="warning", count=count)
        for session in self._sessions.values():
            session.cancel_timers()
        for table in (self._sessions, self._closing, self._kept, self._due, self._retrying):
            table.clear()
        waiters, self._waiters = self._waiters, []
        for drained, timer in waiters:
            timer.cancel()
            drained.callback(None)

    def _settled(self, session: S) -> None:
        self._closing.discard(session)
        self._retrying.discard(session)
        if self._due:
            self._pump()
        if self._waiters and not self._closing and not self._pumping:
            self._stop()

    def _pump(self) -> None:
        # A release that fails at once comes back here; the flag turns that recursion into this loop.
        if self._pumping:
            return
        self._pumping = True
        try:
            while self._due and len(self._retrying) < RETRY_WINDOW:
                session = self._due.popleft()
                if session in self._kept and not session.busy:
                    self._retrying.add(session)
                    session.release()
        finally:
            self._pumping = False

    def _give_up(self, session: S, reason: str) -> None:
        if not self._complained:
            self._complained = True
            text = f"Giving up the oldest ended sessions, which the policy core may still hold: {reason}"
            self.report("sessions-unreleased", text, level="warning", session=session.id)
        self.remove(session)

    def _cancel_retry(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None
