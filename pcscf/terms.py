"""The terms of one dialog, and the description of them that the policy core gets."""

from __future__ import annotations

from typing import Final

from ims_stack.service import FlowStatus, MediaComponent, PreemptionControl, ServiceInfo, on_leg, on_terms
from ims_stack.sip.message import Message
from ims_stack.sip.priority import MCPTT_NAMESPACES, Priority, priorities_of
from ims_stack.sip.service_id import asserted_service
from ims_stack.sip.sharing import Signal
from pcscf.media import Components
from pcscf.packing import NO_MEDIA, MediaSet
from pcscf.settings import PcscfSettings, Preemption
from pcscf.sharing import UNDECIDED, Sharing

_CONTROLS: Final = {
    "newest": PreemptionControl.NEWEST,
    "oldest": PreemptionControl.OLDEST,
    "highest-bandwidth": PreemptionControl.HIGHEST_BANDWIDTH,
}
_NO_PREEMPTION: Final = Preemption()
_UNSAID: Final = MediaComponent(0)


class Terms:
    """Never changed in place, so that a failed exchange can go back to what it found."""

    __slots__ = ("application", "media_set", "preliminary", "priorities", "sharing")

    def __init__(
        self,
        sharing: Sharing = UNDECIDED,
        priorities: tuple[Priority, ...] = (),
        application: str | None = None,
        media_set: MediaSet = NO_MEDIA,
        preliminary: bool = False,
    ) -> None:
        self.sharing = sharing
        self.priorities = priorities
        self.application = application
        self.media_set = media_set
        self.preliminary = preliminary
        """The media are what an offer asks for, and have no answer yet."""

    @property
    def media(self) -> Components:
        return self.media_set.components

    def with_media(self, media: Components, *, preliminary: bool = False) -> Terms:
        media_set = self.media_set if media is self.media else MediaSet(media)
        return Terms(self.sharing, self.priorities, self.application, media_set, preliminary)

    def with_sharing(self, sharing: Sharing) -> Terms:
        return Terms(sharing, self.priorities, self.application, self.media_set, self.preliminary)

    def after(self, message: Message, signal: Signal | None, trust_priority: bool) -> Terms:
        """The terms after a message's headers, or this very object. `signal` is None unless it is from the core."""
        sharing, priorities, application = self.sharing, self.priorities, self.application
        if signal is not None:
            sharing = sharing.after(message, signal)
            application = asserted_service(message) or application
        if signal is not None or trust_priority:
            priorities = priorities_of(message) or priorities
        if sharing is self.sharing and priorities == self.priorities and application == self.application:
            return self
        return Terms(sharing, priorities, application, self.media_set, self.preliminary)

    def undone(self, before: Terms, made: Terms, method: str) -> Terms:
        """Take back what a failed exchange `made` of `before`, but not what others have changed since."""
        ours = made.sharing.indicated != before.sharing.indicated and made.sharing.indicated == self.sharing.indicated
        media = before if self.media_set is made.media_set else self
        return Terms(
            self.sharing.undone(before.sharing, method) if ours else self.sharing,
            before.priorities if self.priorities == made.priorities else self.priorities,
            self.application,
            media.media_set,
            media.preliminary,
        )


def describe(terms: Terms, leg: ServiceInfo, sent: ServiceInfo | None, settings: PcscfSettings) -> ServiceInfo:
    """Fill in `leg`, which holds what is fixed for the call.

    The policy core keeps whatever an update leaves out, so what it was last `sent` is taken back by name.
    """
    mcptt = next((each for each in terms.priorities if each.namespace in MCPTT_NAMESPACES), None)
    priority = mps_priority = _mps_priority(terms.priorities, settings)
    if mcptt is not None:
        priority = max(mcptt.value, mps_priority or 0)
    old = sent.components[0] if sent is not None and sent.components else _UNSAID
    if priority is None and sent is not None and sent.priority is not None:
        priority = 0
    own_priority = priority if mps_priority is not None or old.priority is not None else None

    shares = terms.sharing.on and settings.priority_sharing and leg.service_urn is None
    sharing = True if shares else None if old.sharing is None else False
    preemption = _preemption(settings, priority or 0) if shares else None
    if preemption is None and old.capable is not None:
        preemption = _NO_PREEMPTION
    capable, vulnerable = (preemption.capable, preemption.vulnerable) if preemption else (None, None)

    media = list(terms.media)
    if sent is not None:
        numbers = [each.number for each in media]
        for each in sent.components:
            if each.number not in numbers:
                media.append(MediaComponent(each.number, each.media_type, FlowStatus.REMOVED))
    components = tuple([on_terms(each, sharing, own_priority, capable, vulnerable) for each in media])
    mcptt_id, mps_id = mcptt.namespace if mcptt else None, None if mps_priority is None else settings.mps.identifier
    control = _CONTROLS[preemption.control] if preemption and preemption.control else None
    return on_leg(leg, components, terms.application, priority, mcptt_id, mps_id, control, terms.preliminary)


def _mps_priority(priorities: tuple[Priority, ...], settings: PcscfSettings) -> int | None:
    level = None
    for each in priorities:
        if each.namespace == "wps":
            return settings.mps.priorities[each.value]
        if each.namespace == "ets":
            level = settings.mps.priorities[-1]
    return level


def _preemption(settings: PcscfSettings, priority: int) -> Preemption | None:
    fitting = [entry for entry in settings.preemption if entry.from_priority <= priority]
    return max(fitting, key=lambda entry: entry.from_priority) if fitting else None
