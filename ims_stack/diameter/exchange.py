"""A request as its handler sees it, and an answer as its sender does."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Final

from ims_stack.diameter import base, results
from ims_stack.diameter.avp import Avps, DiameterError, avp_at
from ims_stack.diameter.base import Host
from ims_stack.diameter.message import ERROR, HEADER_SIZE, PROXIABLE, Message, encode

if TYPE_CHECKING:
    from ims_stack.diameter.peer import Peer

NO_AVPS: Final = Avps(b"")

# What the grammar of an answer takes from its request, also when it is an error.
_ECHOED: Final = {
    base.AA: (base.AUTH_APPLICATION_ID,),
    base.CREDIT_CONTROL: (base.AUTH_APPLICATION_ID, base.CC_REQUEST_TYPE, base.CC_REQUEST_NUMBER),
}


class Answer:
    """What became of a request. Where no answer came, the code and the reason are our own."""

    __slots__ = ("answered", "avps", "code", "origin", "reason")

    def __init__(
        self, code: int, reason: str = "", avps: Avps = NO_AVPS, origin: Host | None = None, answered: bool = False
    ) -> None:
        self.code = code
        self.reason = reason
        """The peer's Error-Message, or why there is no answer."""
        self.avps = avps
        self.origin = origin
        """Who answered, or else who was asked. None if the request never left."""
        self.answered = answered
        """Whether an answer came that could be read. If not, a request that left may have taken effect."""

    @property
    def ok(self) -> bool:
        return 2000 <= self.code < 3000

    @property
    def undelivered(self) -> bool:
        """Whether another way, or another server, might do better."""
        return self.code in (results.UNABLE_TO_DELIVER, results.REALM_NOT_SERVED, results.TOO_BUSY)

    @property
    def meaning(self) -> str:
        words = results.meaning(self.code)
        return f"{words} ({self.reason})" if self.reason and self.reason != words else words


def read_answer(message: Message, asked: Host) -> Answer:
    try:
        avps = message.avps
        # The reason ends up in logs and SIP headers: keep it to one short line.
        reason = avps.text(base.ERROR_MESSAGE) or ""
        if reason:
            reason = "".join(letter if letter.isprintable() else " " for letter in reason[:200])
        name, realm = avps.text(base.ORIGIN_HOST), avps.text(base.ORIGIN_REALM)
        # Each session keeps its server's name, so let them share one.
        as_asked = name is None or realm is None or (name and realm and name == asked.name and realm == asked.realm)
        return Answer(base.read_result(avps), reason, avps, asked if as_asked else base.read_origin(avps), True)
    except DiameterError as error:
        return Answer(error.code, f"the answer cannot be read: {error}", origin=asked)


class Request:
    """A request to be answered once, now or later. Further answers, and those to a peer that has gone, are dropped."""

    __slots__ = ("answered", "avps", "message", "origin", "peer", "session_id")

    def __init__(self, message: Message, peer: Peer) -> None:
        self.message = message
        self.peer = peer
        self.avps = NO_AVPS
        self.session_id = ""
        self.origin = peer.host
        """Who made the request, which may be a node behind the peer."""
        self.answered = False

    def read(self) -> None:
        """Index the AVPs. If that raises, the Session-Id that leads them is kept for the refusal."""
        try:
            self.avps = self.message.avps
        except DiameterError:
            if len(self.message.data) > HEADER_SIZE:
                key, value, _ = avp_at(self.message.data, HEADER_SIZE)
                if key == base.SESSION_ID.key:
                    self.avps = Avps(base.SESSION_ID.octets(value))
            raise

    def answer(self, code: int = results.SUCCESS, avps: bytes = b"") -> None:
        """Session-Id, origin, result, Proxy-Info, and an AAA's or CCA's application and CC-Request AVPs are added."""
        if self.answered:
            return
        message, asked = self.message, self.avps
        pieces = (
            asked.copy(base.SESSION_ID),
            *map(asked.copy, _ECHOED.get(message.command, ())),
            self.peer.node.origin,
            base.write_result(code),
            avps,
            asked.copy(base.PROXY_INFO),
        )
        flags = message.flags & PROXIABLE | (ERROR if 3000 <= code < 4000 else 0)
        header = (message.command, message.application, message.hop_by_hop, message.end_to_end)
        try:
            data = encode(flags, *header, b"".join(pieces))
        except DiameterError as error:
            result = base.write_result(results.UNABLE_TO_COMPLY) + base.ERROR_MESSAGE.text(f"the answer: {error}")
            session = base.SESSION_ID.text(self.session_id[:1024] or None)
            data = encode(flags & ~ERROR, *header, session + self.peer.node.origin + result)
        self.answered = True
        self.peer.write(data)

    def refuse(self, error: DiameterError, avps: bytes = b"") -> None:
        failed = base.FAILED_AVP.octets(error.failed) if error.failed else b""
        self.answer(error.code, avps + base.ERROR_MESSAGE.text(str(error)) + failed)


Done = Callable[[Answer], None]
Handler = Callable[[Request], None]
"""It answers, or keeps the request to answer later, or raises DiameterError to refuse it."""
Applications = Mapping[int, Mapping[int, Handler]]
"""Handlers by application and command."""
