"""The nodes of a ladder, from left to right."""

from __future__ import annotations

from typing import NamedTuple


class Lane(NamedTuple):
    node: str
    heading: tuple[str, str]
    room: int
    """Its share of the width, for the gap on its right."""


LANES = (
    Lane("ue", ("", "UE"), 4),
    Lane("pcscf", ("", "P-CSCF"), 4),
    Lane("scscf", ("", "S-CSCF"), 4),
    Lane("as", ("", "AS"), 2),
    Lane("group-server", ("group", "server"), 2),
    Lane("policy", ("policy", "core"), 3),
    Lane("gateway", ("", "gateway"), 0),
)
# N7's labels are longer than those of Gx.
FIVE_G_LANES = (*LANES[:-2], Lane("policy", ("", "PCF"), 4), Lane("gateway", ("", "SMF"), 0))
MEDIA_LANES = (
    *(lane._replace(room=7) for lane in LANES[:3]),
    Lane("mrfc", ("", "MRFC"), 11),
    Lane("mrfp1", ("", "MRFP 1"), 4),
    Lane("mrfp2", ("", "MRFP 2"), 0),
)
FIVE_G_NAMES = {lane.node: lane.heading[1] for lane in FIVE_G_LANES[-2:]}
