"""What the history needs of each protocol. A new one is a class like this, and a line in `History`."""

from __future__ import annotations

from typing import Any, Protocol

from ims_stack.events import Packet
from prioshare.admin.records import Record
from prioshare.ladder.reading import Reading

Json = dict[str, Any]


class Reader(Protocol):
    """No method raises, whatever the bytes."""

    def file(self, packet: Packet) -> list[Record]:
        """The calls that a message belongs to, opened or brought up to date. It runs once for each message."""

    def outsider(self, packet: Packet) -> str:
        """The lane of the packet's far end, where that is no node of this process."""

    def read(self, data: bytes) -> Reading | None:
        """What its arrow says, or None if it gets none."""

    def show(self, data: bytes) -> tuple[str, list[Json] | None]:
        """The whole message as text, and as a tree if it has one. Both are masked."""
