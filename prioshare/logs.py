"""The log: one line for each event, as text or as JSON, written in batches."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Annotated, Any, Literal, TextIO

from pydantic import BeforeValidator, Field
from twisted.logger import LogLevel, formatEvent, globalLogBeginner, globalLogPublisher

from ims_stack.events import Event, Level
from ims_stack.runtime import Runtime
from ims_stack.settings import Limit, Section
from prioshare.log_lines import MAX_LINE, TextLines, json_line

FLUSH_AFTER = 0.05
MAX_BATCH = 1000
FLOOD_WINDOW = 10

_LEVELS: tuple[Level, ...] = ("debug", "info", "warning", "error")


class LogSettings(Section):
    level: Annotated[Level, BeforeValidator(lambda name: str(name).lower())] = "info"
    """The least that is logged. Each decision is one line at "info"."""
    max_warnings: Limit = 50
    """The most warnings or errors of one kind from one node in 10 seconds. The rest are counted."""
    format: Literal["text", "json"] = "text"
    """With "json", each line is one object."""
    pcap: Annotated[str, Field(min_length=1)] | None = None
    """A file for Wireshark, with every message that is sent or received. It is replaced, and nothing is masked."""
    max_pcap_bytes: Annotated[int, Field(ge=1024)] = 2**30
    """The capture ends before it grows beyond this."""


class EventLog:
    """Writes the events on a runtime's bus to a stream. Call `close` at the end."""

    def __init__(self, settings: LogSettings, runtime: Runtime, stream: TextIO) -> None:
        self._shown = frozenset(_LEVELS[_LEVELS.index(settings.level) :])
        self._max_warnings = settings.max_warnings
        self._line = json_line if settings.format == "json" else TextLines().line
        self._runtime = runtime
        self._stream = stream
        self._lines: list[str] = []
        self._flush_call: Any = None
        self._window_call: Any = None
        # Nodes and kinds are names in the source, so peers cannot make this table grow.
        self._warnings: dict[tuple[str, str, Level], int] = {}
        runtime.bus.listeners.append(self.write)

    def write(self, event: Event) -> None:
        level = event.level
        if level in self._shown and (level in ("info", "debug") or self._admit((event.node, event.kind, level))):
            self._add(event)

    def fault(self, source: str, level: Level, text: str) -> None:
        """Log what Python or Twisted reports. A traceback is indented, so that no line of it passes for an event."""
        if level in self._shown and self._admit((source, "fault", level)):
            first, *rest = text.rstrip().split("\n")
            self._add(self._own(source, "fault", first, level, {}), [line[:MAX_LINE] for line in rest])

    def flush(self) -> None:
        if self._flush_call is not None and self._flush_call.active():
            self._flush_call.cancel()
        self._flush_call = None
        lines, self._lines = self._lines, []
        # A full disk or a reader that went away must not end any call.
        with suppress(OSError):
            self._stream.write("".join(lines))
            self._stream.flush()

    def close(self) -> None:
        self._runtime.bus.listeners.remove(self.write)
        if self._window_call is not None:
            self._window_call.cancel()
            self._end_window()
        self.flush()

    def _own(self, node: str, kind: str, text: str, level: Level, details: Mapping[str, object]) -> Event:
        return Event(self._runtime.timers.now(), node, kind, text, level, "", "", details)

    def _add(self, event: Event, traceback: Sequence[str] = ()) -> None:
        self._lines.append(self._line(event, traceback))
        if self._flush_call is None:
            self._flush_call = self._runtime.reactor.callLater(FLUSH_AFTER, self.flush)
        elif len(self._lines) >= MAX_BATCH:
            self.flush()

    def _admit(self, key: tuple[str, str, Level]) -> bool:
        if self._window_call is None:
            self._window_call = self._runtime.reactor.callLater(FLOOD_WINDOW, self._end_window)
        count = self._warnings[key] = self._warnings.get(key, 0) + 1
        return count <= self._max_warnings

    def _end_window(self) -> None:
        self._window_call = None
        for (node, kind, level), count in self._warnings.items():
            if count > self._max_warnings:
                text = f"left out {count - self._max_warnings} more of the kind {kind!r} (log.max_warnings)"
                self._add(self._own(node, "left-out", text, level, {"kind": kind, "count": count - self._max_warnings}))
        self._warnings.clear()


class _Handler(logging.Handler):
    def __init__(self, log: EventLog) -> None:
        super().__init__(logging.WARNING)
        self._log = log

    def emit(self, record: logging.LogRecord) -> None:
        level: Level = "error" if record.levelno >= logging.ERROR else "warning"
        self._log.fault(record.name.partition(".")[0], level, self.format(record))


@contextmanager
def faults_to(log: EventLog) -> Iterator[None]:
    """Send the warnings and errors of Python's `logging` and of Twisted to the log. Once in a process."""

    def observe(event: Any) -> None:
        if event["log_level"] >= LogLevel.warn:
            text = formatEvent(event)
            if "log_failure" in event:
                text += "\n" + event["log_failure"].getTraceback()
            log.fault("twisted", "warning" if event["log_level"] is LogLevel.warn else "error", text.strip())

    observer: Any = observe
    handler = _Handler(log)
    logging.getLogger().addHandler(handler)
    globalLogBeginner.beginLoggingTo([observer], redirectStandardIO=False)
    try:
        yield
    finally:
        globalLogPublisher.removeObserver(observer)
        logging.getLogger().removeHandler(handler)
