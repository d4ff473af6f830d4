"""The path to one peer, as the layers above know it."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from mypy_extensions import mypyc_attr

from ims_stack.address import bracketed

if TYPE_CHECKING:
    from ims_stack.sip.listener import Listener


class Destination(NamedTuple):
    transport: str
    host: str
    """An IP address."""
    port: int
    name: str = ""
    """For TLS, what the certificate must name, if not the address."""


@mypyc_attr(allow_interpreted_subclasses=True)
class Flow:
    """The path between one listener and one peer: a pair of UDP addresses, or a connection."""

    __slots__ = ("host", "listener", "opened_by_us", "port", "reliable")

    def __init__(self, listener: Listener, host: str, port: int, reliable: bool = False) -> None:
        self.listener = listener
        self.host = host
        self.port = port
        self.reliable = reliable
        self.opened_by_us = False

    def __str__(self) -> str:
        return f"{self.listener.transport}:{bracketed(self.host)}:{self.port}"

    def send(self, data: bytes) -> str | None:
        """Send one message. Returns the cause if that is known at once to have failed."""
        raise NotImplementedError

    def current(self) -> Flow:
        """This flow or, for a connection that has closed, the one that takes its place."""
        return self

    def heard(self, host: str, port: int | None) -> None:
        """A request has come by this flow, with this sent-by in its Via."""

    def hold(self) -> None:
        """Keep the flow open, however idle, until `release`."""

    def release(self) -> None:
        """Take back one `hold`."""

    def watch(self, failed: Callable[[str], None]) -> None:
        """Ask to be told, with the cause, if the flow fails later."""

    def unwatch(self, failed: Callable[[str], None]) -> None:
        """Take back a `watch`."""


Receiver = Callable[[bytes, Flow], None]
