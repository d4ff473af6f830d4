"""N5, Npcf_PolicyAuthorization (TS 29.514), on the engine."""

from __future__ import annotations

import json
import secrets
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from ims_stack.events import Reporter
from ims_stack.sbi import n5
from ims_stack.sbi.fields import Field
from ims_stack.sbi.message import Outcome, Request, Response, Url, encode
from ims_stack.sbi.problem import Problem
from ims_stack.sbi.server import SbiServer
from ims_stack.sbi.values import Json, merge_patch
from ims_stack.service import Feature, ServiceInfo
from policy_core.af import Media, Notice
from policy_core.callbacks import Callbacks, Client, below, describe, location, read_url
from policy_core.engine import Engine
from policy_core.errors import Cause, Refused, unknown_session

_FEATURES = {
    n5.Feature.IMS_SBI: Feature.REL10,
    n5.Feature.SIGNALLING_FLOW: Feature.SIGNALLING_FLOW,
    n5.Feature.MCPTT: Feature.MCPTT,
    n5.Feature.PRIORITY_SHARING: Feature.PRIORITY_SHARING,
    n5.Feature.MCPTT_PREEMPTION: Feature.MCPTT_PREEMPTION,
}
_PROBLEMS = {
    Cause.INVALID_SERVICE: (400, "INVALID_SERVICE_INFORMATION", "medComponents"),
    Cause.BAD_FILTER: (400, "FILTER_RESTRICTIONS", "medComponents"),
    Cause.NO_ACCESS_SESSION: (500, n5.NO_PDU_SESSION, "ueIpv4"),
    Cause.NOT_AUTHORISED: (403, n5.NOT_AUTHORISED, "servUrn"),
    Cause.NOT_EMERGENCY: (403, "UNAUTHORIZED_NON_EMERGENCY_SESSION", "servUrn"),
    Cause.FULL: (500, "INSUFFICIENT_RESOURCES", ""),
}
_FIXED = ("notifUri", "suppFeat", "ueIpv4", "ueIpv6", "ueMac", "dnn", "supi", "gpsi", "servUrn", "afChargId")
"""What only a create may say."""


@dataclass(eq=False, slots=True)
class _AfLink:
    """The session's resource. The engine holds it, so that it lasts just as long as the session."""

    id: str
    resource: str
    client: Client
    url: Url | None
    ue: str
    engine: Engine
    report: Reporter
    features: n5.Feature = field(default=n5.Feature(0))
    stored: bytes = b""
    """Its ascReqData."""
    events: dict[str, bool] = field(default_factory=dict)
    """Whether each is to be reported only once."""
    events_url: Url | None = None

    @property
    def peer(self) -> str:
        return self.client.name

    @property
    def data(self) -> Json:
        data: Json = json.loads(self.stored)
        return data

    def store(self, data: Json) -> None:
        """Raises Problem, and then changes nothing."""
        stored, limit = encode(data), self.engine.settings.http.max_body
        if len(stored) > limit:
            text = f"the session would be longer than {limit} bytes (policy.http.max_body)"
            raise Problem(413, text, cause="PAYLOAD_TOO_LARGE")
        said = Field(data, "/ascReqData")["evSubsc"]
        wanted = n5.read_subscription(said) if said else n5.Subscription(())
        self.events_url = read_url(said["notifUri"]) if wanted.uri is not None else self.url
        self.stored, self.events = stored, {event: event in wanted.one_time for event in wanted.events}

    def context(self) -> Json:
        return n5.write_created({"ascReqData": self.data}, self.features)

    def wants(self, notice: Notice) -> bool:
        return _event(notice) in self.events

    def tell(self, notice: Notice, media: tuple[Media, ...]) -> None:
        event, url = _event(notice), self.events_url
        if self.events[event]:
            data = self.data
            data["evSubsc"]["events"] = [each for each in data["evSubsc"]["events"] if each["event"] != event]
            self.store(_tidy(data))
        flows = tuple(n5.Flows(*each, active=notice is Notice.CHANGE_FAILED) for each in media)
        self._send(url, "notify", n5.write_notify(self.resource, [n5.Notice(event, flows)]))

    def abort(self, cause: Notice) -> None:
        if cause is not Notice.RELEASED:
            why = "INSUFFICIENT_QOS_FLOW_RESOURCES"
        else:
            why = "ALL_SDF_DEACTIVATION" if self.engine.gateways.find(self.ue) else "PDU_SESSION_TERMINATION"
        self._send(self.url, "terminate", n5.write_terminate(self.resource, why))

    def _send(self, url: Url | None, name: str, body: Json) -> None:
        def done(outcome: Outcome) -> None:
            if outcome.response and outcome.response.status == 404:
                self.engine.forget(self.id, self)
            elif not (outcome.response and outcome.response.ok):
                text = f"The AF did not take our {name} callback: {describe(outcome)}"
                self.report("notice-failed", text, level="warning", session=self.id)

        if url:
            self.client.call("POST", below(url, name), body, done)


class AppSessions:
    def __init__(self, engine: Engine, callbacks: Callbacks, report: Reporter) -> None:
        self._engine = engine
        self._callbacks = callbacks
        self._report = report

    def serve_on(self, server: SbiServer) -> None:
        session = n5.APP_SESSIONS + "/{id}"
        server.route("POST", n5.APP_SESSIONS, self._create)
        server.route("GET", session, lambda request: Response.of(200, self._find(request).context()))
        server.route("PATCH", session, self._patch)
        server.route("POST", f"{session}/delete", self._delete)
        server.route("PUT", f"{session}/events-subscription", self._subscribe)
        server.route("DELETE", f"{session}/events-subscription", self._unsubscribe)

    def _create(self, request: Request) -> None:
        create, data = n5.read_create(request.json), request.json["ascReqData"]

        def bind() -> None:
            session_id, url = secrets.token_hex(16), read_url(data["notifUri"])
            client, resource = self._callbacks.client(request, url), location(request, session_id)
            ue = create.service.ue_address or ""
            link = _AfLink(session_id, resource, client, url, ue, self._engine, self._report)
            link.store(_tidy(merge_patch({}, data.value)))

            def answer(agreed: Feature | None) -> None:
                link.features = n5.Feature(sum(bit for bit, own in _FEATURES.items() if own & (agreed or 0)))
                if not request.respond(Response.of(201, link.context(), location=resource)):
                    self._callbacks.soon(lambda: self._engine.forget(session_id, link))  # Nobody has its id.

            offered = Feature(sum(own for bit, own in _FEATURES.items() if bit & create.features))
            self._authorise(link, create.service, create.service, offered, answer)

        self._callbacks.check(request, [data["notifUri"], data["evSubsc"]["notifUri"]], bind)

    def _patch(self, request: Request) -> None:
        self._find(request)
        update, patch = n5.read_update(request.json).service, request.json["ascReqData"]

        def apply() -> None:
            link = self._find(request)
            before = link.data
            for name in _FIXED:
                if name in patch and patch[name].value != before.get(name):
                    text = f"{patch[name].path} cannot be changed: create another session"
                    raise Problem(403, text, cause="MODIFICATION_NOT_ALLOWED", param=patch[name].path)
            # Each of these two is said of one request, and not of the session.
            after = merge_patch(merge_patch(before, {"servInfStatus": None}), patch.value | {"sipForkInd": None})
            after = _tidy(after)
            whole = n5.read_create(Field({"ascReqData": after})).service._replace(forked=update.forked)
            link.store(after)
            try:
                self._authorise(link, update, whole, None, lambda _: _respond(request, 200, link.context()))
            except Problem:
                link.store(before)
                raise

        self._callbacks.check(request, [patch["evSubsc"]["notifUri"]], apply)

    def _delete(self, request: Request) -> None:
        self._engine.terminate(self._find(request).id, lambda: _respond(request, 204, None))

    def _subscribe(self, request: Request) -> None:
        self._find(request)
        n5.read_subscription(request.json)

        def apply() -> None:
            link = self._find(request)
            data, subscription = link.data, merge_patch({}, request.json.value)
            link.store(data | {"evSubsc": subscription})
            new = {} if "evSubsc" in data else {"location": f"{link.resource}/events-subscription"}
            request.respond(Response.of(201 if new else 200, subscription, **new))

        self._callbacks.check(request, [request.json["notifUri"]], apply)

    def _unsubscribe(self, request: Request) -> Response:
        link = self._find(request)
        data = link.data
        if data.pop("evSubsc", None) is None:
            raise Problem(404, "the session has no subscription", cause="SUBSCRIPTION_NOT_FOUND")
        link.store(data)
        return Response.of(204)

    def _authorise(
        self,
        link: _AfLink,
        update: ServiceInfo,
        whole: ServiceInfo,
        offered: Feature | None,
        done: Callable[[Feature | None], None],
    ) -> None:
        try:
            self._engine.authorise(link.id, update, offered, link, done, whole=whole, interface="N5")
        except Refused as refusal:
            status, cause, name = _PROBLEMS[refusal.cause]
            if refusal.flow:
                name += "/{}/medSubComps/{}/fDescs".format(*refusal.flow)
            name = "ueIpv6" if name == "ueIpv4" and ":" in link.ue else name
            raise Problem(status, str(refusal), cause=cause, param=name and f"/ascReqData/{name}") from None

    def _find(self, request: Request) -> _AfLink:
        session_id = request.params["id"]
        link = self._engine.link_of(session_id)
        if not isinstance(link, _AfLink):
            refusal = unknown_session(self._report, "N5", session_id[:80])
            raise Problem(404, str(refusal), cause=n5.NO_APP_SESSION)
        link.client.heard()
        return link


def _respond(request: Request, status: int, body: Any) -> None:
    request.respond(Response.of(status, body))


def _event(notice: Notice) -> str:
    """N5 has one event for resources that were not found and for those that are lost (4.2.5.5, 4.2.5.8)."""
    return n5.ALLOCATION_SUCCEEDED if notice is Notice.SUCCEEDED else n5.ALLOCATION_FAILED


def _tidy(data: Json) -> Json:
    """Drop what a patch has emptied, since the schemas allow no empty map or subscription."""
    components = data.get("medComponents") or {}
    for component in components.values():
        if not component.get("medSubComps"):
            component.pop("medSubComps", None)
    if not components:
        data.pop("medComponents", None)
    if not data.get("evSubsc", {}).get("events"):
        data.pop("evSubsc", None)
    return data
