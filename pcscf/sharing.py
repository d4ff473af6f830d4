"""Whether a dialog shares priority, as the core's messages decide it."""

from __future__ import annotations

import sys
from typing import Final

from ims_stack.sip.message import Message
from ims_stack.sip.sharing import Signal, carries_feature_caps


class Sharing:
    """Never changed in place."""

    __slots__ = ("header", "indicated", "reason")

    def __init__(self, indicated: bool | None, header: bool | None, reason: str) -> None:
        self.indicated = indicated
        """Whether the last message that could carry the indicator did so; None before the first."""
        self.header = header
        self.reason = reason

    @property
    def on(self) -> bool:
        return bool(self.indicated) if self.header is None else self.header

    def after(self, message: Message, signal: Signal) -> Sharing:
        """The state after a message from the core. It is this very object if nothing has changed."""
        indicated = signal.indicator if carries_feature_caps(message) else self.indicated
        if signal.header is not None and signal.header != self.header:
            value = "allowed" if signal.header else "not-allowed"
            return Sharing(indicated, signal.header, f"the {message.label} carried Priority-Share: {value}")
        if indicated == self.indicated:
            return self
        if self.header is not None:
            reason = self.reason
        elif indicated:
            reason = f"the {message.label} carried the indicator"
        elif self.indicated:
            reason = f"withdrawn by the {message.label}, which lacks the indicator"
        else:
            reason = f"the {message.label} carried no indicator"
        return Sharing(indicated, self.header, sys.intern(reason))  # Nearly all calls have one of a few.

    def undone(self, before: Sharing, method: str) -> Sharing:
        """The state after a target refresh has failed. A Priority-Share header holds all the same."""
        if self.indicated == before.indicated:
            return self
        reason = f"the {method} that changed it failed" if self.header is None else self.reason
        return Sharing(before.indicated, self.header, reason)


UNDECIDED: Final = Sharing(None, None, "the core has sent no decision")
