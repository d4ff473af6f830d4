"""What an arrow says of its message."""

from __future__ import annotations

from typing import NamedTuple


class Reading(NamedTuple):
    label: str
    note: str = ""
    """The priority or the failure that a message carries; left out where there is no room."""
    sharing: bool | None = None
    identity: tuple[str, int, str] | None = None
    """Equal for the hops of one message: its Call-ID, CSeq and label."""


def printable(text: str) -> str:
    """Text from the wire, with nothing in it that a terminal would obey or draw wide."""
    return "".join(char if " " <= char <= "~" else "?" for char in text)
