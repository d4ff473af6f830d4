"""Habits of a process under load: it reads and writes in batches, and spares its heap."""

from __future__ import annotations

import gc
import sys
import time
from collections.abc import Callable
from typing import Any, Final

from twisted.internet.main import CONNECTION_DONE, CONNECTION_LOST
from twisted.internet.tcp import Connection

_WINDOW: Final = 0.1
_BUSY_WAKE_UPS: Final = 25
"""In one window. Below that, as with a few calls at a time, every message is served at once."""
_EPOLL_PARTS: Final = ("_poller", "_selectables", "_doReadOrWrite")

_YOUNG_OBJECTS: Final = 10_000
_HEAP_CHECK_SECONDS: Final = 5.0
_SPARE_BLOCKS: Final = 500_000


class DirectWrites:
    """Stands in for a reactor's `addWriter` and `removeWriter`.

    A connection with something to send asks the reactor to say when it can. Nearly always it can at once, and the
    asking takes three system calls and a turn. So `flush` tries first, and passes on only those that are still waiting.
    """

    def __init__(self, reactor: Any) -> None:
        self._add, self._remove = reactor.addWriter, reactor.removeWriter
        self._untried: dict[Any, None] = {}
        self._passed_on: set[Any] = set()
        self._trying: Any = None
        """The one being written to, until it says that it has nothing left."""

    def add(self, writer: Any) -> None:
        if isinstance(writer, Connection) and writer.connected:
            self._untried[writer] = None
        else:
            self._pass_on(writer)

    def remove(self, writer: Any) -> None:
        if writer is self._trying:
            self._trying = None
        self._untried.pop(writer, None)
        if writer in self._passed_on:
            self._passed_on.remove(writer)
            self._remove(writer)

    def flush(self) -> None:
        while self._untried:
            writer = self._trying = self._untried.popitem()[0]
            # Only the reactor may close a connection or wake its producer.
            plain = not (writer.disconnecting or writer.producerPaused) and (
                writer.streamingProducer or not writer.producer
            )
            if not plain or writer.doWrite() is not None or self._trying is not None:
                self._pass_on(writer)
        self._trying = None

    def _pass_on(self, writer: Any) -> None:
        self._passed_on.add(writer)
        self._add(writer)


class Polling:
    """Stands in for the `doIteration` of Twisted's reactor on Linux, less a logging context that we never read."""

    def __init__(self, reactor: Any) -> None:
        self._poll, self._serve = reactor._poller.poll, reactor._doReadOrWrite
        self._selectables: dict[int, Any] = reactor._selectables

    def iterate(self, timeout: float | None) -> None:
        ready: list[tuple[int, int]] = self._poll(timeout, len(self._selectables))
        for number, events in ready:
            selectable = self._selectables.get(number)
            if selectable is not None:
                self._serve(selectable, number, events)


class Batching:
    """Stands in for a reactor's `doIteration`.

    Waking up for each message, with cold caches, costs as much as serving it. So while it is busy, the reactor
    lets messages gather until `interval` seconds after it last woke, as a network card does with interrupts.
    """

    def __init__(
        self,
        iterate: Callable[[float | None], object],
        interval: float,
        flush: Callable[[], None],
        now: Callable[[], float] = time.monotonic,
        sleep: Callable[[float], None] = time.sleep,
    ) -> None:
        self._iterate = iterate
        self._flush = flush
        self._interval = interval
        # Pausing lowers the count, and must not be taken for the end of the load.
        self._enough_to_stay = min(_BUSY_WAKE_UPS, 0.75 * _WINDOW / interval)
        self._now = now
        self._sleep = sleep
        self._woke_at = self._window_end = 0.0
        self._wake_ups = 0
        self._busy = False

    def __call__(self, timeout: float | None) -> None:
        self._flush()
        now = self._now()
        if now >= self._window_end:
            enough = self._enough_to_stay if self._busy else _BUSY_WAKE_UPS
            self._busy = self._wake_ups >= enough and now < self._window_end + _WINDOW
            self._wake_ups, self._window_end = 0, now + _WINDOW
        self._wake_ups += 1
        pause = self._woke_at + self._interval - now
        if self._busy and pause > 0:
            if timeout is not None:
                pause = min(pause, timeout)
                timeout -= pause
            self._sleep(pause)
            now += pause
        self._woke_at = now
        self._iterate(timeout)


def pace(reactor: Any, interval: float) -> None:
    """Make a reactor that is not yet running work in batches."""
    writes = DirectWrites(reactor)
    reactor.addWriter, reactor.removeWriter = writes.add, writes.remove
    # The names are private to Twisted, so a release that changes them gets its own way.
    known = type(reactor).__name__ == "EPollReactor" and all(hasattr(reactor, name) for name in _EPOLL_PARTS)
    reactor.doIteration = Batching(Polling(reactor).iterate if known else reactor.doIteration, interval, writes.flush)


def read_into_one_buffer() -> None:
    """For all TCP in this process. Twisted allocates 64 kB for each read and shrinks it, which fragments the heap."""
    room: Any = memoryview(bytearray(Connection.bufferSize))

    def read(connection: Any) -> object:
        try:
            size = connection.socket.recv_into(room)
        except BlockingIOError:
            return None
        except OSError:
            return CONNECTION_LOST
        if not size:
            return CONNECTION_DONE
        connection.protocol.dataReceived(room[:size].tobytes())
        return None

    setattr(Connection, "doRead", read)  # noqa: B010


def collect_rarely(reactor: Any) -> None:
    """Calls leave no cycles behind, and a full collection stops everything for as long as the heap is large.

    So one is made only when the heap has doubled since the last.
    """
    gc.collect()
    gc.freeze()
    gc.set_threshold(_YOUNG_OBJECTS, 2, 2**30)

    def check(kept: int) -> None:
        blocks = sys.getallocatedblocks()
        if blocks > 2 * kept + _SPARE_BLOCKS:
            gc.collect()
            blocks = kept = sys.getallocatedblocks()
        reactor.callLater(_HEAP_CHECK_SECONDS, check, min(kept, blocks))

    check(sys.getallocatedblocks())
