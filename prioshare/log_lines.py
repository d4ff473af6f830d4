"""An event as one line of the log."""

from __future__ import annotations

import json
import time
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Final

from ims_stack.events import Event

MAX_LINE: Final = 2000

_LABELS: Final = {"debug": "debug: ", "info": "", "warning": "warning: ", "error": "error: "}
_MILLISECONDS: Final = [f"{count:03}" for count in range(1000)]


def printable(text: str) -> str:
    """The text with whatever could break a line or drive a terminal written as an escape."""
    if text.isprintable():
        return text
    return "".join(character if character.isprintable() else ascii(character)[1:-1] for character in text)


def _cut(text: str) -> str:
    return text if len(text) <= MAX_LINE else text[:MAX_LINE] + "..."


class TextLines:
    def __init__(self) -> None:
        self._second = -1
        self._stamp = ""

    def line(self, event: Event, traceback: Sequence[str]) -> str:
        second = int(event.time)
        if second != self._second:
            self._second = second
            self._stamp = time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(second))
        text = _cut(_LABELS[event.level] + event.text)
        if event.call_id:
            text = f"{text}  call-id={event.call_id[:MAX_LINE]}"
        if event.session:
            text = f"{text}  session={event.session[:MAX_LINE]}"
        text = printable(text)
        for line in traceback:
            text += f"\n    {printable(line)}"
        return f"{self._stamp}.{_MILLISECONDS[int((event.time - second) * 1000)]} {event.node.ljust(7)} {text}\n"


def json_line(event: Event, traceback: Sequence[str]) -> str:
    line = {
        "time": datetime.fromtimestamp(event.time, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z"),
        "level": event.level,
        "node": event.node,
        "kind": event.kind,
        "text": _cut(event.text),
        "call_id": event.call_id[:MAX_LINE] or None,
        "session": event.session[:MAX_LINE] or None,
        "details": dict(event.details),
        "traceback": "\n".join(traceback) or None,
    }
    return json.dumps(line, default=str) + "\n"
