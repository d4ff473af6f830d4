"""The life of one policy session, whichever protocol carries it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from enum import Enum, auto
from typing import Any, Final

from ims_stack.events import Level
from ims_stack.service import FlowUsage, ServiceInfo
from ims_stack.timers import Timer
from pcscf.packing import KeptService, unpacked
from pcscf.policy import Refusal, SessionOwner
from pcscf.session_table import RETRY_SECONDS, SessionTable

MAX_RETRY_SECONDS: Final = 60.0
"""The pause between refreshes that get no answer doubles up to this."""
MIN_REFRESH_SECONDS: Final = 1.0
MOVE_SECONDS: Final = 2.0
"""The wait before an inherited session is replaced. A call that was taken over for its BYE is gone by then."""


Done = Callable[[Refusal | None], None]


def listed(numbers: frozenset[int]) -> str:
    return ", ".join(map(str, sorted(numbers)))


class Presence(Enum):
    """Whether the policy core has the session."""

    ABSENT = auto()
    UNKNOWN = auto()
    PRESENT = auto()


class Session:  # Not an ABC: compiled subclasses would share one cache of `isinstance` results.
    """One session, with at most one request in flight. A protocol adds the two `send` methods."""

    def __init__(self, table: SessionTable[Any], session_id: str, owner: SessionOwner | None) -> None:
        self.id = session_id
        self.owner = owner
        """None once the session is closed."""
        self.supports_sharing: bool | None = None
        self.supports_preemption = True
        self.presence = Presence.ABSENT
        self.busy = False
        self.service: KeptService = None
        """The last that was accepted."""
        self.asked: KeptService = None
        """The last that was sent."""
        self.renew_after: float | None = None
        """Seconds from an acceptance to the refresh that the policy core wants. The protocol sets it."""
        self.misses = 0
        """Refreshes in a row that have failed."""
        self.inherited: bool = False
        """Its notices go to another node, or to an address that we have lost. So a refresh makes a new one."""
        self._abandoned: bool = False
        self._table = table
        self._done: Done | None = None
        self._overtaken = self._refreshing = self._overdue = False
        self._next: ServiceInfo | None = None
        """The caller's, while it waits behind a refresh."""
        self._timer: Timer | None = None
        self._losses: dict[int, Timer] | None = None

    def send_service(self, service: ServiceInfo) -> None:
        """Describe the call to the policy core, bring `presence` up to date, and call `authorised`."""
        raise NotImplementedError

    def send_release(self) -> None:
        """Ask the policy core to end the session, and call `released`."""
        raise NotImplementedError

    def may_pass(self, refusal: Refusal) -> bool:
        """Whether a refresh that failed like this is worth repeating."""
        return not refusal.answered

    def within_features(self, service: ServiceInfo, control_name: str) -> ServiceInfo:
        """The service less what the policy core lacks. `control_name` is the protocol's for pre-emption control."""
        if self.supports_sharing is False:
            components = (item._replace(sharing=None, capable=None, vulnerable=None) for item in service.components)
            service = service._replace(components=tuple(components))
        if not self.supports_preemption and service.preemption_control is not None:
            text = f"The policy core lacks the MCPTT-Preemption feature: {control_name} is left out of updates"
            self._table.tell_once("features", "preemption", text)
            service = service._replace(preemption_control=None)
        return service

    def note_features(self, *, sharing: bool, preemption: bool) -> None:
        self.supports_sharing, self.supports_preemption = sharing, preemption
        if not sharing:
            text = "The policy core lacks the PrioritySharing feature: calls go on, but will not share a bearer"
            self._table.tell_once("features", "sharing", text)

    def tell_notice(self, action: int | str, text: str, level: Level = "info") -> None:
        if self.owner is not None:
            text, call_id = f"The policy core reports {text}", self.owner.call_id
            self._table.report("bearer-notice", text, level=level, call_id=call_id, session=self.id, action=action)

    def authorise(self, service: ServiceInfo, done: Done) -> None:
        if self.owner is None:
            return
        if self._done is not None:
            raise RuntimeError(f"policy session {self.id} is still waiting for an answer")
        self._done = done
        if self.busy:
            self._next = service
        else:
            self._table.add(self)
            self._send(service)

    def keep_as(self, service: ServiceInfo, small: KeptService) -> None:
        if self.service is service:
            self.service = small
        if self.asked is service:
            self.asked = small

    def refresh(self) -> None:
        """Have the last accepted service authorised again. A request in flight does as well, if it succeeds."""
        service = unpacked(self.service)
        if self.owner is None or service is None or self._table.stopped:
            return
        self._overdue = True
        if not self.busy:
            self._refreshing = self.busy = True
            self.asked = self.service
            self.send_service(service)

    def refresh_in(self, seconds: float | None) -> None:
        if self._timer is not None:
            self._timer.cancel()
        wanted = self.owner is not None and not self._table.stopped
        self._timer = self._table.timers.after(seconds, self.refresh) if wanted and seconds is not None else None

    def components_of(self, named: Sequence[tuple[int, tuple[int, ...]]]) -> frozenset[int]:
        """The media that a report on these components and flows is about. Media goes on without its RTCP."""
        services = (unpacked(self.service), unpacked(self.asked))
        known = {each.number: each for service in services if service for each in service.components}
        if not named:
            return frozenset(known)

        def only_rtcp(number: int, flows: tuple[int, ...]) -> bool:
            rtcp = {flow.number for flow in known[number].flows if flow.usage is FlowUsage.RTCP}
            # Floor control may be marked as RTCP, yet it is the whole of its media line.
            return bool(flows) and rtcp.issuperset(flows) and len(rtcp) < len(known[number].flows)

        return frozenset(number for number, flows in named if number in known and not only_rtcp(number, flows))

    def bearers_lost(self, components: frozenset[int], wait: float) -> None:
        """Tell the owner of those that have not recovered in `wait` seconds. A repeated loss gains no time."""
        losses = self._losses = self._losses or {}

        def expire() -> None:
            gone = frozenset(number for number in components if losses.get(number) is timer)
            self.bearers_settled(gone)
            if self.owner is not None:
                self.owner.media_lost(gone, f"the bearer was lost, and did not recover within {wait:g} s")

        if fresh := components.difference(losses):
            timer = self._table.timers.after(wait, expire)
            losses.update(dict.fromkeys(fresh, timer))

    def bearers_settled(self, components: Iterable[int]) -> None:
        """These have recovered, or are gone for good."""
        losses = self._losses or {}
        for number in components:
            timer = losses.pop(number, None)
            if timer is not None and timer not in losses.values():
                timer.cancel()

    def cancel_timers(self) -> None:
        self.refresh_in(None)
        self.bearers_settled(list(self._losses or ()))

    def close(self) -> None:
        if self.owner is not None:
            self.owner = self._done = self._next = None
            self.cancel_timers()
            self.release()

    def resume(self, service: ServiceInfo | None) -> None:
        """Go on from what a store has kept, which does not say when the last refresh was."""
        self.service = self.asked = service
        self._table.add(self)
        if self.inherited or self.presence is not Presence.PRESENT or self.renew_after or self._table.period:
            self.refresh_in(MOVE_SECONDS + self._table.next_turn())

    def abandon(self) -> None:
        """Close it here, and leave it standing at the policy core for another node."""
        self._abandoned = True
        self.close()

    def authorised(self, refusal: Refusal | None) -> None:
        refreshed, self._refreshing, self.busy = self._refreshing, False, False
        if self.owner is None:
            self.release()
            return
        if self._table.on_change is not None:
            self._table.on_change(self.owner)
        if refusal is None:
            self.service, self.misses, self._overdue = self.asked, 0, False
            self._plan_refresh()
        elif refreshed:
            self._refresh_failed(self.owner, refusal)
        elif self.service is not None and (self._overdue or self.presence is not Presence.PRESENT):
            # The call stays as it was, and so must its authorisation.
            self.refresh_in(MIN_REFRESH_SECONDS)
        if not refreshed:
            done, self._done = self._done, None
            assert done is not None
            done(refusal)
        elif self._next is not None:
            service, self._next = self._next, None
            self._send(service)

    def _send(self, service: ServiceInfo) -> None:
        self.busy, self.asked = True, service
        self.send_service(service)

    def _plan_refresh(self) -> None:
        times = [seconds for seconds in (self.renew_after, self._table.period) if seconds is not None]
        if self.inherited:
            times.append(MOVE_SECONDS + self._table.next_turn())
        self.refresh_in(max(MIN_REFRESH_SECONDS, min(times)) if times else None)

    def _refresh_failed(self, owner: SessionOwner, refusal: Refusal) -> None:
        again = self.inherited or self.may_pass(refusal)
        if not (again and self.misses):
            what = f"is put off: {refusal}. Trying again" if again else f"is refused: {refusal}"
            text = f"The call's re-authorisation {what}"
            self._table.report(
                "refresh-failed", text, level="warning", call_id=owner.call_id, session=self.id, code=refusal.code
            )
        if again:
            self.refresh_in(min(RETRY_SECONDS * 2 ** min(self.misses, 8), MAX_RETRY_SECONDS))
            self.misses += 1
        else:
            self.refresh_in(None)
            owner.renewal_refused(refusal)

    def release(self) -> None:
        if self._abandoned or (self.presence is Presence.ABSENT and not self.busy):
            self._table.remove(self)
            return
        self._table.closing(self)
        if not self.busy:
            self.busy = True
            self._overtaken = False
            self.send_release()

    def released(self, *, delivered: bool) -> None:
        self.busy = False
        if not delivered:
            self._table.keep(self)
        elif self._overtaken:
            self.release()
        else:
            self._table.remove(self)

    def accepted_late(self) -> None:
        """A request that we gave up on has succeeded, perhaps after the policy core dealt with our release."""
        self.presence = Presence.PRESENT
        self._overtaken = True
        if self.owner is None:
            self._table.add(self)
            self.release()
        elif self.service is None:
            self.service = self.asked
            self._plan_refresh()
