"""Which sources are the core. That is a matter of addresses, never of headers."""

from __future__ import annotations

from ims_stack.sip.flow import Destination, Flow
from ims_stack.sip.message import Message
from ims_stack.sip.transport import Transports
from ims_stack.trust import Source, SourceList
from pcscf.settings import PcscfSettings


class Core:
    def __init__(self, settings: PcscfSettings, transports: Transports) -> None:
        self._settings = settings
        self._transports = transports
        self._sources = SourceList(settings.trusted)
        self._next_hops: list[Destination] = []

    def locate(self) -> None:
        """Learn the next hop's addresses."""
        self._transports.check_reach(self._settings.next_hop, "the next hop")
        self._transports.locate(self._settings.next_hop, self._located)

    def includes(self, flow: Flow) -> bool:
        # When both legs of a call cross us and the core does not record-route, one leg sends to the other.
        return self._sources.includes(flow.host, flow.port) or self._transports.is_from_us(flow)

    def is_at(self, host: str, port: int) -> bool:
        return self._sources.includes(host, port)

    def disown_priority(self, message: Message, source: Flow) -> None:
        """What comes straight from our other leg was written by a UE, and no AS has judged its priority."""
        if (
            message.has("resource-priority")
            and not self._settings.trust_ue_priority
            and self._transports.is_from_us(source)
        ):
            message.remove("resource-priority")

    def reached_next_hop(self, flow: Flow) -> None:
        """A request leaves for the next hop by this flow. If that is a new address, DNS has changed."""
        if not self.includes(flow):
            self._located([*self._next_hops, Destination(flow.listener.transport, flow.host, flow.port)])
            self.locate()

    def _located(self, next_hops: list[Destination]) -> None:
        self._next_hops = next_hops or self._next_hops
        self._sources = SourceList(
            [
                *self._settings.trusted,
                *(Source.of_peer(hop.host, hop.port) for hop in self._next_hops),
            ]
        )
