"""One connection to a Diameter peer: capabilities, watchdog, requests in flight, leave (RFC 6733 5, RFC 3539 3.4)."""

from __future__ import annotations

import logging
import random
from collections.abc import Callable
from enum import Enum, auto
from functools import partial
from typing import TYPE_CHECKING, Any, Final

from twisted.internet.defer import Deferred

from ims_stack.address import Address
from ims_stack.diameter import base, results
from ims_stack.diameter.avp import ETSI, TGPP, Avps, DiameterError
from ims_stack.diameter.base import Host
from ims_stack.diameter.exchange import Answer, Done, Request, read_answer
from ims_stack.diameter.message import ERROR, PROXIABLE, REQUEST, Framer, Message, encode
from ims_stack.timers import Timer

if TYPE_CHECKING:
    from ims_stack.diameter.link import Link
    from ims_stack.diameter.node import DiameterNode

log = logging.getLogger(__name__)

MAX_BACKLOG: Final = 16 << 20
"""Bytes that may wait for a peer that does not read."""
LEAVE_SECONDS: Final = 1.0
"""How long we wait for a DPA, and then for the last bytes to leave."""

_RETRANSMITTED: Final = 0x10
_REBOOTING: Final = 0
_DISCONNECT_CAUSES: Final = {_REBOOTING: "it is restarting", 1: "it is busy", 2: "it does not want to talk to us"}
_FAULT: Final = "a Diameter callback failed"


class State(Enum):
    GREETING = auto()
    OPEN = auto()
    LEAVING = auto()
    CLOSED = auto()


class Peer:
    def __init__(self, node: DiameterNode, link: Link | None) -> None:
        self.node = node
        self.link = link
        """What has opened the connection, if we did."""
        self.host = Host("", "")
        self.local = self.remote = Address("", 0)
        self.state_id: int | None = None
        """The peer's Origin-State-Id. If it differs from the last connection's, the peer has lost its sessions."""
        self.is_relay = False
        self.is_open: bool = False
        self.was_open = self.took_leave = False
        self.suspect = False
        """The watchdog request has gone unanswered."""
        self.unwelcome = False
        """The peer left, and asked not to be called back soon."""
        self._initiator = link is not None
        self._state = State.GREETING
        self._applications: set[int] = set()
        self._timers = node.runtime.timers
        self._timer: Timer | None = None
        self._framer = Framer()
        self._pending: dict[int, tuple[int, Done, Host, Timer]] = {}
        self._heard_at = 0.0
        self._probing = False
        self.backlog: int | None = None
        """Bytes written since the socket's buffer filled up, while it is full."""
        self.transport: Any = None
        self._gone: list[Deferred[None]] = []
        self._addressed: tuple[int, Host, bytes] | None = None
        """The last request's application and destination, and the AVPs for those."""

    def __str__(self) -> str:
        return f"{self.host.name} at {self.remote}" if self.host.name else str(self.remote)

    @property
    def pending(self) -> int:
        return len(self._pending)

    def carries(self, application: int) -> bool:
        return self.is_relay or application in self._applications

    def request(
        self,
        application: int,
        command: int,
        session_id: str,
        avps: bytes,
        done: Done,
        to: Host,
        end_to_end: int | None = None,
        *,
        repeated: bool = False,
    ) -> None:
        """`repeated` sets the T bit: a request with this `end_to_end` may have arrived already (RFC 6733 5.5.4)."""
        settings = self.node.settings
        if len(self._pending) >= settings.max_pending:
            done(Answer(results.TOO_BUSY, f"{settings.max_pending} requests already wait for {self.host.name}"))
            return
        pieces = [base.SESSION_ID.text(session_id), self._addressing(application, to), avps]
        number = self.node.new_identifier()
        flags = REQUEST | PROXIABLE | (_RETRANSMITTED if repeated else 0)
        try:
            data = encode(flags, command, application, number, end_to_end or number, b"".join(pieces))
        except DiameterError as error:
            done(Answer(error.code, str(error)))
            return
        self._pending[number] = (command, done, to, self._timers.after(settings.timeout, lambda: self._expire(number)))
        self.write(data)

    def write(self, data: bytes) -> None:
        if self._state is State.CLOSED:
            return
        if self.node.report.taps:
            self.node.report.packet(True, "diameter", "tcp", self.local, self.remote, data)
        self.transport.write(data)
        if self.backlog is not None:
            self.backlog += len(data)
            if self.backlog > MAX_BACKLOG:
                self._close(f"it has left more than {MAX_BACKLOG} bytes unread", abort=True)

    def disconnect(self) -> Deferred[None]:
        """Take leave with a DPR. Fires when the socket has closed."""
        gone: Deferred[None] = Deferred()
        self._gone.append(gone)
        if self._state is State.OPEN:
            self._enter(State.LEAVING)
            self._set_timer(LEAVE_SECONDS, partial(self._close, "we are stopping", abort=True))
            self._ask(base.DISCONNECT_PEER, base.DISCONNECT_CAUSE.u32(_REBOOTING))
        elif self._state is State.GREETING:
            self._close("we are stopping", abort=True)
        return gone

    def connected(self, transport: Any, producer: object) -> None:
        self.transport = transport
        near, far = self.transport.getHost(), self.transport.getPeer()
        self.local, self.remote = Address(near.host, near.port), Address(far.host, far.port)
        self.transport.setTcpNoDelay(True)
        self.transport.registerProducer(producer, True)
        self.node.connections.append(self)
        seconds = self.node.settings.timeout
        reason = f"no {'CEA' if self._initiator else 'CER'} came within {seconds:g} s"
        self._set_timer(seconds, partial(self._close, reason, abort=True))
        if self._initiator:
            self._ask(base.CAPABILITIES_EXCHANGE, self._capabilities())

    def receive(self, data: bytes) -> None:
        if self._state is State.CLOSED:
            return
        report = self.node.report
        try:
            framer = self._framer
            framer.feed(data)
            while (message := framer.next_message()) is not None:
                if report.taps:
                    report.packet(False, "diameter", "tcp", self.local, self.remote, message.data)
                self._heard_at = self._timers.now()
                self._probing = self.suspect = False
                if self._state is State.GREETING:
                    self._greet(message)
                elif message.flags & REQUEST:
                    self._take_request(message)
                else:
                    self._take_answer(message)
                if not self.is_open and self._state is not State.LEAVING:
                    return
        except DiameterError as error:
            self._close(str(error))

    def lost(self, trouble: str | None) -> None:
        closed = "it closed the connection" if self.was_open else "it closed the connection without a greeting"
        if self._initiator and not self.was_open and self.node.settings.transport == "tls":
            closed += " (does it speak TLS?)"
        self._finish(trouble or closed)
        if self._timer:
            self._timer.cancel()
        self.node.connections.remove(self)
        for gone in self._gone:
            gone.callback(None)

    def _addressing(self, application: int, to: Host) -> bytes:
        last = self._addressed
        if last is None or last[0] != application or last[1] != to:
            destination = base.DESTINATION_REALM.text(to.realm) + base.DESTINATION_HOST.text(to.name or None)
            last = self._addressed = (
                application,
                to,
                base.AUTH_APPLICATION_ID.u32(application) + self.node.origin + destination,
            )
        return last[2]

    def _capabilities(self) -> bytes:
        applications = [base.AUTH_APPLICATION_ID.u32(number) for number in self.node.applications]
        pieces = (
            base.HOST_IP_ADDRESS.address(self.local.host),
            base.VENDOR_ID.u32(0),
            base.PRODUCT_NAME.text("Prioshare"),
            base.ORIGIN_STATE_ID.u32(self.node.state_id),
            base.SUPPORTED_VENDOR_ID.u32(TGPP),
            base.SUPPORTED_VENDOR_ID.u32(ETSI),
            *applications,
            *(base.VENDOR_SPECIFIC_APPLICATION_ID.group(base.VENDOR_ID.u32(TGPP), item) for item in applications),
        )
        return b"".join(pieces)

    def _greet(self, message: Message) -> None:
        if message.command != base.CAPABILITIES_EXCHANGE or message.is_request == self._initiator:
            self._close(f"it sent command {message.command} in place of a {'CEA' if self._initiator else 'CER'}")
            return
        if self._initiator:
            answer = read_answer(message, self.host)
            if not answer.ok:
                self._close(f"the capabilities exchange failed with {answer.code} {answer.meaning}")
                return
            self._learn(answer.avps)
        else:
            request = Request(message, self)
            try:
                self._learn(message.avps)
            except DiameterError as error:
                request.refuse(error, self._capabilities())
                raise
            request.answer(avps=self._capabilities())
        self._enter(State.OPEN)
        self.was_open = True
        self._watch()
        _guarded(self.node.peer_opened, self)

    def _learn(self, avps: Avps) -> None:
        self.host = base.read_origin(avps)
        self.state_id = avps.u32(base.ORIGIN_STATE_ID)
        self.node.admit(self)
        for level in (avps, *avps.groups(base.VENDOR_SPECIFIC_APPLICATION_ID)):
            self._applications.update(level.u32s(base.AUTH_APPLICATION_ID), level.u32s(base.ACCT_APPLICATION_ID))
        self.is_relay = base.RELAY in self._applications
        if not any(map(self.carries, self.node.applications)):
            ours = " or ".join(map(str, self.node.applications))
            raise DiameterError(results.NO_COMMON_APPLICATION, f"no common application: {ours} is needed")

    def _take_request(self, message: Message) -> None:
        request = Request(message, self)
        try:
            request.read()
            if message.flags & ERROR:
                raise DiameterError(results.INVALID_HEADER_BITS, "a request cannot have the E bit")
            if message.command == base.DEVICE_WATCHDOG:
                request.answer(avps=base.ORIGIN_STATE_ID.u32(self.node.state_id))
            elif message.command == base.DISCONNECT_PEER:
                cause = request.avps.u32(base.DISCONNECT_CAUSE) or _REBOOTING
                self.unwelcome = cause != _REBOOTING
                request.answer()
                self.took_leave = True
                self._close(f"it took leave: {_DISCONNECT_CAUSES.get(cause, f'cause {cause}')}")
            elif message.command == base.CAPABILITIES_EXCHANGE:
                request.answer(avps=self._capabilities())
            else:
                self.node.serve(request)
        except DiameterError as error:
            request.refuse(error)
            text = f"Refused Diameter command {message.command} from {self} with {error.code}: {error}"
            self.node.report("request-refused", text, level="warning", session=request.session_id, code=error.code)

    def _take_answer(self, message: Message) -> None:
        waiting = self._pending.get(message.hop_by_hop)
        if waiting is not None and waiting[0] == message.command:
            _, done, to, timer = self._pending.pop(message.hop_by_hop)
            timer.cancel()
            answer = read_answer(message, to)
            if answer.ok and answer.origin:
                self.node.heard(answer.origin, self)
            try:
                done(answer)
            except Exception:
                log.exception(_FAULT)
        elif message.command == base.DISCONNECT_PEER and self._state is State.LEAVING:
            self._close("we are stopping")
        elif message.application:
            _guarded(self.node.on_late_answer, message, read_answer(message, self.host))

    def _expire(self, number: int) -> None:
        _, done, to, _ = self._pending.pop(number)
        reason = f"no answer from {to.name or self.host.name} within {self.node.settings.timeout:g} s"
        done(Answer(results.UNABLE_TO_DELIVER, reason, origin=to))

    def _ask(self, command: int, avps: bytes) -> None:
        number = self.node.new_identifier()
        self.write(encode(REQUEST, command, 0, number, number, self.node.origin + avps))

    def _watch(self, since: float | None = None) -> None:
        """Traffic only notes its time, so that no timer is set per message."""
        interval = self.node.settings.watchdog
        interval += random.uniform(-1, 1) * min(2, interval / 10)
        elapsed = 0 if since is None else self._timers.now() - since
        self._set_timer(max(0, interval - elapsed), partial(self._check, self._heard_at))

    def _check(self, heard_at: float) -> None:
        if self._heard_at != heard_at:
            self._watch(self._heard_at)
        elif self.suspect:
            self._close("it does not answer the watchdog", abort=True)
        elif self._probing:
            self.suspect = True
            self._watch()
        else:
            self._probing = True
            self._watch()
            self._ask(base.DEVICE_WATCHDOG, base.ORIGIN_STATE_ID.u32(self.node.state_id))

    def _set_timer(self, seconds: float, action: Callable[[], object]) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = self._timers.after(seconds, action)

    def _enter(self, state: State) -> None:
        self._state = state
        self.is_open = state is State.OPEN

    def _close(self, reason: str, *, abort: bool = False) -> None:
        if self._state is State.CLOSED:
            return
        self.transport.unregisterProducer()
        self._set_timer(LEAVE_SECONDS, self.transport.abortConnection)
        self._finish(reason)
        if abort:
            self.transport.abortConnection()
        else:
            self.transport.loseConnection()

    def _finish(self, reason: str) -> None:
        if self._state is State.CLOSED:
            return
        self._enter(State.CLOSED)
        self._framer = Framer()
        pending, self._pending = self._pending, {}
        _guarded(self.node.peer_closed, self, reason)
        for _, done, to, timer in pending.values():
            timer.cancel()
            _guarded(done, Answer(results.UNABLE_TO_DELIVER, f"lost {self.host.name}: {reason}", origin=to))


def _guarded(callback: Callable[..., None], *arguments: object) -> None:
    """One caller's fault must not take the connection from the others."""
    try:
        callback(*arguments)
    except Exception:
        log.exception(_FAULT)
