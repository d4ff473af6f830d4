"""Contexts and their terminations: the resources that they hold, and the events that they watch for."""

from __future__ import annotations

from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import count

from ims_stack.events import Reporter
from ims_stack.h248 import mp
from ims_stack.h248.errors import Code, H248Error
from ims_stack.h248.message import Command, Event, Events
from ims_stack.runtime import Runtime
from ims_stack.timers import Timer
from mrf.mrfp import descriptors
from mrf.mrfp.admission import Budget, Verdict
from mrf.mrfp.descriptors import Plan
from mrf.mrfp.media import Stream
from mrf.mrfp.settings import MrfpSettings
from mrf.mrfp.sockets import NoPorts, Pair, PortPool

MAX_STREAMS = 8
DEFAULT_HEARTBEAT = 1800
_HIGHEST_ID = 2**32 - 3  # The two above stand for $ and * in the binary encoding.


@dataclass(eq=False, slots=True)
class Context:
    id: int = 0
    """0 until its first termination is added."""
    priority: int = 0
    emergency: bool = False
    terminations: dict[str, Termination] = field(default_factory=dict)
    groups: dict[tuple[int, str], list[Stream]] = field(default_factory=dict)
    """By stream number and kind of media."""


@dataclass(eq=False, slots=True)
class Termination:
    name: str
    context: Context
    added_at: float
    plans: dict[int, Plan] = field(default_factory=dict)
    streams: dict[int, Stream] = field(default_factory=dict)
    events: Events = field(default_factory=Events)
    released: bool = False
    heartbeat: Timer | None = None
    silence: Timer | None = None


def _unused(numbers: Iterator[int], taken: Container[object], name: Callable[[int], object]) -> int:
    return next(each for each in (number % _HIGHEST_ID + 1 for number in numbers) if name(each) not in taken)


class Contexts:
    def __init__(
        self, settings: MrfpSettings, runtime: Runtime, report: Reporter, notify: Callable[[Termination, Event], None]
    ) -> None:
        self.by_id: dict[int, Context] = {}
        self.terminations: dict[str, Termination] = {}
        self.pool = PortPool(runtime.reactor, settings.ports)
        self.budget = Budget(settings.capacity, settings.reserved)
        # Terminations with many streams must not drain the pool under the reserve, so it has the same share there.
        pairs = len(settings.ports.pairs)
        self._pair_budget = Budget(pairs, pairs * settings.reserved // settings.capacity)
        self._settings = settings
        self._timers = runtime.timers
        self._report = report
        self._notify = notify
        self._context_ids, self._termination_ids = count(), count()

    @property
    def reduction(self) -> int:
        return max(self.budget.reduction(len(self.terminations)), self._pair_budget.reduction(len(self.pool)))

    def add(self, context: Context, command: Command) -> Termination:
        termination = Termination("", context, self._timers.now())
        plans = self._plan(termination, command)
        if not any(plans.values()):
            raise H248Error(Code.MISSING_DESCRIPTOR, "a new termination needs a stream with a Local descriptor")
        verdict = self._admit(self.budget, len(self.terminations), context, "terminations")
        pairs = self._take_pairs({termination: plans})[termination]
        if not context.id:
            context.id = _unused(self._context_ids, self.by_id, int)
            self.by_id[context.id] = context
        termination.name = name = f"rtp/{_unused(self._termination_ids, self.terminations, 'rtp/{}'.format)}"
        self.terminations[name] = context.terminations[name] = termination
        self._apply(termination, plans, pairs, command.events)
        reserve = verdict is Verdict.FROM_RESERVE
        self._report(
            "reserve-used" if reserve else "termination-added",
            f"Added {name} to context {context.id} at priority {context.priority}"
            f"{', from the reserve' if reserve else ''}: {len(self.terminations)} of {self.budget.capacity} in use",
            context=context.id,
            termination=name,
            priority=context.priority,
        )
        return termination

    def modify(self, terminations: list[Termination], command: Command) -> None:
        """Change them all, or none."""
        plans = {each: self._plan(each, command) for each in terminations}
        pairs = self._take_pairs(plans)
        for each in terminations:
            self._apply(each, plans[each], pairs[each], command.events)

    def subtract(self, termination: Termination, why: str) -> None:
        for timer in filter(None, (termination.heartbeat, termination.silence)):
            timer.cancel()
        for number in list(termination.streams):
            self._close(termination, number)
        name, context = termination.name, termination.context
        del self.terminations[name], context.terminations[name]
        if not context.terminations:
            del self.by_id[context.id]
        text = f"Freed {name} of context {context.id}: {why}"
        self._report("termination-freed", text, context=context.id, termination=name)

    def clear(self, why: str) -> None:
        for termination in list(self.terminations.values()):
            self.subtract(termination, why)

    def holds(self, termination: Termination) -> bool:
        return self.terminations.get(termination.name) is termination

    def restart_heartbeat(self, termination: Termination) -> None:
        """Timer X runs from the last message about the termination (H.248.36)."""
        if termination.heartbeat:
            termination.heartbeat.cancel()
        asked = termination.events.named(mp.HEARTBEAT)
        if asked and (seconds := int(asked.parameters.get(mp.TIMER_X, DEFAULT_HEARTBEAT))):
            termination.heartbeat = self._timers.after(seconds, lambda: self._notify(termination, Event(mp.HEARTBEAT)))

    def _plan(self, termination: Termination, command: Command) -> dict[int, Plan | None]:
        settings = self._settings
        plans: dict[int, Plan | None] = dict(termination.plans)
        if command.media:
            for name in command.media.state:
                raise descriptors.unknown(name, Code.UNKNOWN_PROPERTY, settings)
            for asked in command.media.streams:
                stream = termination.streams.get(asked.id)
                port = stream.pair[0].place[1] if stream else None
                plans[asked.id] = descriptors.plan(asked, termination.plans.get(asked.id), port, settings)
        live = [plan for plan in plans.values() if plan]
        if len(live) > MAX_STREAMS:
            raise H248Error(Code.BAD_VALUE, f"a termination has at most {MAX_STREAMS} streams")
        if command.events:
            descriptors.check_events(command.events, settings, root=False)
            names = settings.ecn_names
            enabled = any(plan.control.properties.get(names.enable, "").upper() == mp.ON for plan in live)
            if not enabled and any(event.name == names.failure for event in command.events.events):
                raise H248Error(Code.CANNOT_DETECT_EVENT, f"{names.failure} needs {names.enable} = ON")
        return plans

    def _admit(self, budget: Budget, used: int, context: Context, what: str) -> Verdict:
        verdict = budget.admit(used, context.emergency or context.priority >= self._settings.reserve_priority)
        if not verdict.granted:
            text = f"{used} of {budget.capacity} {what} are in use, and {verdict.value}"
            raise H248Error(Code.INSUFFICIENT_RESOURCES, text)
        return verdict

    def _take_pairs(self, plans: dict[Termination, dict[int, Plan | None]]) -> dict[Termination, dict[int, Pair]]:
        """The last step that can fail: it takes every pair or none."""
        pairs: dict[Termination, dict[int, Pair]] = {each: {} for each in plans}
        try:
            for termination, streams in plans.items():
                for number, plan in streams.items():
                    if plan and number not in termination.streams:
                        self._admit(self._pair_budget, len(self.pool), termination.context, "pairs of ports")
                        pairs[termination][number] = self.pool.take(plan.host)
        except (H248Error, NoPorts) as error:
            for taken in pairs.values():
                for pair in taken.values():
                    self.pool.give_back(pair)
            raise H248Error(Code.INSUFFICIENT_RESOURCES, str(error)) from None
        return pairs

    def _apply(
        self, termination: Termination, plans: dict[int, Plan | None], pairs: dict[int, Pair], events: Events | None
    ) -> None:
        for number, plan in plans.items():
            if plan is None:
                if number in termination.streams:
                    self._close(termination, number)
                continue
            if number in pairs:
                failed, ecn_failed = partial(self._release, termination), partial(self._ecn_failed, termination, number)
                stream = Stream(pairs[number], self.pool.held, self._timers.now, failed, ecn_failed)
                stream.group = termination.context.groups.setdefault((number, plan.local.kind), [])
                stream.group.append(stream)
                termination.streams[number] = stream
            termination.plans[number] = plan
            termination.streams[number].configure(plan.flow)
        if events is not None:
            termination.events = events
        termination.released = False
        self.restart_heartbeat(termination)
        if self._settings.media_timeout:
            self._watch_silence(termination, self._settings.media_timeout)

    def _close(self, termination: Termination, number: int) -> None:
        stream, plan = termination.streams.pop(number), termination.plans.pop(number)
        stream.group.remove(stream)
        if not stream.group:
            del termination.context.groups[number, plan.local.kind]
        self.pool.give_back(stream.pair)

    def _watch_silence(self, termination: Termination, limit: float) -> None:
        if termination.silence:
            termination.silence.cancel()
        streams = termination.streams.values()
        if not any(stream.flow.peer and stream.flow.receives for stream in streams):
            return  # On hold, or not yet configured.
        left = max(stream.heard_at for stream in streams) + limit - self._timers.now()
        if left > 0:
            termination.silence = self._timers.after(left, lambda: self._watch_silence(termination, limit))
        else:
            # Not at once: the reply to a Modify that leads here must leave before the Notify.
            why = f"no media for {limit:g} s"
            termination.silence = self._timers.after(0, lambda: self._release(termination, why))

    def _release(self, termination: Termination, why: str) -> None:
        if termination.released:
            return
        termination.released = True
        text = f"The bearer of {termination.name} is gone: {why}"
        self._report("bearer-released", text, level="warning", termination=termination.name)
        if termination.events.named(mp.RELEASED):
            self._notify(termination, Event(mp.RELEASED, {mp.GENERAL_CAUSE: "FT", mp.FAILURE_CAUSE: why}))

    def _ecn_failed(self, termination: Termination, number: int, worked: bool) -> None:
        text = f"RTP arrives at {termination.name} without ECN marks"
        self._report("ecn-failed", text, level="warning", termination=termination.name)
        name = self._settings.ecn_names.failure
        if termination.events.named(name):
            self._notify(termination, Event(name, {"type": "USE" if worked else "INIT"}, number))
