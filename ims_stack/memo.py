"""Small tables of what has been read lately. The messages of a call repeat most of their lines."""

from __future__ import annotations

from typing import Final, TypeVar

V = TypeVar("V")

MAX_ENTRIES: Final = 1024
LONGEST_KEY: Final = 256


def remember(table: dict[str, V], text: str, meaning: V) -> V:
    """Peers choose the texts, so a long one is not kept, and a full table starts afresh."""
    if len(text) <= LONGEST_KEY:
        if len(table) >= MAX_ENTRIES:
            table.clear()
        table[text] = meaning
    return meaning
