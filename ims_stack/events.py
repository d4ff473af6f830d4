"""What nodes tell the outside: decisions as events, and the messages on their sockets as packets."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Literal, NamedTuple

Level = Literal["debug", "info", "warning", "error"]


class Event(NamedTuple):
    """One decision of one node. `text` is a sentence with the reason; it may quote the wire."""

    time: float
    node: str
    kind: str
    text: str
    level: Level
    call_id: str
    session: str
    """The policy session: a Diameter Session-Id, where the event has one."""
    details: Mapping[str, object]
    """Facts for programs, all of them JSON values."""


class Packet(NamedTuple):
    """One whole protocol message as a node sent or received it, above any TLS."""

    time: float
    node: str
    outgoing: bool
    protocol: str
    transport: str
    local: tuple[str, int]
    remote: tuple[str, int]
    data: bytes


class EventBus:
    """Hands events and packets to listeners at once, and stores nothing."""

    def __init__(self) -> None:
        self.listeners: list[Callable[[Event], None]] = []
        self.taps: list[Callable[[Packet], None]] = []


class Reporter:
    """One node's end of the bus."""

    def __init__(self, node: str, bus: EventBus, now: Callable[[], float]) -> None:
        self.node = node
        self.taps = bus.taps
        """Empty while nobody traces: test it before gathering the arguments of `packet`."""
        self._listeners = bus.listeners
        self._now = now

    def __call__(
        self, kind: str, text: str, *, level: Level = "info", call_id: str = "", session: str = "", **details: object
    ) -> None:
        self.emit(kind, text, level, call_id, session, details)

    def emit(self, kind: str, text: str, level: Level, call_id: str, session: str, details: dict[str, object]) -> None:
        """The same with no keywords, which are slow for what every call reports."""
        event = tuple.__new__(Event, (self._now(), self.node, kind, text, level, call_id, session, details))
        for listener in self._listeners:
            listener(event)

    def packet(
        self,
        outgoing: bool,
        protocol: str,
        transport: str,
        local: tuple[str, int],
        remote: tuple[str, int],
        data: bytes,
    ) -> None:
        packet = Packet(self._now(), self.node, outgoing, protocol, transport, local, remote, data)
        for tap in self.taps:
            tap(packet)
