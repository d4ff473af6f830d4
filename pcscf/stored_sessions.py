"""A policy session to and from its record."""

from __future__ import annotations

from typing import TYPE_CHECKING, cast

from ims_stack.diameter.base import Host
from pcscf.packing import unpacked
from pcscf.policy import PolicyClient, PolicySession, SessionOwner
from pcscf.policy_session import Presence, Session
from pcscf.records import ServiceRecord, SessionRecord
from pcscf.rx import RxClient
from pcscf.rx_session import RxSession

if TYPE_CHECKING:
    from pcscf import n5_session
    from pcscf.n5 import N5Client

    AnySession = RxSession | n5_session.N5Session


def record_of(policy: PolicyClient | None, opened: PolicySession | None) -> SessionRecord | None:
    session = cast("AnySession | None", opened)
    if session is None or (session.presence is Presence.ABSENT and session.service is None):
        return None
    record = SessionRecord(
        interface="rx" if isinstance(session, RxSession) else "n5",
        id=session.id,
        inherited=session.inherited,
        supports_sharing=session.supports_sharing,
        supports_preemption=session.supports_preemption,
        renew_after=session.renew_after,
        service=None if session.service is None else ServiceRecord.model_validate(unpacked(session.service)),
    )
    if isinstance(session, RxSession):
        client = cast(RxClient, policy)
        record.client = client.settings.origin_host
        if session.server is not None:
            record.server, record.realm = session.server.name, session.server.realm
            record.state_id = client.states.get(session.server.name.lower())
    elif session.place is not None:
        record.server, record.path = str(session.place.pcf), session.place.path
        record.client, record.callback_key = session.place.pcf.callback_root, session.key
    return record


def check(policy: PolicyClient | None, record: SessionRecord) -> None:
    """Raises ValueError unless this node can carry the session on."""
    if policy is None or isinstance(policy, RxClient) != (record.interface == "rx"):
        raise ValueError(f"its policy session is on {record.interface.title()}, which this node does not use")
    if record.interface == "n5" and record.server and record.server not in map(str, cast("N5Client", policy).pcfs):
        raise ValueError(f"its policy session is at {record.server!a}, which is not in pcscf.pcf")


def restore(policy: PolicyClient, record: SessionRecord, owner: SessionOwner | None) -> Session:
    """With no owner, the session can only be released."""
    session: AnySession
    if isinstance(policy, RxClient):
        session = RxSession(policy, record.id, owner)
        session.presence, ours = Presence.UNKNOWN, policy.settings.origin_host
        if record.server:
            session.server = Host(record.server, record.realm)
            name = record.server.lower()
            restarted = record.state_id and policy.states.setdefault(name, record.state_id) != record.state_id
            if record.service is not None and not restarted:
                session.presence = Presence.PRESENT
    else:
        from pcscf.n5_link import Place  # only here, so that Rx does not pay for HTTP/2
        from pcscf.n5_session import N5Session

        session = N5Session(cast("N5Client", policy), owner)
        session.id, ours = record.id, ""
        for pcf in cast("N5Client", policy).pcfs:
            if str(pcf) == record.server:
                session.occupy(Place(pcf, record.path))
                session.key, ours = record.callback_key, pcf.callback_root
    session.inherited = session.presence is Presence.PRESENT and (record.inherited or record.client != ours)
    session.supports_sharing, session.supports_preemption = record.supports_sharing, record.supports_preemption
    session.renew_after = record.renew_after
    session.resume(None if record.service is None else record.service.value())
    return session
