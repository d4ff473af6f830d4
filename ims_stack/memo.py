"""Small tables of what has been read lately. The messages of a call repeat most of their lines."""

from __future__ import annotations

from typing import Any, Final, TypeVar

V = TypeVar("V")

MAX_ENTRIES: Final = 1024
LONGEST_KEY: Final = 256

_tables: Final[list[dict[str, Any]]] = []


def new_table() -> dict[str, Any]:
    _tables.append({})
    return _tables[-1]


def forget_all() -> None:
    """For measuring what a reading costs the first time."""
    for table in _tables:
        table.clear()


def remember(table: dict[str, V], text: str, meaning: V) -> V:
    """Peers choose the texts, so a long one is not kept, and a full table starts afresh."""
    if len(text) <= LONGEST_KEY:
        if len(table) >= MAX_ENTRIES:
            table.clear()
        table[text] = meaning
    return meaning
