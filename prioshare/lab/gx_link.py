"""The gateway as a PCEF on Gx, and if need be a BBERF on Gxx."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from functools import partial

from twisted.internet.defer import Deferred

from ims_stack.address import Address
from ims_stack.diameter import base, gx, results
from ims_stack.diameter.avp import Avps, DiameterError
from ims_stack.diameter.client import DiameterClient
from ims_stack.diameter.exchange import Answer, Request
from ims_stack.events import Reporter
from ims_stack.pcc import Decision, Rule, RuleReport, UeRequest
from ims_stack.runtime import Runtime
from ims_stack.terms import EPC
from prioshare.lab.gateway_settings import GatewaySettings
from prioshare.lab.link import Done, Listener, Outcome, Session, Unreadable, triggers_for


class GxLink:
    terms = EPC

    def __init__(
        self, settings: GatewaySettings, policy: Address, runtime: Runtime, report: Reporter, listener: Listener
    ) -> None:
        self._dialects = (gx.GXX, gx.GX) if settings.bberf else (gx.GX,)
        self.stages = len(self._dialects)
        self._listener = listener
        applications = {dialect.application: {base.RE_AUTH: self._take_rar} for dialect in self._dialects}
        self._client = DiameterClient([policy], applications, settings, runtime, report)
        # Each session is then checked, since Origin-State-Id misses a restart within one second.
        self._client.on_peer_up = lambda _peer: listener.connected()
        self._sessions: dict[str, tuple[Session, Iterator[int]]] = {}

    @property
    def ready(self) -> bool:
        return self._client.ready

    def start(self) -> None:
        self._client.start()

    def stop(self) -> Deferred[None]:
        # The DPR follows the CCR-Ts on the same connection, so their answers come first.
        return self._client.stop()

    def tables(self) -> dict[str, int]:
        return self._client.tables()

    def peers(self) -> list[tuple[str, str, bool]]:
        return self._client.links()

    def open(self, session: Session, done: Done) -> None:
        self.forget(session)
        session.id = self._client.new_session_id()
        self._sessions[session.id] = session, itertools.count()
        self._send(session, gx.Ccr(gx.RequestType.INITIAL, 0, features=self._dialects[session.stage].features), done)

    def update(
        self, session: Session, done: Done, reports: tuple[RuleReport, ...] = (), request: UeRequest | None = None
    ) -> None:
        triggers = triggers_for(reports)
        ccr = gx.Ccr(gx.RequestType.UPDATE, 0, reports=reports, triggers=triggers, ue_request=request)
        self._send(session, ccr, done)

    def close(self, session: Session, done: Done) -> None:
        self._send(session, gx.Ccr(gx.RequestType.TERMINATION, 0), done)

    def forget(self, session: Session) -> None:
        self._sessions.pop(session.id, None)

    def _send(self, session: Session, ccr: gx.Ccr, done: Done) -> None:
        dialect = self._dialects[session.stage]

        def answered(cca: Answer) -> None:
            read = partial(_read, cca.avps, dialect) if cca.ok else None
            done(Outcome(cca.code, cca.meaning, read, gx.is_transient(cca)))

        if session.id not in self._sessions:
            done(Outcome(0, "the session has ended", None))
            return
        ccr = ccr._replace(number=next(self._sessions[session.id][1]), attachment=session.attachment)
        avps = gx.write_ccr(ccr, dialect)
        self._client.request(dialect.application, base.CREDIT_CONTROL, session.id, avps, answered)

    def _take_rar(self, request: Request) -> None:
        session, _ = self._sessions.get(request.session_id, (None, None))
        if not (session and session.is_open) or (
            (dialect := self._dialects[session.stage]).application != request.message.application
        ):
            raise DiameterError(results.UNKNOWN_SESSION, "there is no such session")

        def answer(reports: list[RuleReport]) -> None:
            request.answer(dialect.rule_event if reports else results.SUCCESS, gx.write_reports(reports, dialect))

        # A DiameterError passes as it is, since it knows the answer that it deserves.
        self._listener.decided(session, lambda installed: gx.read_decision(request.avps, installed, dialect), answer)


def _read(
    avps: Avps, dialect: gx.Dialect, installed: Callable[[str], Rule | None]
) -> tuple[Decision, list[RuleReport]]:
    try:
        return gx.read_decision(avps, installed, dialect)
    except DiameterError as error:
        raise Unreadable(str(error)) from None
