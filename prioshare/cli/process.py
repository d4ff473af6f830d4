"""The life of a command that needs the reactor: its log, its signals and its end."""

from __future__ import annotations

import contextlib
import os
import resource
import signal
import sys
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any

import click
from twisted.internet import reactor as global_reactor
from twisted.internet.defer import CancelledError, Deferred
from twisted.internet.interfaces import IListeningPort
from twisted.python.failure import Failure

from ims_stack.address import Address
from ims_stack.runtime import Node, Runtime, StartupError
from prioshare.admin.settings import AdminSettings
from prioshare.capture import Capture, CaptureError
from prioshare.cli.options import BadSettings
from prioshare.logs import EventLog, LogSettings, faults_to
from prioshare.pacing import read_into_one_buffer

STOP_WITHIN = 10


def _allow_more_files() -> None:
    """Each connection takes a file, and the usual soft limit is 1,024."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = 10240 if hard == resource.RLIM_INFINITY else hard  # the most that macOS is sure to grant
    if soft != resource.RLIM_INFINITY and soft < wanted:
        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


class Process:
    """Runs the reactor, once."""

    def __init__(self, log: LogSettings) -> None:
        _allow_more_files()
        read_into_one_buffer()
        self.runtime = Runtime(global_reactor)
        self._log = EventLog(log, self.runtime, sys.stderr or open(os.devnull, "w"))  # noqa: SIM115
        try:
            self._capture = Capture(log.pcap, log.max_pcap_bytes, self.runtime) if log.pcap else None
        except CaptureError as error:
            raise BadSettings(str(error)) from None
        self._reactor = self.runtime.reactor
        self._interruptible: Deferred[None] | None = None
        self._stopping = False
        self._had_terminal = os.isatty(2)
        self._outcome: list[Failure | None] = []

    def listening(self) -> list[str]:
        """Every listening socket but the admin's, with the port that it got, like `udp:127.0.0.1:5060`."""
        ports: list[Any] = [reader for reader in self._reactor.getReaders() if IListeningPort.providedBy(reader)]
        found = []
        for port in sorted(ports, key=lambda port: port.fileno()):
            place = port.getHost()
            scheme = getattr(getattr(port, "factory", None), "scheme", place.type.lower())
            if scheme != "admin":
                found.append(f"{scheme}:{Address(place.host, place.port)}")
        return found

    def serve(
        self, node: Node, announce: Callable[[], Awaitable[None]], reload: Callable[[], None] | None = None
    ) -> None:
        """Run a node until SIGINT or SIGTERM, and then stop it. SIGHUP calls `reload`."""

        async def until_signal() -> None:
            signal.signal(signal.SIGHUP, lambda *_: self._reactor.callFromThread(self._on_hangup, reload))
            node.start()
            await announce()
            await Deferred()

        async def life() -> None:
            try:
                await self._until_signal(until_signal())
            except CancelledError:
                pass
            finally:
                self._begin_stopping()
                await node.stop()

        self._run(life())

    def serve_with_admin(
        self,
        name: str,
        node: Node,
        settings: AdminSettings,
        announce: Callable[[], Awaitable[None]],
        reload: Callable[[], None] | None = None,
    ) -> None:
        """As `serve`, with an admin listener if the settings ask for one."""
        if settings.listen is None:
            self.serve(node, announce, reload)
            return
        from prioshare.admin.server import Admin

        admin = Admin(settings, self.runtime, name, node)

        async def announce_both() -> None:
            click.echo(f"prioshare {name} has its web page at {admin.url}")
            await announce()

        self.serve(admin, announce_both, reload)

    def run(self, job: Coroutine[Any, Any, None]) -> None:
        """Run a job to its end. SIGINT or SIGTERM cancels it, and gives it time to clean up."""

        async def life() -> None:
            try:
                await self._until_signal(job)
            except Exception:
                # A cancelled job may fail in any way, and the cause is still the signal.
                if not self._stopping:
                    raise
            if self._stopping:
                raise click.Abort

        self._run(life())

    def _until_signal(self, job: Coroutine[Any, Any, None]) -> Deferred[None]:
        self._interruptible = Deferred.fromCoroutine(job)
        return self._interruptible

    def _run(self, life: Coroutine[Any, Any, None]) -> None:
        def begin() -> None:
            # These replace the handlers that the reactor has just installed, which would stop it at once.
            for number in (signal.SIGINT, signal.SIGTERM):
                signal.signal(number, lambda number, _: self._reactor.callFromThread(self._on_signal, number))
            Deferred.fromCoroutine(life).addBoth(self._end)

        self._reactor.callWhenRunning(begin)
        with faults_to(self._log):
            try:
                self._reactor.run()
            finally:
                if self._capture:
                    self._capture.close()
                self._log.close()
        for failure in filter(None, self._outcome):
            if isinstance(failure.value, StartupError):
                raise click.ClickException(str(failure.value))
            failure.raiseException()

    def _on_hangup(self, reload: Callable[[], None] | None) -> None:
        report = self.runtime.reporter("prioshare")
        if self._had_terminal and not os.isatty(2):  # It was closed, and an orphan would keep the ports.
            self._on_signal(signal.SIGHUP)
        elif reload is None:
            report("restart-needed", "SIGHUP is ignored: this node reads its settings only at start", level="warning")
        elif not self._stopping:
            try:
                reload()
            except click.ClickException as error:
                report("settings-refused", f"The old settings stay in force: {error.message}", level="error")

    def _on_signal(self, number: int) -> None:
        if not self._stopping:
            self._begin_stopping()
            if self._interruptible is not None:
                self._interruptible.cancel()
        elif number == signal.SIGINT:
            # Not SIGTERM: some supervisors send that to the process and again to its group.
            self._give_up("stopped at once")

    def _begin_stopping(self) -> None:
        if not self._stopping:
            self._stopping = True
            self._reactor.callLater(STOP_WITHIN, self._give_up, f"stopped after waiting {STOP_WITHIN} s for peers")

    def _give_up(self, what: str) -> None:
        self._end(Failure(click.ClickException(f"{what}; peers may still hold sessions")))  # type: ignore[no-untyped-call]

    def _end(self, failure: Failure | None) -> None:
        if not self._outcome:
            self._outcome.append(failure)
            self._reactor.stop()
