"""One N5 application session: which PCF has it, and its move to another."""

from __future__ import annotations

import secrets
from functools import partial
from typing import TYPE_CHECKING, Final

from ims_stack.address import ip_of
from ims_stack.sbi import n5
from ims_stack.sbi.fields import Field
from ims_stack.sbi.n5 import Feature
from ims_stack.sbi.problem import Problem
from ims_stack.service import MediaType, ServiceInfo
from pcscf.n5_link import Pcf, Place, Reply
from pcscf.policy import Refusal, SessionOwner
from pcscf.policy_session import Presence, Session

if TYPE_CHECKING:
    from pcscf.n5 import N5Client

OFFERED_FEATURES: Final = Feature.IMS_SBI | Feature.MCPTT | Feature.PRIORITY_SHARING | Feature.MCPTT_PREEMPTION
REBUILD_TRIES: Final = 3
"""How often a rebuilt session may find no PDU session: a PCF that has just started may not have heard from the SMF."""

_SUBSCRIBED: Final = (n5.ALLOCATION_FAILED, n5.QOS_NOTICE)
_TEMPORARY: Final = (408, 429, 502, 503, 504)


class N5Session(Session):
    """Only the PCF's answer to a create says where the session is, so it is PRESENT exactly when it has a place."""

    def __init__(self, client: N5Client, owner: SessionOwner | None) -> None:
        super().__init__(client.sessions, f"n5-{secrets.token_hex(8)}", owner)
        self._client = client
        self.place: Place | None = None
        self.key = self._offered_key = ""
        """The secrets in the callback URLs of the session in force, and of the create that is out."""
        self._unbound = 0

    def opens_with(self, key: str) -> bool:
        return any(own and secrets.compare_digest(own.encode(), key.encode()) for own in (self.key, self._offered_key))

    def send_service(self, service: ServiceInfo) -> None:
        if self.place is not None and not (self.inherited and self._refreshing):
            body = n5.write_update(self._client.on_the_wire(self.within_features(service, "preemptControlInfo")))
            self.place.pcf.request("PATCH", self.place.path, body, partial(self._take_update, service, self.place))
        elif not ip_of(service.ue_address or ""):
            self.authorised(Refusal(400, f"the UE address {service.ue_address!r} is not an IP address", False))
        else:
            self._create(service, self._client.choose(()) or self._client.pcfs[0], ())

    def send_release(self) -> None:
        assert self.place is not None
        self.place.pcf.request("POST", f"{self.place.path}/delete", None, self._take_delete)

    def may_pass(self, refusal: Refusal) -> bool:
        if self.place is None and (refusal.code == 404 or refusal.meaning.startswith(n5.NO_PDU_SESSION)):
            self._unbound += 1
            return self._unbound <= REBUILD_TRIES
        return not refusal.answered or refusal.code in _TEMPORARY

    def forget_place(self) -> None:
        if self.place is not None:
            self._client.holders.pop(self.place, None)
        self.place, self.presence, self.key = None, Presence.ABSENT, ""

    def _create(self, service: ServiceInfo, pcf: Pcf, tried: tuple[Pcf, ...]) -> None:
        client = self._client
        key = self._offered_key = secrets.token_urlsafe(16)
        uri = client.callbacks.uri(pcf, self.id, key)
        signalling = bool(service.components) and service.components[0].number == 0
        features = OFFERED_FEATURES | Feature.SIGNALLING_FLOW if signalling else OFFERED_FEATURES
        create = n5.Create(client.on_the_wire(service), uri, features, n5.Subscription(_SUBSCRIBED, uri))
        # Should we stop waiting, this stands in the table for the session that the PCF may yet make.
        stray = N5Session(client, None)

        def take(reply: Reply) -> None:
            if reply.pending:
                stray.busy = True
                self._table.add(stray)
                stray.release()
            self._take_create(service, key, (*tried, pcf), reply)

        late = partial(self._take_late, stray, key, pcf)
        pcf.request("POST", pcf.collection, n5.write_create(create), take, late)

    def _take_create(self, service: ServiceInfo, key: str, tried: tuple[Pcf, ...], reply: Reply) -> None:
        client, self._offered_key = self._client, ""
        if reply.problem is None and (place := client.place_of(tried[-1], reply.location)):
            if self._abandoned:  # The other node goes on with the old one.
                self._leave_behind(place)
                self.authorised(None)
                return
            if self.place is not None:
                self._leave_behind(self.place)
            reused = place in client.holders
            self._settle(place, key, reply)
            if self.owner and self.service:
                text = f"The call's N5 session is rebuilt at {place.pcf}"
                self._table.report("session-rebuilt", text, call_id=self.owner.call_id, session=self.id)
            self.authorised(None)
            if reused:  # A request of the id's last holder may have crossed this answer, and hit our session.
                self.refresh_in(0)
            return
        if reply.in_doubt:
            client.doubt(tried[-1])
        away = not reply.answered or reply.status in _TEMPORARY
        if not (away and self._try_another(service, tried)):
            self._refused(service, reply)

    def _take_late(self, stray: N5Session, key: str, pcf: Pcf, reply: Reply) -> None:
        stray.busy = False
        if reply.problem is None and (place := self._client.place_of(pcf, reply.location)):
            text = "The policy core made a session after we had stopped waiting; consider a longer n5 timeout"
            call_id = self.owner.call_id if self.owner else ""
            self._table.report("late-answer", text, level="warning", call_id=call_id, session=self.id)
            if self.owner is not None and self.place is None and not self.busy:
                self._settle(place, key, reply)
                self.accepted_late()
            else:
                stray.occupy(place)
        elif reply.in_doubt:
            self._client.doubt(pcf)
        stray.release()

    def _take_update(self, service: ServiceInfo, place: Place, reply: Reply) -> None:
        if reply.status == 404:
            self.forget_place()
        if self.place is None and self.owner is not None and not self._table.stopped:
            self.send_service(service)
        elif reply.problem is None:
            self.authorised(None)
        # A session stays with a PCF that is busy or late, for as long as the connection to it is sound.
        elif reply.answered or place.pcf.up or not self._try_another(service, (place.pcf,)):
            self._refused(service, reply)

    def _take_delete(self, reply: Reply) -> None:
        away = not reply.answered or reply.status in _TEMPORARY
        if not away:
            if reply.problem is not None and reply.status != 404:
                text = f"The policy core answered a delete with {reply.problem}, and may keep such sessions"
                self._table.tell_once("release-refused", "release", text)
            self.forget_place()
        self.released(delivered=not away)

    def _try_another(self, service: ServiceInfo, tried: tuple[Pcf, ...]) -> bool:
        other = self._client.choose(tried) if self.owner is not None and not self._table.stopped else None
        if other is not None:
            self._create(service, other, tried)
        return other is not None

    def _refused(self, service: ServiceInfo, reply: Reply) -> None:
        problem = reply.problem or Problem(502, "the answer to our create has no Location of an application session")
        if problem.status == 400 and any(each.media_type is MediaType.APPLICATION for each in service.components):
            text = 'A call with floor control got 400. If the PCF is Open5GS, set pcscf.floor_control = "omit"'
            self._table.tell_once("features", "floor", text)
        # The PCF's words go into a reason phrase and a Warning.
        meaning = "".join(each if " " <= each <= "~" else "?" for each in str(problem).partition(" ")[2][:200])
        self.authorised(Refusal(problem.status, meaning, reply.answered))

    def occupy(self, place: Place) -> None:
        self.forget_place()
        earlier = self._client.holders.get(place)
        if earlier is not None:
            # A restarted PCF counts from 1 again, and we must not patch or delete another call's session.
            earlier.forget_place()
            earlier.refresh_in(0)
        self._client.holders[place] = self
        self.place, self.presence = place, Presence.PRESENT

    def _settle(self, place: Place, key: str, reply: Reply) -> None:
        """Note who has made the session, and with which features (TS 29.500 6.6.2)."""
        self.occupy(place)
        self.key, self._unbound = key, 0
        self.inherited = False
        self.supports_sharing, self.supports_preemption = None, True
        tell = partial(self._table.tell_once, "features")
        try:
            features = n5.read_created(Field.parse(reply.body))
        except Problem as problem:
            tell("unreadable", f"The policy core's list of features cannot be read: {problem.detail}")
            return
        if features is None:
            tell("unlisted", "The policy core lists no features: prioSharingInd is still sent, and may be ignored")
            return
        self.note_features(
            sharing=Feature.PRIORITY_SHARING in features, preemption=Feature.MCPTT_PREEMPTION in features
        )

    def _leave_behind(self, place: Place) -> None:
        """Owe a delete to a PCF that has a session that we no longer use."""
        self.forget_place()
        if not self._table.stopped:
            old = N5Session(self._client, None)
            old.occupy(place)
            self._table.add(old)
            old.release()
