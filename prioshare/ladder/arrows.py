"""The packets on the bus as arrows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from ims_stack.events import Packet
from ims_stack.sbi import trace
from prioshare.ladder import h248
from prioshare.ladder.diameter import read_diameter
from prioshare.ladder.reading import Reading
from prioshare.ladder.sbi import read_sbi
from prioshare.ladder.sip import read_sip


class Arrow(NamedTuple):
    source: str
    destination: str
    protocol: str
    reading: Reading


def arrows_of(packets: Sequence[Packet], outsider: str = "as") -> list[Arrow]:
    """One arrow per message, without 100 Trying and the housekeeping of Diameter and HTTP/2.

    A peer that is none of this process's nodes is drawn in the lane of `outsider`.
    """
    nodes = {(packet.transport, *packet.local): packet.node for packet in packets}
    readers = {"sip": read_sip, "diameter": read_diameter, trace.MESSAGES: read_sbi, h248.PROTOCOL: h248.read_h248}
    arrows = []
    for packet in packets:
        peer = nodes.get((packet.transport, *packet.remote))
        if packet.protocol in readers and (packet.outgoing or peer is None):
            reading = readers[packet.protocol](packet.data)
            ends = (packet.node, peer or outsider) if packet.outgoing else (outsider, packet.node)
            if reading is not None:
                arrows.append(Arrow(*ends, packet.protocol, reading))
    return arrows
