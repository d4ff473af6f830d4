"""What a story plays on: a lab, and a record of what each step put on the wire and left at the gateway."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Mapping
from typing import NamedTuple

from ims_stack.events import Packet
from ims_stack.sip.agent_wait import CallError
from ims_stack.sip.message import Message, Response
from ims_stack.sip.parser import parse
from prioshare.lab.bearers import Bearers
from prioshare.lab.endpoint import LabCall
from prioshare.lab.lab import Lab
from prioshare.lab.ue import Ue
from prioshare.ladder.arrows import Arrow, arrows_of
from prioshare.ladder.reading import printable

_PATIENCE = 3.0


class DemoError(Exception):
    """The story could not be played. The message names the cause."""


class Load(NamedTuple):
    name: str
    contexts: int
    terminations: int
    capacity: int
    reserve_used: int
    reserve: int


class Heard(NamedTuple):
    """The RTP that one caller received."""

    user: str
    priority: str | None
    packets: int
    dscp: int | None


class MediaState(NamedTuple):
    mrfps: list[Load]
    queued_calls: int
    rtp: list[Heard]


class Step(NamedTuple):
    name: str
    title: str
    arrows: list[Arrow]
    ue_address: str
    bearers: Bearers
    calls: Mapping[str, str]
    """The story's name for each call, by Call-ID."""
    notes: list[str]
    """What the story found, in words."""
    media: MediaState | None = None


class Stage:
    """`packets` is filled by a tap on the bus."""

    def __init__(self, lab: Lab, packets: list[Packet], show: Callable[[Step], None], *, sharing: bool) -> None:
        self.lab = lab
        self.sharing = sharing
        self._packets = packets
        self._show = show
        self._calls: dict[LabCall, str] = {}
        self._refusals: dict[str, Message] = {}

    def group(self, name: str) -> str:
        return f"sip:{name}@{self.lab.settings.lab.domain}"

    def follow(self, call: LabCall, name: str) -> None:
        """From now on a step is complete only when this call has a bearer, or has ended and lost it."""
        self._calls[call] = name

    async def attempt(self, name: str, calling: Awaitable[LabCall]) -> None:
        """Follow a call that the network may refuse."""
        try:
            self.follow(await calling, name)
        except CallError as error:
            if error.response is None:
                raise
            self._refusals[name] = error.response

    def goes_on(self, name: str) -> bool:
        return any(label == name and not call.sip.ended for call, label in self._calls.items())

    def refusal(self, name: str) -> str:
        """The message that turned an attempt down: a response, or a BYE where the answer was quicker."""
        byes = (call.bye for call, label in self._calls.items() if label == name)
        message = self._refusals.get(name) or next(byes, None)
        if message is None:
            raise DemoError(f"the call with {name} was to be refused, and was not")
        reason = message.get("reason")
        return printable(message.label + (f" with Reason: {reason}" if reason else ""))

    def expect_message(self, words: str) -> None:
        """Raise DemoError unless an arrow of this step has this label or note."""
        if not any(words in (arrow.reading.label, arrow.reading.note) for arrow in self.arrows()):
            raise DemoError(f"the story needs a message that says {words!r}, and there was none")

    def arrows(self) -> list[Arrow]:
        return arrows_of(self._packets)

    def sent_by(self, node: str, status: int) -> Response:
        """Raises DemoError if the node has sent no such response in this step."""
        for packet in self._packets:
            if (packet.node, packet.outgoing, packet.protocol) == (node, True, "sip"):
                message = parse(packet.data)
                if isinstance(message, Response) and message.status == status:
                    return message
        raise DemoError(f"the story needs a {status} from {node}, and there was none")

    def keep_only(self, node: str) -> None:
        """Leave out of this step all but one node's exchanges about calls."""
        ends = {packet.local for packet in self._packets if packet.node == node}
        self._packets[:] = [packet for packet in self._packets if ends & {packet.local, packet.remote}]

    def forget_registrations(self) -> None:
        self._packets[:] = [
            each for each in self._packets if each.protocol != "sip" or parse(each.data).method != "REGISTER"
        ]

    def forget(self) -> None:
        self._packets.clear()

    async def leave(self, ue: Ue) -> None:
        for call in self._calls:
            await call.hang_up()
        await self.settle(ue)
        await ue.register(0)

    async def step(
        self, name: str, title: str, ue: Ue, check: Callable[[], list[str]] = list, media: MediaState | None = None
    ) -> None:
        """Let the network come to rest, and show what has happened since the last step.

        `check` then says what it finds, or raises DemoError if that is not what the title tells.
        """
        await self.settle(ue)
        notes = check()
        arrows = self.arrows()
        self._packets.clear()
        calls = {call.call_id: label for call, label in self._calls.items()}
        self._show(
            Step(name, title, arrows, ue.address.host, self.lab.gateway.bearers(ue.address.host), calls, notes, media)
        )

    async def settle(self, ue: Ue) -> None:
        if not await self.lab.until(lambda: not self._amiss(ue), _PATIENCE):
            raise DemoError(f"{self._amiss(ue)} after {_PATIENCE:g} s")
        await self.rest()

    async def rest(self) -> None:
        for _ in range(50):
            seen = len(self._packets)
            await self.lab.pause(0.04)
            if len(self._packets) == seen:
                return
        raise DemoError("the network does not come to rest")

    def _amiss(self, ue: Ue) -> str:
        bearers, terms = self.lab.gateway.bearers(ue.address.host), self.lab.terms
        riding = {call_id for bearer in (bearers.default, *bearers.dedicated) for call_id in bearer.call_ids}
        for call, name in self._calls.items():
            if call.sip.ended and call.call_id in riding:
                return f"the call with {name} has ended, but the {terms.gateway} still has its rules"
            if not call.sip.ended and call.call_id not in riding:
                return f"the call with {name} has no {terms.bearer}"
        return ""
