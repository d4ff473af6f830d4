"""What people call the same things on a 4G and a 5G core."""

from __future__ import annotations

from typing import NamedTuple


class Terms(NamedTuple):
    bearer: str
    qci: str
    apn: str
    gateway: str
    policy: str
    session: str

    def title(self, *, default: bool = False) -> str:
        """A bearer, at the start of a sentence."""
        return f"Default {self.bearer}" if default else self.bearer[0].upper() + self.bearer[1:]


EPC = Terms("bearer", "QCI", "APN", "gateway", "policy core", "Gx session")
FIVE_GC = Terms("QoS flow", "5QI", "DNN", "SMF", "PCF", "PDU session")
