"""A SIP message as the lines that it came in, so that whatever is not edited goes on byte for byte.

Header text is Latin-1, one character for each byte. Headers are looked up by their long name in lower case.
"""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Final

from ims_stack.sip.errors import PHRASES, Headers, SipError
from ims_stack.sip.grammar import BLANKS, quoted, split_list
from ims_stack.sip.layout import EMPTY, Layout, layout_of
from ims_stack.sip.tokens import new_token

_SPACE: Final = 32
_FOLD: Final = re.compile(r"\r\n[ \t]+")
_LINE_BREAK: Final = re.compile(r"[\r\n]")
_NOT_IN_PHRASE: Final = re.compile(r"[^A-Za-z0-9 ;/?:@&=+$,_.!~*'()-]")
_COPIED_TO_RESPONSE: Final = frozenset(("via", "from", "to", "call-id", "cseq"))


def value_of(line: str) -> str:
    start = line.find(":") + 1
    if len(line) > start + 1 and ord(line[start]) == _SPACE < ord(line[start + 1]) and ord(line[-1]) > _SPACE:
        value = line[start + 1 :]  # as nearly always, and `strip` is slow
    else:
        value = line[start:].strip(BLANKS)
    return _FOLD.sub(" ", value) if "\n" in value else value


def _line(name: str, value: str) -> str:
    if "\n" in value or "\r" in value:
        value = _LINE_BREAK.sub(" ", value)
    return f"{name}: {value}"


class Message:
    """`names[i]` is the name of `lines[i]`. The identifying fields are read once, by the parser."""

    __slots__ = ("body", "call_id", "cseq", "from_tag", "layout", "lines", "method", "to_tag")

    def __init__(self, method: str, layout: Layout, lines: list[str], body: bytes) -> None:
        self.method = method
        """For a response, the method in its CSeq."""
        self.layout = layout
        self.lines = lines
        self.body = body
        self.call_id = ""
        self.cseq = 0
        self.from_tag = ""
        self.to_tag = ""

    @property
    def names(self) -> tuple[str, ...]:
        return self.layout.names

    @property
    def start_line(self) -> str:
        raise NotImplementedError

    @property
    def label(self) -> str:
        """What a log line calls the message: `UPDATE`, `183` or `200 to UPDATE`."""
        raise NotImplementedError

    def to_bytes(self) -> bytes:
        head = "\r\n".join(self.lines)
        return f"{self.start_line}\r\n{head}\r\n\r\n".encode("latin-1", "replace") + self.body

    def has(self, name: str) -> bool:
        return name in self.layout.first

    def line(self, name: str) -> str | None:
        """The first such header, name and all."""
        at = self.layout.first.get(name)
        return None if at is None else self.lines[at]

    def get(self, name: str) -> str | None:
        """The whole value of the first such header."""
        at = self.layout.first.get(name)
        return None if at is None else value_of(self.lines[at])

    def get_all(self, name: str) -> list[str]:
        """The whole value of each such header."""
        at = self.layout.first.get(name)
        if at is None:
            return []
        if name not in self.layout.repeated:
            return [value_of(self.lines[at])]
        return [value_of(self.lines[at]) for at, each in enumerate(self.layout.names) if each == name]

    def items(self, name: str) -> list[str]:
        """The items of a comma list, over all such headers."""
        at = self.layout.first.get(name)
        if at is None:
            return []
        if name not in self.layout.repeated:
            return split_list(value_of(self.lines[at]))
        return [item for value in self.get_all(name) for item in split_list(value)]

    def first(self, name: str) -> str | None:
        """The first item of a comma list."""
        at = self.layout.first.get(name)
        if at is None:
            return None
        value = value_of(self.lines[at])
        if value and "," not in value:
            return value
        items = self.items(name)
        return items[0] if items else None

    def lists(self, name: str, option: str) -> bool:
        """Whether a header such as Require holds this lower-case token."""
        return name in self.layout.first and any(item.lower() == option for item in self.items(name))

    def add(self, name: str, value: str) -> None:
        """Add a header at the end. Here, as in `push` and `set`, the name is spelt as it is to be sent."""
        self.layout = self.layout.added(name.lower())
        self.lines.append(_line(name, value))

    def push(self, name: str, value: str) -> None:
        """Add a header above all others of its name."""
        key = name.lower()
        self.layout = self.layout.pushed(key)
        self.lines.insert(self.layout.first[key], _line(name, value))

    def extend(self, headers: Iterable[tuple[str, str]]) -> None:
        """As `add` for each, at a cost that does not grow with the square of their number."""
        self._insert(len(self.lines), list(headers))

    def add_all(self, name: str, values: Iterable[str]) -> None:
        self.extend([(name, value) for value in values])

    def replace_all(self, name: str, values: Iterable[str]) -> None:
        """One header for each value, in the place of all of this name."""
        key = name.lower()
        self.remove(key)
        self._insert(0 if key == "via" else len(self.lines), [(name, value) for value in values])

    def set(self, name: str, value: str) -> None:
        key = name.lower()
        at = self.layout.first.get(key)
        if at is not None and key not in self.layout.repeated:
            self.lines[at] = _line(name, value)
        else:
            self.remove(key)
            self.add(name, value)

    def remove(self, name: str) -> None:
        at = self.layout.first.get(name)
        if at is None:
            return
        names = self.layout.names
        if name in self.layout.repeated:  # in one go, since there may be hundreds
            self.lines = [self.lines[at] for at, each in enumerate(names) if each != name]
            self.layout = layout_of(tuple([each for each in names if each != name]))
        else:
            self._delete(at)

    def value_at(self, at: int) -> str:
        return value_of(self.lines[at])

    def rewrite(self, at: int, items: list[str]) -> None:
        """Give one header line these items, under the name that it has. With none, the line goes."""
        if items:
            self.lines[at] = _line(self.lines[at].partition(":")[0], ", ".join(items))
        else:
            self._delete(at)

    def indexes(self, name: str) -> list[int]:
        """Where such headers stand, last first, so that `rewrite` can be used along the way."""
        names = self.layout.names
        return [at for at in range(len(names) - 1, -1, -1) if names[at] == name]

    def drop_first(self, name: str) -> None:
        """Remove the item that `first` returns."""
        while (at := self.layout.first.get(name)) is not None:
            line = self.lines[at]
            if "," not in line and line[-1] not in ": \t":  # one item, so the line goes
                self._delete(at)
                return
            items = split_list(value_of(line))
            self.rewrite(at, items[1:])
            if items:
                return

    def drop_last(self, name: str) -> None:
        """Remove the last item of a comma list."""
        for at in self.indexes(name):
            items = split_list(value_of(self.lines[at]))
            self.rewrite(at, items[:-1])
            if items:
                return

    def drop_option(self, name: str, option: str) -> None:
        """Remove a lower-case token from a header such as Require."""
        for at in self.indexes(name):
            items = split_list(self.value_at(at))
            kept = [item for item in items if item.lower() != option]
            if kept != items:
                self.rewrite(at, kept)

    def set_body(self, content_type: str, body: bytes) -> None:
        self.set("Content-Type", content_type)
        self.set("Content-Length", str(len(body)))
        self.body = body

    def _insert(self, at: int, headers: list[tuple[str, str]]) -> None:
        if headers:
            names = self.layout.names
            self.layout = layout_of(names[:at] + tuple([name.lower() for name, _ in headers]) + names[at:])
            self.lines[at:at] = [_line(name, value) for name, value in headers]

    def _delete(self, at: int) -> None:
        self.layout = self.layout.removed(at)
        self.lines.pop(at)

    def _lines_of(self, wanted: frozenset[str]) -> list[str]:
        return [self.lines[at] for at, name in enumerate(self.layout.names) if name in wanted]

    def _identify_as(self, other: Message) -> None:
        self.call_id = other.call_id
        self.cseq = other.cseq
        self.from_tag = other.from_tag
        self.to_tag = other.to_tag


class Request(Message):
    __slots__ = ("uri",)

    def __init__(
        self, method: str, uri: str, layout: Layout = EMPTY, lines: list[str] | None = None, body: bytes = b""
    ) -> None:
        Message.__init__(self, method, layout, lines or [], body)
        self.uri = uri

    @property
    def start_line(self) -> str:
        return f"{self.method} {self.uri} SIP/2.0"

    @property
    def label(self) -> str:
        return self.method

    def copy(self) -> Request:
        twin = Request(self.method, self.uri, self.layout, self.lines[:], self.body)
        twin._identify_as(self)
        return twin

    def only(self, wanted: frozenset[str]) -> Request:
        """A copy with no headers but these."""
        twin = Request(self.method, self.uri, self.layout.only(wanted), self._lines_of(wanted), self.body)
        twin._identify_as(self)
        return twin

    def reply(
        self, status: int, reason: str = "", headers: Iterable[tuple[str, str]] = (), *, to_tag: str = ""
    ) -> Response:
        """A response to this request (RFC 3261 8.2.6). Above 100 it gets a To tag if the request has none."""
        layout, lines = self.layout.only(_COPIED_TO_RESPONSE), self._lines_of(_COPIED_TO_RESPONSE)
        phrase = _NOT_IN_PHRASE.sub("?", reason) if reason else PHRASES.get(status, "Unknown")
        response = Response(status, phrase, self.method, layout, lines)
        response._identify_as(self)
        if status > 100 and not self.to_tag and self.has("to"):
            response.to_tag = to_tag or new_token()
            at = layout.first["to"]
            lines[at] = f"{lines[at].rstrip(BLANKS)};tag={response.to_tag}"
        elif status == 100 and self.has("timestamp"):  # 8.2.6.1
            response.add("Timestamp", self.get("timestamp") or "")
        response.extend(headers)
        response.add("Content-Length", "0")
        return response

    def refusal(self, error: SipError, *, to_tag: str = "") -> Response:
        warning: Headers = (("Warning", f"399 prioshare {quoted(error.cause)}"),)
        return self.reply(error.status, headers=error.headers + warning, to_tag=to_tag)


class Response(Message):
    __slots__ = ("reason", "status")

    def __init__(
        self, status: int, reason: str, method: str, layout: Layout, lines: list[str], body: bytes = b""
    ) -> None:
        Message.__init__(self, method, layout, lines, body)
        self.status = status
        self.reason = reason

    @property
    def start_line(self) -> str:
        return f"SIP/2.0 {self.status} {self.reason}"

    @property
    def label(self) -> str:
        return str(self.status) if self.status < 200 else f"{self.status} to {self.method}"
