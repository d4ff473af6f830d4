"""The small pieces of RFC 3261 section 25 that several readers share. Every pattern runs in linear time."""

from __future__ import annotations

import re
from typing import Final

from ims_stack.memo import new_table, remember

# str.strip() alone would also take 0x85 and 0xA0, which here are parts of UTF-8 characters.
BLANKS: Final = " \t\r\n"

TOKEN: Final = r"[A-Za-z0-9.!%*_+`'~-]+"
QUOTED: Final = r'"[^"\\]*(?:\\[\s\S][^"\\]*)*"'
SWS: Final = r"[ \t]*"
HOST: Final = r"(?:\[[0-9A-Fa-f:.]{2,45}\]|[A-Za-z0-9_.-]{1,255})"  # Bounded, since hosts become keys of caches.
PARAM_VALUE: Final = rf'(?:{QUOTED}|[^ \t;,"<>]+)'
PARAMS: Final = rf"(?:{SWS};{SWS}{TOKEN}(?:{SWS}={SWS}{PARAM_VALUE})?)*"

_PARAM: Final = re.compile(rf";{SWS}({TOKEN})(?:{SWS}={SWS}({PARAM_VALUE}))?")
_LIST_ITEM: Final = re.compile(r'(?:[^,"<]+|"[^"\\]*(?:\\[\s\S]?[^"\\]*)*"?|<[^>]*>?)+')
_ESCAPE: Final = re.compile(r"\\([\s\S])")
_NUMBER: Final = re.compile(r"0*([0-9]{1,10})")
_MOST_KEPT_ITEMS: Final = 8

_lists: Final[dict[str, list[str]]] = new_table()


def split_list(value: str) -> list[str]:
    """Split at the commas that stand outside quotes and angle brackets."""
    if "," not in value:
        return [value] if value else []
    if '"' not in value and "<" not in value:
        return [item for found in value.split(",") if (item := found.strip(BLANKS))]
    items = _lists.get(value)
    if items is None:
        items = [item for found in _LIST_ITEM.findall(value) if (item := found.strip(BLANKS))]
        if len(items) <= _MOST_KEPT_ITEMS:
            remember(_lists, value, items)
    return items[:]


def parse_params(text: str) -> dict[str, str]:
    """`;a=1;B="x"` by lower-case name, with quotes removed. A bare name has an empty value."""
    return {name.lower(): unquoted(value) for name, value in _PARAM.findall(text)}


def without_params(text: str, *names: str) -> str:
    return _PARAM.sub(lambda match: "" if match[1].lower() in names else match[0], text)


def unquoted(value: str) -> str:
    return "".join(_ESCAPE.split(value[1:-1])) if value[:1] == '"' else value


def quoted(text: str) -> str:
    """Any text as a quoted string of printable ASCII."""
    plain = "".join(char if " " <= char <= "~" else "?" for char in text)
    return '"' + plain.replace("\\", "\\\\").replace('"', '\\"') + '"'


def number(text: str | None) -> int | None:
    """A decimal number of at most ten digits, or None."""
    if not text:
        return None
    if len(text) <= 10 and text.isdigit() and text.isascii():
        return int(text)
    match = _NUMBER.fullmatch(text)
    return int(match[1]) if match else None
