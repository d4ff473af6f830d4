"""Many timers behind one delayed call of the clock."""

from __future__ import annotations

import heapq
import logging
from collections.abc import Callable
from math import ceil
from typing import Final

from twisted.internet.interfaces import IDelayedCall, IReactorTime

log = logging.getLogger(__name__)

# A power of two, so that whole and half seconds fall exactly on a tick.
TICKS_PER_SECOND: Final = 32
_SPARE_SLOTS: Final = 1024


class Timer:
    """A pending call. Cancelling one that has fired or was cancelled does nothing."""

    __slots__ = ("_slot", "_wheel")

    def __init__(self, wheel: Timers, slot: dict[Timer, Callable[[], object]]) -> None:
        self._wheel = wheel
        self._slot = slot

    def cancel(self) -> None:
        if self in self._slot:
            del self._slot[self]
            if not self._slot:
                self._slot.clear()  # Gives back its room, since the slot may stay for hours.
            self._wheel.release()


class Timers:
    """A timer wheel. A timer never fires early, and at most one tick late."""

    def __init__(self, clock: IReactorTime) -> None:
        self.now: Callable[[], float] = clock.seconds
        self._clock = clock
        self._slots: dict[int, dict[Timer, Callable[[], object]]] = {}
        self._ticks: list[int] = []
        self._pending = 0
        self._alarm: IDelayedCall | None = None

    def __len__(self) -> int:
        return self._pending

    def after(self, seconds: float, action: Callable[[], object]) -> Timer:
        tick = ceil((self.now() + seconds) * TICKS_PER_SECOND)
        slot = self._slots.get(tick)
        if slot is None:
            if len(self._slots) > 2 * self._pending + _SPARE_SLOTS:
                self._sweep()
            slot = self._slots[tick] = {}
            heapq.heappush(self._ticks, tick)
            if self._ticks[0] == tick:
                self._set_alarm()
        timer = Timer(self, slot)
        slot[timer] = action
        self._pending += 1
        return timer

    def release(self) -> None:
        """Count one timer out. With none left, the clock is left alone too."""
        self._pending -= 1
        if not self._pending:
            self._slots.clear()
            self._ticks.clear()
            self._set_alarm()

    def _sweep(self) -> None:
        """Forget the slots whose timers were all cancelled, which could otherwise pile up for hours."""
        self._slots = {tick: slot for tick, slot in self._slots.items() if slot}
        self._ticks = sorted(self._slots)

    def _set_alarm(self) -> None:
        if self._alarm is not None:
            self._alarm.cancel()
            self._alarm = None
        if self._ticks:
            tick = self._ticks[0]
            self._alarm = self._clock.callLater(max(0.0, tick / TICKS_PER_SECOND - self.now()), self._ring, tick)

    def _ring(self, tick: int) -> None:
        self._alarm = None
        due = max(tick, self.now() * TICKS_PER_SECOND)
        while self._ticks and self._ticks[0] <= due:
            slot = self._slots.pop(heapq.heappop(self._ticks))
            for timer in list(slot):
                action = slot.pop(timer, None)
                if action is None:
                    continue
                self.release()
                try:
                    action()
                except Exception:
                    log.exception("a timer's action failed")
        self._set_alarm()
