"""The gateway's UEs and their sessions at the policy core: opened a few at a time, and again when they are lost."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial

from twisted.internet.defer import Deferred, fail, gatherResults, succeed

from ims_stack.address import ip_of
from ims_stack.events import Reporter
from ims_stack.pcc import Attachment
from ims_stack.timers import Timer, Timers
from prioshare.lab.enforcer import Connection
from prioshare.lab.gateway_settings import GatewaySettings
from prioshare.lab.link import Link, Outcome, Read, Session, Unreadable

WINDOW = 64
"""Attachments that are in flight at one time."""
MAX_WAITERS = 10_000
"""Callers that wait for one UE to attach."""
RETRY_SECONDS = 1.0


class GatewayError(Exception):
    """A UE is not attached, or cannot be. The message says why."""


@dataclass(eq=False, slots=True)
class Terminal:
    attachment: Attachment
    sessions: list[Session]
    """In the order of opening. The first binds the bearers, and the last is that of Gx."""
    connection: Connection | None = None
    """None until a session is open."""
    was_attached: bool = False
    waiters: list[Deferred[None]] = field(default_factory=list)
    deadline: Timer | None = None

    @property
    def address(self) -> str:
        return self.attachment.address

    @property
    def is_attached(self) -> bool:
        return self.sessions[-1].is_open


class Attachments:
    """`on_decision` gets the answer that opens or confirms a session, and may raise Unreadable."""

    def __init__(
        self,
        settings: GatewaySettings,
        link: Link,
        far_end: str,
        timers: Timers,
        report: Reporter,
        on_decision: Callable[[Terminal, Session, Read], None],
        on_closed: Callable[[Connection], None],
    ) -> None:
        self._settings = settings
        self._link = link
        self._far_end = far_end
        self._timers = timers
        self._report = report
        self._on_decision = on_decision
        self._on_closed = on_closed
        self._ues: dict[str, Terminal] = {}
        self._queue: OrderedDict[Terminal, None] = OrderedDict()
        self._asking: set[Terminal] = set()
        self._retry: Timer | None = None
        self._stopped = False

    def __len__(self) -> int:
        return len(self._ues)

    def __iter__(self) -> Iterator[Terminal]:
        return iter(self._ues.values())

    def __getitem__(self, address: str) -> Terminal:
        return self._ues[address]

    def get(self, ue_address: str) -> Terminal | None:
        """The address may be in any spelling."""
        return self._ues.get(ip_of(ue_address) or "")

    def start(self) -> None:
        self._stopped = False

    def stop(self) -> None:
        self._stopped = True
        self._end_pause()
        for address in list(self._ues):
            self.detach(address)

    def attach(self, attachment: Attachment) -> Deferred[None]:
        address = attachment.address
        ue = self._ues.get(address)
        if ue is None:
            if self._stopped:
                return fail(GatewayError(f"cannot attach UE {address}: the gateway has stopped"))
            if len(self._ues) >= self._settings.max_ues:
                return fail(GatewayError(f"cannot attach UE {address}: max_ues ({self._settings.max_ues}) is reached"))
            ue = self._ues[address] = Terminal(attachment, self._new_sessions(attachment))
            self._queue[ue] = None
        elif ue not in self._queue and ue not in self._asking:
            return succeed(None)
        if len(ue.waiters) >= MAX_WAITERS:
            return fail(GatewayError(f"cannot attach UE {address}: {MAX_WAITERS} callers already wait for it"))
        waiter: Deferred[None] = Deferred()
        ue.waiters.append(waiter)
        ue.deadline = ue.deadline or self._timers.after(self._settings.attach_wait, partial(self._give_up, ue))
        self._pump()
        return waiter

    def detach(self, ue_address: str) -> Deferred[None]:
        ue = self.get(ue_address)
        if ue is None:
            return succeed(None)
        gone = gatherResults([self._terminate(session) for session in reversed(ue.sessions) if session.id])
        self._drop(ue)
        self._report("ue-detached", f"UE {ue.address} is detached", ue=ue.address)
        self._wake(ue, "it was detached meanwhile")
        return gone.addCallback(lambda _: None)

    def is_current(self, ue: Terminal, session: Session) -> bool:
        return self._ues.get(ue.address) is ue and session in ue.sessions

    def check_all(self) -> None:
        """The policy core may have restarted, so it is asked whether each session still stands."""
        self._queue.update(dict.fromkeys(self._ues.values()))
        self._resume()

    def _new_sessions(self, attachment: Attachment) -> list[Session]:
        return [Session(attachment, stage) for stage in range(self._link.stages)]

    def _end_pause(self) -> None:
        if self._retry:
            self._retry.cancel()
            self._retry = None

    def _resume(self) -> None:
        self._end_pause()
        self._pump()

    def _pump(self) -> None:
        while self._queue and len(self._asking) < WINDOW and self._link.ready and not self._retry:
            ue, _ = self._queue.popitem(last=False)
            self._asking.add(ue)
            self._ask(ue, 0)

    def _ask(self, ue: Terminal, index: int) -> None:
        """Open one of the UE's sessions, or check it."""
        session = ue.sessions[index]
        (self._link.update if session.is_open else self._link.open)(session, partial(self._take_outcome, ue, index))

    def _terminate(self, session: Session) -> Deferred[None]:
        gone: Deferred[None] = Deferred()
        self._link.close(session, lambda _outcome: gone.callback(None))
        return gone

    def _take_outcome(self, ue: Terminal, index: int, outcome: Outcome) -> None:
        if ue in self._asking:
            self._asking.remove(ue)
            session = ue.sessions[index]
            if outcome.read:
                self._accept(ue, index, outcome.read)
            elif outcome.transient:
                self._queue[ue] = None
                self._retry = self._retry or self._timers.after(RETRY_SECONDS, self._resume)
            elif session.is_open:
                text = f"UE {ue.address} is to be attached again: the {self._link.terms.policy} says {outcome}"
                self._report("ue-forgotten", text, level="warning", session=session.id, ue=ue.address)
                session.is_open = False
                self._end_open_sessions(ue)
                self._forget_sessions(ue)
                self._queue[ue] = None
            else:
                self._refuse(ue, f"the {self._link.terms.policy} says {outcome}")
        self._pump()

    def _accept(self, ue: Terminal, index: int, read: Read) -> None:
        session = ue.sessions[index]
        emergency = ue.attachment.apn.lower() == self._settings.emergency_apn.lower()
        session.is_open, ue.connection = True, ue.connection or Connection(ue.address, session.id, emergency)
        try:
            self._on_decision(ue, session, read)
        except Unreadable as error:
            self._refuse(ue, f"the {self._link.terms.policy}'s answer cannot be read: {error}")
            return
        if session is ue.sessions[-1]:
            ue.was_attached = True
            self._wake(ue)
        else:
            self._asking.add(ue)
            self._ask(ue, index + 1)

    def _give_up(self, ue: Terminal) -> None:
        lack = "answer from" if self._link.ready else "connection to"
        reason = f"no {lack} {self._far_end} within {self._settings.attach_wait:g} s"
        if ue.was_attached:
            self._wake(ue, reason)
        else:
            self._refuse(ue, reason)

    def _refuse(self, ue: Terminal, reason: str) -> None:
        text = f"UE {ue.address} cannot be attached: {reason}"
        self._report("ue-refused", text, level="warning", session=ue.sessions[-1].id, ue=ue.address)
        self._end_open_sessions(ue)
        self._drop(ue)
        self._wake(ue, reason)

    def _drop(self, ue: Terminal) -> None:
        del self._ues[ue.address]
        self._queue.pop(ue, None)
        self._asking.discard(ue)
        self._forget_sessions(ue)

    def _end_open_sessions(self, ue: Terminal) -> None:
        for session in ue.sessions:
            if session.is_open:
                self._terminate(session)

    def _forget_sessions(self, ue: Terminal) -> None:
        if ue.connection:
            self._on_closed(ue.connection)
        for session in ue.sessions:
            self._link.forget(session)
        ue.connection, ue.sessions = None, self._new_sessions(ue.attachment)

    def _wake(self, ue: Terminal, failure: str = "") -> None:
        if ue.deadline:
            ue.deadline.cancel()
        waiters, ue.waiters, ue.deadline = ue.waiters, [], None
        for waiter in waiters:
            if failure:
                waiter.errback(GatewayError(f"cannot attach UE {ue.address}: {failure}"))
            else:
                waiter.callback(None)
