"""N7, Npcf_SMPolicyControl (TS 29.512), on the engine."""

from __future__ import annotations

import json
import secrets
from collections.abc import Callable
from dataclasses import dataclass

from ims_stack.events import Reporter
from ims_stack.pcc import Decision
from ims_stack.sbi import message, n7
from ims_stack.sbi.message import Request, Response, Url
from ims_stack.sbi.problem import Problem
from ims_stack.sbi.server import SbiServer
from ims_stack.sbi.values import merge_patch
from policy_core.callbacks import Callbacks, Client, below, describe, location, read_url
from policy_core.engine import Engine
from policy_core.errors import Cause, Refused, unknown_session
from policy_core.gateways import Update
from policy_core.legs import Leg, Role
from policy_core.provisioning import Outcome, Verdict

_PROBLEMS = {
    Cause.UNKNOWN_SUBSCRIBER: (400, "USER_UNKNOWN", "/supi"),
    Cause.INVALID_ATTACHMENT: (400, "ERROR_INITIAL_PARAMETERS", "/ipv4Address"),
    Cause.UE_REQUEST: (403, "ERROR_TRAFFIC_MAPPING_INFO_REJECTED", "/ueInitResReq"),
    Cause.FULL: (500, "INSUFFICIENT_RESOURCES", ""),
}
_GROWTH = 4
"""A decision takes at most this many times as many bytes in JSON as on Gx."""


@dataclass(eq=False, slots=True)
class _SmfLink:
    client: Client
    url: Url | None
    resource: str
    context: bytes

    @property
    def peer(self) -> str:
        return self.client.name

    def push(self, decision: Decision, done: Callable[[Outcome], None]) -> None:
        if self.url is None:
            done(Outcome(Verdict.APPLIED))
            return
        body = n7.write_notification(self.resource, decision)
        self.client.call("POST", below(self.url, "update"), body, lambda answer: done(_outcome(answer)))


class SmPolicies:
    def __init__(self, engine: Engine, callbacks: Callbacks, report: Reporter) -> None:
        self._engine = engine
        self._gateways = engine.gateways
        self._callbacks = callbacks
        self._report = report

    def serve_on(self, server: SbiServer) -> None:
        server.route("POST", n7.POLICIES, self._create)
        server.route("GET", n7.POLICIES + "/{id}", self._get)
        server.route("POST", n7.POLICIES + "/{id}/update", self._update)
        server.route("POST", n7.POLICIES + "/{id}/delete", self._delete)

    def _create(self, request: Request) -> None:
        attachment, uri = n7.read_create(request.json).attachment, request.json["notificationUri"]

        def attach() -> None:
            session_id, url = secrets.token_hex(16), read_url(uri)
            link = _SmfLink(self._callbacks.client(request, url), url, location(request, session_id), request.body)
            sent = []

            def answer(decision: Decision) -> None:
                sent.append(request.respond(Response.of(201, n7.write_decision(decision), location=link.resource)))

            try:
                self._gateways.attach(Role.PCEF, session_id, attachment, link, answer, "N7")
            except Refused as refusal:
                raise _problem(refusal) from None
            if leg := self._gateways.get(Role.PCEF, session_id):
                leg.gateway.push_bytes = self._engine.settings.http.max_body // _GROWTH
                leg.on_end = lambda: self._terminate(session_id, link)
                if not all(sent):
                    self._gateways.end(leg, "its SMF did not wait for the answer", known=True)

        self._callbacks.check(request, [uri], attach)

    def _get(self, request: Request) -> Response:
        leg, link = self._find(request)
        addresses = {"ipv4Address": leg.attachment.ipv4, "ipv6AddressPrefix": leg.attachment.ipv6_prefix}
        context = merge_patch(json.loads(link.context), addresses)
        return Response.of(200, {"context": context, "policy": n7.write_decision(leg.standing())})

    def _update(self, request: Request) -> None:
        leg, said = self._find(request)[0], n7.read_update(request.json)
        update = Update(said.reports, said.triggers, said.attachment, said.ue_request is not None, said.released)

        def answer(decision: Decision) -> None:
            request.respond(Response.of(200, n7.write_decision(decision)))

        try:
            self._gateways.update(Role.PCEF, leg.id, update, answer)
        except Refused as refusal:
            raise _problem(refusal) from None

    def _delete(self, request: Request) -> Response:
        self._gateways.detach(Role.PCEF, self._find(request)[0].id)
        return Response.of(204)

    def _find(self, request: Request) -> tuple[Leg, _SmfLink]:
        session_id = request.params["id"]
        leg = self._gateways.get(Role.PCEF, session_id)
        if leg is None or not isinstance(leg.link, _SmfLink):
            refusal = unknown_session(self._report, "N7", session_id[:80])
            raise Problem(404, str(refusal), cause="POLICY_ASSOCIATION_NOT_FOUND")
        leg.link.client.heard()
        return leg, leg.link

    def _terminate(self, session_id: str, link: _SmfLink) -> None:
        def done(outcome: message.Outcome) -> None:
            if not (outcome.response and (outcome.response.ok or outcome.response.status == 404)):
                text = f"The SMF did not take our request to end its session: {describe(outcome)}"
                self._report("notice-failed", text, level="warning", session=session_id)

        if link.url:
            link.client.call("POST", below(link.url, "terminate"), n7.write_termination(link.resource), done)


def _problem(refusal: Refused) -> Problem:
    status, cause, param = _PROBLEMS[refusal.cause]
    return Problem(status, str(refusal), cause=cause, param=param)


def _outcome(answer: message.Outcome) -> Outcome:
    response, detail = answer.response, describe(answer)
    if response is None or response.status >= 500 or response.status in (408, 429):
        return Outcome(Verdict.UNANSWERED, detail=detail)
    if response.status == 404:
        return Outcome(Verdict.SESSION_GONE, detail=detail)
    try:
        reports = n7.read_notification_answer(response.status, response.json)
    except Problem as problem:
        if response.ok:
            return Outcome(Verdict.UNANSWERED, detail=f"its answer cannot be read: {problem.detail}")
        reports = ()
    if response.ok or any(report.failed for report in reports):
        return Outcome(Verdict.APPLIED, reports, detail)
    return Outcome(Verdict.REFUSED, detail=detail)
