"""The gateway as an SMF on N7 (TS 29.512): a client of the PCF, and a server for its notifications."""

from __future__ import annotations

import secrets
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from urllib.parse import urljoin

from twisted.internet.defer import Deferred

from ims_stack.events import Reporter
from ims_stack.pcc import Decision, Rule, RuleReport, UeRequest
from ims_stack.runtime import Runtime, StartupError
from ims_stack.sbi import message, n7
from ims_stack.sbi.client import SbiClient
from ims_stack.sbi.message import Request, Response, Url
from ims_stack.sbi.problem import Problem
from ims_stack.sbi.server import SbiServer
from ims_stack.sip.listener import WILDCARDS
from ims_stack.terms import FIVE_GC
from prioshare.lab.gateway_settings import GatewaySettings
from prioshare.lab.link import Done, Listener, Outcome, Session, Unreadable, triggers_for

CALLBACKS = "/nsmf-callback/v1/sm-policies"
MAX_EARLY = 64
"""Notifications for one session that have overtaken the answer to its create."""
_TRANSIENT = (408, 429, 502, 503, 504)


@dataclass(eq=False, slots=True)
class _Association:
    session: Session
    token: str
    """The unguessable part of its callback URL, which is all that vouches for a notification."""
    resource: str = ""
    """Empty until the PCF has answered the create."""
    early: list[tuple[Request, Callable[[Request], None]]] = field(default_factory=list)


class N7Link:
    terms = FIVE_GC
    stages = 1

    def __init__(
        self, settings: GatewaySettings, pcf: Url, runtime: Runtime, report: Reporter, listener: Listener
    ) -> None:
        self._settings = settings
        self._pcf = pcf
        self._policies = str(pcf).rstrip("/") + n7.POLICIES
        self._listener = listener
        self._client = SbiClient(settings.sbi, runtime, report, "SMF")
        self._server = SbiServer(settings.callback, settings.sbi, runtime, report)
        self._server.route("POST", CALLBACKS + "/{token}/update", partial(self._route, self._take_update))
        self._server.route("POST", CALLBACKS + "/{token}/terminate", partial(self._route, self._take_termination))
        self._by_session: dict[Session, _Association] = {}
        self._by_token: dict[str, _Association] = {}
        self._in_flight = 0
        self._drained: list[Deferred[None]] = []

    @property
    def ready(self) -> bool:
        return self._client.is_up(self._pcf)

    def start(self) -> None:
        if self._settings.bberf:
            raise StartupError("lab.gateway.bberf is set, but a 5G core has no BBERF: the SMF binds the QoS flows")
        if self._settings.callback.host in WILDCARDS:
            raise StartupError(
                f"lab.gateway.callback is {self._settings.callback}: give an address that the PCF can reach"
            )
        self._server.start()
        self._client.start()
        self._client.keep(self._pcf, lambda up: self._listener.connected() if up else None)

    def stop(self) -> Deferred[None]:
        return Deferred.fromCoroutine(self._stop())

    def tables(self) -> dict[str, int]:
        return self._client.tables() | self._server.tables()

    def peers(self) -> list[tuple[str, str, bool]]:
        return [("PCF", str(self._pcf), self.ready)]

    def open(self, session: Session, done: Done) -> None:
        self.forget(session)
        token = session.id = secrets.token_hex(12)
        association = self._by_session[session] = self._by_token[token] = _Association(session, token)

        def created(outcome: message.Outcome) -> None:
            response = outcome.response
            if self._by_session.get(session) is not association:
                if response:
                    self._discard(response)
                done(Outcome(0, "the session has ended", None))
            elif response and response.ok and not self._resource_in(response):
                done(Outcome(response.status, "with no Location that can be used", None))
            else:
                if response and response.ok:
                    association.resource = self._resource_in(response)
                    session.id = association.resource.rpartition("/")[2] or token
                done(_outcome(outcome))
                self._take_early(association)

        body = n7.write_create(n7.Create(session.attachment, f"{self._server.origin}{CALLBACKS}/{token}"))
        self._post(self._policies, body, created, self._discard)

    def update(
        self, session: Session, done: Done, reports: tuple[RuleReport, ...] = (), request: UeRequest | None = None
    ) -> None:
        triggers = triggers_for(reports)
        self._operate(session, "update", n7.write_update(n7.Update(reports, triggers, ue_request=request)), done)

    def close(self, session: Session, done: Done) -> None:
        """One that is still being created is deleted when its answer comes."""
        self._operate(session, "delete", n7.write_delete(), done)

    def forget(self, session: Session) -> None:
        if association := self._by_session.pop(session, None):
            del self._by_token[association.token]
            self._take_early(association)

    def _operate(self, session: Session, operation: str, body: object, done: Done) -> None:
        association = self._by_session.get(session)
        if association and association.resource:
            self._post(f"{association.resource}/{operation}", body, lambda outcome: done(_outcome(outcome)))
        else:
            done(Outcome(0, "the session is not open", None))

    def _post(
        self, url: str, body: object, done: message.Done, late: Callable[[Response], object] | None = None
    ) -> None:
        def answered(outcome: message.Outcome) -> None:
            try:
                done(outcome)
            finally:
                self._in_flight -= 1
                while self._drained and not self._in_flight:
                    self._drained.pop().callback(None)

        self._in_flight += 1
        self._client.request("POST", url, body, answered, late=late)

    def _resource_in(self, response: Response) -> str:
        try:
            location = response.headers["location"]
            # Only its path counts: a PCF may name itself in a way that we cannot reach.
            return f"{self._pcf.origin}{Url.parse(urljoin(self._policies, location)).path}"
        except (KeyError, ValueError):
            return ""

    def _discard(self, response: Response) -> None:
        """Delete an association that nobody waits for any more."""
        if response.ok and (resource := self._resource_in(response)):
            self._post(f"{resource}/delete", n7.write_delete(), lambda _outcome: None)

    async def _stop(self) -> None:
        if self._in_flight and self.ready:
            self._drained.append(Deferred())
            await self._drained[-1]
        await self._client.stop()
        await self._server.stop()

    def _route(self, take: Callable[[Request], None], request: Request) -> None:
        association = self._by_token.get(request.params["token"])
        if association is None:
            raise _unknown()
        if association.session.is_open:
            take(request)
        elif len(association.early) < MAX_EARLY:
            association.early.append((request, take))
        else:
            raise Problem(429, f"{MAX_EARLY} notifications already wait for the answer to the create")

    def _take_early(self, association: _Association) -> None:
        while association.early:
            request, take = association.early.pop(0)
            try:
                if not (association.token in self._by_token and association.session.is_open):
                    raise _unknown()
                take(request)
            except Problem as problem:
                request.respond(problem)

    def _take_update(self, request: Request) -> None:
        def answer(reports: list[RuleReport]) -> None:
            request.respond(Response.of(*n7.write_notification_answer(reports)))

        session = self._by_token[request.params["token"]].session
        # A Problem passes as it is, since it names the field at fault.
        self._listener.decided(session, partial(n7.read_notification, request.json), answer)

    def _take_termination(self, request: Request) -> None:
        cause = n7.read_termination(request.json)
        request.respond(Response.of(204))
        self._listener.released(self._by_token[request.params["token"]].session, cause)


def _unknown() -> Problem:
    return Problem(404, "there is no such PDU session", cause="CONTEXT_NOT_FOUND")


def _outcome(outcome: message.Outcome) -> Outcome:
    response = outcome.response
    if response is None:
        return Outcome(0, outcome.reason, None, transient=True)
    if response.ok:
        return Outcome(response.status, "success", partial(_read, response))
    meaning = str(response.problem).partition(" ")[2]
    return Outcome(response.status, meaning, None, transient=response.status in _TRANSIENT)


def _read(response: Response, installed: Callable[[str], Rule | None]) -> tuple[Decision, list[RuleReport]]:
    try:
        return n7.read_decision(response.json, installed)
    except Problem as problem:
        raise Unreadable(problem.detail) from None
