"""Runs a lab in the background, one step at a time, for code that is not written for Twisted."""

from __future__ import annotations

import io
from collections import deque
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import TypeVar

from as_app import ApplicationServer, Policy
from ims_stack.events import Event, Packet
from ims_stack.runtime import Runtime, StartupError
from ims_stack.sip.agent_wait import CallError
from ims_stack.sip.settings import parse_sip_uri
from prioshare.capture import Capture, CaptureError
from prioshare.lab.gateway import GatewayError
from prioshare.lab.lab import Lab, on_free_ports
from prioshare.logs import EventLog
from prioshare.reactor_thread import ReactorThread
from prioshare.settings import Settings

T = TypeVar("T")

MAX_EVENTS = 100_000
MAX_LOG_LINES = 2000
QUIET = 0.02
"""The network is at rest once no message has passed for at least this long."""
GRACE = 2.0
"""Added to a step's time, so that a node's own timeout, which knows the cause, comes first."""


class LabError(Exception):
    """The lab could not do what was asked. `status` is that of the SIP response that refused it, or None."""

    def __init__(self, cause: str, status: int | None = None) -> None:
        super().__init__(cause)
        self.status = status


class _Tail(io.StringIO):
    def __init__(self) -> None:
        super().__init__()
        self.lines: deque[str] = deque(maxlen=MAX_LOG_LINES)

    def write(self, text: str) -> int:
        self.lines.extend(text.splitlines(keepends=True))
        return len(text)


class ThreadedLab:
    """`network` and `events` belong to the lab's thread: touch them only inside `step` and `read`."""

    network: Lab

    def __init__(self, settings: Settings, policy: Policy | None, timeout: float) -> None:
        self.timeout = timeout
        self.events: deque[Event] = deque(maxlen=MAX_EVENTS)
        self._settings = settings
        self._policy = policy
        self._tail = _Tail()
        self._packets = 0
        self._fault = ""
        self._stopped = False
        self._stuck = False
        self._thread = ReactorThread()
        self._runtime = Runtime(self._thread.reactor)
        self._log = EventLog(settings.log, self._runtime, self._tail)
        self._stops: list[Callable[[], Awaitable[None] | None]] = [self._log.close]
        self._runtime.bus.listeners.append(self._hear)
        self._runtime.bus.taps.append(self._count)

    @property
    def is_running(self) -> bool:
        return not (self._stopped or self._stuck)

    def start(self) -> None:
        __tracebackhide__ = True
        self._run("starting the lab", self._start)

    def stop(self) -> None:
        if self._stopped:
            return
        try:
            if not self._stuck:
                self._run("stopping the lab", self._stop)
        finally:
            self._stopped = True
            self._thread.stop(0 if self._stuck else GRACE)

    def log(self) -> str:
        if self.is_running:
            with suppress(LabError):  # The log is most wanted when the lab is in trouble.
                self.read(self._log.flush)
        return "".join(self._tail.lines.copy())

    def read(self, look: Callable[[], T]) -> T:
        async def job() -> T:
            return look()

        __tracebackhide__ = True
        return self._run("reading the lab's state", job)

    def step(self, what: str, action: Callable[[], Awaitable[T]], within: float | None = None) -> T:
        """Act, and wait for the network to come to rest. A fault in the AS outranks what it led to."""

        async def job() -> T:
            try:
                return await action()
            finally:
                await self._rest()
                fault, self._fault = self._fault, ""
                if fault:
                    raise LabError(fault)

        __tracebackhide__ = True
        return self._run(what, job, within)

    def _run(self, what: str, job: Callable[[], Awaitable[T]], within: float | None = None) -> T:
        __tracebackhide__ = True
        if self._stopped:
            raise LabError("this lab has stopped")
        if self._thread.is_current:
            raise LabError("a policy cannot use the lab that is waiting for its answer")
        try:
            result = self._thread.run(job, within or self.timeout + GRACE)
        except TimeoutError:
            self._stuck = self._is_blocked()
            cause = "the lab's thread is blocked, which a policy must not do" if self._stuck else "see the lab's log"
            failure = LabError(f"{what} did not finish within {self.timeout:g} s: {cause}")
        except CallError as error:
            failure = LabError(str(error), error.response.status if error.response else None)
        except (LabError, CaptureError, GatewayError, StartupError, ValueError) as error:
            failure = LabError(str(error))
        else:
            self._stuck = False
            return result
        raise failure  # Out here, it carries none of Twisted's frames into the test's report.

    def _is_blocked(self) -> bool:
        async def nothing() -> None:
            pass

        try:
            self._thread.run(nothing, 1)
        except TimeoutError:
            return True
        return False

    async def _start(self) -> None:
        settings, runtime = self._settings, self._runtime
        if settings.log.pcap:
            self._stops.append(Capture(settings.log.pcap, settings.log.max_pcap_bytes, runtime).close)
        if self._policy is not None:
            server = ApplicationServer(on_free_ports(settings).as_, runtime, self._policy)
            self._stops.append(server.stop)
            server.start()
            lab = settings.lab.model_copy(update={"application_server": parse_sip_uri(f"sip:{server.address}")})
            settings = settings.model_copy(update={"lab": lab})
        self.network = Lab(settings, runtime, free_ports=True)
        self._stops.append(self.network.stop)
        self.network.start()
        await self.network.ready()

    async def _stop(self) -> None:
        while self._stops:
            if (stopping := self._stops.pop()()) is not None:
                await stopping

    async def _rest(self) -> None:
        deadline = self._runtime.timers.now() + self.timeout
        seen = -1
        while seen != self._packets and self._runtime.timers.now() < deadline:
            seen = self._packets
            # Two pauses: on a busy machine the first may end before the sockets have been read again.
            await self.network.pause(QUIET)
            await self.network.pause(0.001)

    def _count(self, _packet: Packet) -> None:
        self._packets += 1

    def _hear(self, event: Event) -> None:
        self.events.append(event)
        # Calls go on after these, with no sharing, so a test that expects none would pass for the wrong reason.
        if (event.node, event.kind) in (("as", "policy"), ("scscf", "as-silent")):
            self._fault = self._fault or event.text
