"""The two client transaction machines (RFC 3261 17.1, with RFC 6026 7.2).

Each state has at most one timer: a retransmission timer is cut short so that it also serves as the time-out.
"""

from __future__ import annotations

from collections.abc import Callable
from enum import Enum, auto
from typing import TYPE_CHECKING, Final

from ims_stack.sip.build import ack_for, cancel_for
from ims_stack.sip.errors import SipError
from ims_stack.sip.flow import Flow
from ims_stack.sip.message import Request, Response
from ims_stack.timers import Timer

if TYPE_CHECKING:
    from ims_stack.sip.stack import SipStack

OnResponse = Callable[[Response, Flow | None], None]
"""Takes a response and its source. One that stands for a time-out or a transport error has no source."""


def ignore(response: Response, source: Flow | None) -> None:
    """For a request whose outcome changes nothing."""


class State(Enum):
    TRYING = auto()  # "Calling", for an INVITE
    PROCEEDING = auto()
    COMPLETED = auto()
    ACCEPTED = auto()
    TERMINATED = auto()


TRYING: Final = State.TRYING
PROCEEDING: Final = State.PROCEEDING
COMPLETED: Final = State.COMPLETED
ACCEPTED: Final = State.ACCEPTED
TERMINATED: Final = State.TERMINATED

_LEAST_TIMER_D: Final = 32.0


class ClientTransaction:
    """Sends a request that has our Via on top. Responses are handed up with that Via removed."""

    __slots__ = ("_data", "_interval", "_left", "_request", "_stack", "_timer", "flow", "key", "on_response", "state")

    def __init__(self, stack: SipStack, request: Request, branch: str, flow: Flow, on_response: OnResponse) -> None:
        self.key = (branch, request.method)
        self.flow = flow
        self.state = TRYING
        self._stack = stack
        self._request: Request | None = request
        self._data = b""
        self.on_response = on_response
        self._timer: Timer | None = None
        self._left = 64 * stack.t1  # Timer B or F
        self._interval = self._left if flow.reliable else stack.t1  # Timer A or E

    def start(self) -> None:
        assert self._request is not None
        self._stack.clients[self.key] = self
        self._data = self._request.to_bytes()
        if self.flow.reliable:
            self.flow.watch(self._flow_failed)
        self._transmit()

    def receive(self, response: Response, source: Flow) -> None:
        raise NotImplementedError

    def cancel(self, reasons: list[str]) -> None:
        """Only an INVITE can be cancelled (RFC 3261 9.1)."""

    def terminate(self) -> None:
        self._enter(TERMINATED)
        self._stack.clients.pop(self.key, None)
        self._request = None

    def forget(self) -> None:
        """Terminate, and let go of the user, which may in turn hold this transaction."""
        self.terminate()
        self.on_response = ignore

    def _next_interval(self) -> float:
        raise NotImplementedError

    def _enter(self, state: State) -> None:
        if self.state is TRYING and self.flow.reliable:
            self.flow.unwatch(self._flow_failed)
        self.state = state
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None

    def _transmit(self) -> None:
        wait = min(self._interval, self._left)
        self._left -= wait
        self._timer = self._stack.timers.after(wait, self._retransmit)
        cause = self.flow.send(self._data)
        if cause is not None:
            self._flow_failed(cause)

    def _retransmit(self) -> None:
        if self._left <= 0:
            self._fail(408, f"{self.flow} did not answer")
        else:
            self._interval = self._next_interval()
            self._transmit()

    def _flow_failed(self, cause: str) -> None:
        if self.state is TRYING:  # Once the peer has answered, it can reach us over a new connection (18.2.2).
            self._fail(503, f"cannot send to {self.flow}: {cause}")

    def _fail(self, status: int, cause: str) -> None:
        request = self._request
        self.terminate()
        if request is not None:
            self._stack.report("unreachable", f"{request.method}: {cause}", level="warning", call_id=request.call_id)
            self._hand_up(request.refusal(SipError(status, cause)), None)

    def _hand_up(self, response: Response, source: Flow | None) -> None:
        response.drop_first("via")
        self.on_response(response, source)


class NonInviteClient(ClientTransaction):
    __slots__ = ()

    def receive(self, response: Response, source: Flow) -> None:
        if response.status >= 200:
            # Completed only absorbs repeated responses, as the stack does for any that match nothing (RFC 6026 7.3).
            self.terminate()
        elif self.state is TRYING:
            self.flow.unwatch(self._flow_failed)
            self.state = PROCEEDING
        self._hand_up(response, source)

    def _next_interval(self) -> float:
        return min(2 * self._interval, self._stack.t2) if self.state is TRYING else self._stack.t2


class InviteClient(ClientTransaction):
    __slots__ = ("_cancel_reasons",)

    def __init__(self, stack: SipStack, request: Request, branch: str, flow: Flow, on_response: OnResponse) -> None:
        super().__init__(stack, request, branch, flow, on_response)
        self._cancel_reasons: list[str] | None = None

    def receive(self, response: Response, source: Flow) -> None:
        status, state = response.status, self.state
        if state is COMPLETED:
            if status >= 300:
                self.flow.send(self._data)
            return
        if state is ACCEPTED:
            if not 200 <= status < 300:
                return
        elif status >= 300:
            self._complete(response)
        elif status >= 200:
            self._enter(ACCEPTED)
            self._request = None
            self._data = b""
            self._timer = self._stack.timers.after(64 * self._stack.t1, self.forget)  # Timer M
        elif state is TRYING:
            self._enter(PROCEEDING)
            self._data = b""
            if self._cancel_reasons is not None:
                self._send_cancel()
        self._hand_up(response, source)

    def cancel(self, reasons: list[str]) -> None:
        """Send CANCEL, with these Reason values, as soon as a provisional response allows."""
        if self._cancel_reasons is None:
            self._cancel_reasons = reasons
            if self.state is PROCEEDING:
                self._send_cancel()

    def _send_cancel(self) -> None:
        assert self._request is not None
        cancel = cancel_for(self._request)
        cancel.add_all("Reason", self._cancel_reasons or ())
        self._timer = self._stack.timers.after(64 * self._stack.t1, self._cancel_unanswered)
        NonInviteClient(self._stack, cancel, self.key[0], self.flow, ignore).start()

    def _cancel_unanswered(self) -> None:
        self._fail(487, f"{self.flow} sent no final response after CANCEL")

    def _complete(self, refusal: Response) -> None:
        assert self._request is not None
        self._data = ack_for(self._request, refusal).to_bytes()
        self.flow.send(self._data)
        if self.flow.reliable:
            self.terminate()
        else:
            self._enter(COMPLETED)
            self._request = None
            self._timer = self._stack.timers.after(max(_LEAST_TIMER_D, 64 * self._stack.t1), self.terminate)

    def _next_interval(self) -> float:
        return 2 * self._interval
