"""The two ways in which SIP carries priority sharing.

One is the `g.3gpp.priority-share` indicator in Feature-Caps (RFC 6809), the other the Priority-Share
header (TS 24.229 7.2.16).
"""

from __future__ import annotations

import re
from typing import Final, NamedTuple

from ims_stack.sip.grammar import BLANKS, QUOTED, split_list
from ims_stack.sip.message import Message, Response

INDICATOR: Final = "g.3gpp.priority-share"
FEATURE_CAPS: Final = f"*;+{INDICATOR}"

_USUAL_LINE: Final = f"Feature-Caps: {FEATURE_CAPS}"
_OURS: Final = re.compile(r"[ \t]*\+g\.3gpp\.priority-shar(?:e|ing)[ \t]*(?:=|\Z)", re.IGNORECASE)
# What a lenient reader could take for it: the name with anything around it but more of a name.
_LIKE_OURS: Final = re.compile(r"(?<![a-z0-9.-])g\.3gpp\.priority-shar(?:e|ing)(?![a-z0-9.!'%_-])", re.IGNORECASE)
_QUOTED: Final = re.compile(QUOTED)
_PIECE: Final = re.compile(rf'(?:[^;"]+|{QUOTED})+')
_WELL_QUOTED: Final = re.compile(rf'[^"<]*(?:{QUOTED}[^"<]*)*')


class Signal(NamedTuple):
    """What one message says."""

    indicator: bool
    header: bool | None
    """True for `allowed`, False for any other Priority-Share value, None without the header."""


SILENT: Final = Signal(False, None)
_INDICATED: Final = Signal(True, None)


def carries_feature_caps(message: Message) -> bool:
    """Whether the indicator's absence from this message of an INVITE dialog withdraws it (RFC 6809 4.3.2)."""
    if message.method not in ("INVITE", "UPDATE"):
        return False
    return not isinstance(message, Response) or 180 <= message.status <= 189 or 200 <= message.status <= 299


def read(message: Message) -> Signal:
    indicator = any(_without_indicator(value)[0] for value in message.get_all("feature-caps"))
    return Signal(indicator, _header(message))


def take(message: Message) -> Signal:
    """Read both forms and remove them. Every other indicator stays as it was."""
    signal = SILENT
    line = message.line("feature-caps")
    if line == _USUAL_LINE and "feature-caps" not in message.layout.repeated:
        message.remove("feature-caps")
        signal = _INDICATED
    elif line is not None:
        for at in message.indexes("feature-caps"):
            found, kept = _without_indicator(message.value_at(at))
            if kept is not None:
                message.rewrite(at, kept)
            if found:
                signal = _INDICATED
    if message.has("priority-share"):
        signal = Signal(signal.indicator, _header(message))
        message.remove("priority-share")
    return signal


def add_indicator(message: Message) -> None:
    message.push("Feature-Caps", FEATURE_CAPS)  # above the others: RFC 6809 4.2.1


def set_header(message: Message, allowed: bool) -> None:
    message.set("Priority-Share", "allowed" if allowed else "not-allowed")


def _header(message: Message) -> bool | None:
    value = message.first("priority-share")
    return None if value is None else value.partition(";")[0].strip(BLANKS).lower() == "allowed"


def _without_indicator(value: str) -> tuple[bool, list[str] | None]:
    """Whether a Feature-Caps value holds the indicator, and its items without it (None if they are unchanged)."""
    if "priority-shar" not in value.lower():
        return False, None
    if _WELL_QUOTED.fullmatch(value) is None:
        return False, []  # No two parsers would agree on what this holds, so none of it goes on.
    found = changed = False
    kept = []
    for item in split_list(value):
        pieces = _PIECE.findall(item)
        others = [piece for piece in pieces if not _LIKE_OURS.search(_QUOTED.sub('""', piece))]
        if len(others) == len(pieces):
            kept.append(item)
            continue
        changed = True
        found = found or any(map(_OURS.match, pieces))  # the plus is compulsory: 6.3.2
        if any(piece.strip(BLANKS) != "*" for piece in others):
            kept.append(";".join(others).strip(BLANKS))
    return found, kept if changed else None
