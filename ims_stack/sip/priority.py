"""Resource-Priority (RFC 4412), in the namespaces that we know."""

from __future__ import annotations

from typing import Final, NamedTuple

from ims_stack.sip.message import Message

# Each namespace's values, from the lowest priority to the highest.
NAMESPACES: Final = {
    "mcpttp": tuple(range(16)),  # RFC 8101
    "mcpttq": tuple(range(16)),
    "ets": (4, 3, 2, 1, 0),  # RFC 4412 10.5
    "wps": (4, 3, 2, 1, 0),  # RFC 4412 10.6
    "esnet": (0, 1, 2, 3, 4),  # RFC 7135
}
MCPTT_NAMESPACES: Final = ("mcpttp", "mcpttq")


class Priority(NamedTuple):
    namespace: str
    value: int

    def __str__(self) -> str:
        return f"{self.namespace}.{self.value}"

    @property
    def rank(self) -> int:
        """Grows with priority, from 0, in every namespace."""
        return NAMESPACES[self.namespace].index(self.value)

    @classmethod
    def parse(cls, text: str) -> Priority:
        """Read `mcpttp.4`, or raise ValueError."""
        priority = _KNOWN.get(text.strip().lower())
        if priority is None:
            raise ValueError(
                f"{text!r} is not a known Resource-Priority; use mcpttp or mcpttq with 0 to 15, "
                "or ets, wps or esnet with 0 to 4, as in mcpttp.4"
            )
        return priority


_KNOWN: Final = {f"{space}.{value}": Priority(space, value) for space, values in NAMESPACES.items() for value in values}
_USUAL_LINES: Final[dict[str, tuple[Priority, ...]]] = {
    f"Resource-Priority: {text}": (priority,) for text, priority in _KNOWN.items()
}


def priorities_of(message: Message) -> tuple[Priority, ...]:
    """The values that we understand, the first of each namespace (RFC 4412 3.1)."""
    line = message.line("resource-priority")
    if line is None:
        return ()
    if line in _USUAL_LINES and "resource-priority" not in message.layout.repeated:
        return _USUAL_LINES[line]
    found: dict[str, Priority] = {}
    for item in message.items("resource-priority"):
        priority = _KNOWN.get(item.lower())
        if priority is not None:
            found.setdefault(priority.namespace, priority)
    return tuple(found.values())
