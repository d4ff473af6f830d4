"""The admin listener and its routes."""

from __future__ import annotations

import logging
from collections.abc import Callable, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

from klein import Klein
from twisted.internet.defer import CancelledError, Deferred, maybeDeferred
from twisted.internet.error import CannotListenError
from twisted.python.failure import Failure
from werkzeug.exceptions import HTTPException

from ims_stack.address import Address, ip_of, is_loopback
from ims_stack.events import Event, Packet
from ims_stack.runtime import Node, Runtime, StartupError, listening_on
from prioshare.addresses import reachable
from prioshare.admin import views
from prioshare.admin.guard import Door, Refused, reply
from prioshare.admin.history import History
from prioshare.admin.masking import mask, masked
from prioshare.admin.reader import Json
from prioshare.admin.records import Record
from prioshare.admin.settings import DEFAULT_ADDRESS, AdminSettings, token_of
from prioshare.admin.state import State
from prioshare.admin.stream import Streams

if TYPE_CHECKING:
    from prioshare.admin.controls import Controls
    from prioshare.lab.lab import Lab

MAX_LIMIT = 1000
_STATIC = Path(__file__).with_name("static")
_TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}

log = logging.getLogger(__name__)


class Admin:
    """A Node that is another node with an admin listener. For the lab, give the same object as `node` and `lab`."""

    def __init__(
        self, settings: AdminSettings, runtime: Runtime, name: str, node: Node, lab: Lab | None = None
    ) -> None:
        self._settings = settings
        self._runtime = runtime
        self._name = name
        self._node = node
        nodes: Callable[[], Mapping[str, Node]] = (lambda: lab.core) if lab else (lambda: {name: node})
        self._state = State(nodes)
        self.history = History(settings, self._state.neighbour, has_gateway=bool(lab) or name == "gateway")
        self._streams = Streams(settings.max_streams, runtime.timers)
        self._started = runtime.timers.now()
        self._version = version("prioshare")
        self._port: Any = None
        self._controls: Controls | None = None
        self._app = Klein()
        self._add_routes()
        if lab:
            from prioshare.admin import controls  # A lone node loads none of the lab.

            self._controls = controls.Controls(lab, self.history.records, self._record)
            self._controls.add_routes(self._app)

    @property
    def url(self) -> str:
        place = self._port.getHost()
        return f"http://{reachable(Address(place.host, place.port))}/"

    def start(self) -> None:
        host, port = self._settings.listen or DEFAULT_ADDRESS
        host = "127.0.0.1" if host == "localhost" else host
        try:
            token = token_of(self._settings)
        except ValueError as error:
            raise StartupError(str(error)) from None
        if ip_of(host) is None:
            raise StartupError(f"admin.listen must be an IP address or localhost, not {host}")
        if token is None and not is_loopback(host):
            raise StartupError(
                f"admin.listen is {host}, which is not loopback: set admin.token or PRIOSHARE_ADMIN_TOKEN"
            )
        bus, reactor = self._runtime.bus, self._runtime.reactor
        bus.listeners.append(self._hear)
        if self._settings.history:
            bus.taps.append(self._tap)
        self._node.start()
        self._door = Door(self._app.resource(), token, reactor)
        with listening_on(f"{Address(host, port)} (admin.listen)"):
            try:
                self._port = reactor.listenTCP(port, self._door, interface=host)
            except CannotListenError:
                if self._settings.listen:
                    raise
                self._port = reactor.listenTCP(0, self._door, interface=host)

    def stop(self) -> Deferred[None]:
        bus = self._runtime.bus
        if self._hear in bus.listeners:
            bus.listeners.remove(self._hear)
        if self._tap in bus.taps:
            bus.taps.remove(self._tap)
        self._streams.close()
        port, self._port = self._port, None
        if port is None:
            return self._node.stop()
        self._door.close_all()
        closed: Deferred[None] = maybeDeferred(port.stopListening)
        return closed.addCallback(lambda _: self._node.stop())

    def tables(self) -> dict[str, int]:
        return self._node.tables()

    # These two run inside the nodes' own code, where a fault of the history must not end a call.

    def _tap(self, packet: Packet) -> None:
        try:
            self.history.tap(packet)
        except Exception:
            log.exception("a message could not be added to the history")

    def _hear(self, event: Event) -> None:
        self._state.count(event)
        try:
            self._streams.send(event, self.history.hear(event) if self._settings.history else None)
        except Exception:
            log.exception("an event could not be added to the history")

    def _add_routes(self) -> None:
        def get(path: str, handle: Callable[..., Any]) -> None:
            self._app.route(path, methods=["GET"], endpoint=path)(handle)

        def api(path: str, view: Callable[..., Json]) -> None:
            get(f"/api/v1/{path}", lambda request, **parts: reply(request, masked(view(request, **parts))))

        get("/", lambda request: _file(request, "index.html"))
        get("/static/<name>", _file)
        get("/metrics", self._metrics)
        get("/healthz", self._health)
        get("/api/v1/events", self._streams.open)
        get("/api/v1/messages/<int:number>", self._message)
        api("status", self._status)
        api("calls", self._calls)
        api("calls/<int:number>", lambda _, number: views.ladder(self.history, self._record(number)))
        api("ues", lambda request: self.history.bearers.listed(*_search(request)))
        api("ues/<path:address>", self._ue)
        api("registrations", self._registrations)
        self._app.handle_errors(Exception)(lambda request, failure: _failed(request, failure))

    def _status(self, _request: Any) -> Json:
        return {
            "version": self._version,
            "command": self._name,
            "core": self._state.core(),
            "time": self._runtime.timers.now(),
            "started": self._started,
            "history": self._settings.history,
            "health": self._state.health(),
            "peers": self._state.peers(),
            "tables": self._state.tables(),
            "lab": self._controls.status() if self._controls else None,
        }

    def _health(self, request: Any) -> bytes:
        health = self._state.health()
        return reply(request, masked(health), 200 if health["ok"] else 503)

    def _metrics(self, request: Any) -> bytes:
        request.setHeader("Content-Type", "text/plain; version=0.0.4; charset=utf-8")
        return self._state.metrics()

    def _calls(self, request: Any) -> Json:
        wanted, limit = _search(request)
        kind = _argument(request, "kind") or "call"
        if kind not in ("call", "registration", "all"):
            raise Refused(400, "kind must be call, registration or all")
        return views.listed(self.history, wanted, kind, limit)

    def _record(self, number: int) -> Record:
        if record := self.history.records.by_id.get(number):
            return record
        raise Refused(404, f"call {number} is not in the history")

    def _message(self, request: Any, number: int) -> bytes:
        if traced := self.history.records.messages.get(number):
            return reply(request, views.message(self.history, traced))
        raise Refused(404, f"message {number} is not in the history")

    def _ue(self, _request: Any, address: str) -> Json:
        if ue := self.history.bearers.one(ip_of(address) or address):
            return ue
        raise Refused(404, f"UE {address} is not in the history")

    def _registrations(self, request: Any) -> Json:
        found = self._state.registrations(*_search(request))
        for each in found["registrations"]:
            record = self.history.records.find("user", each["user"])
            each["call"] = record.id if record else None
        return found


def _argument(request: Any, name: str) -> str:
    return bytes(request.args.get(name.encode(), [b""])[0]).decode(errors="replace").strip()


def _search(request: Any) -> tuple[str, int]:
    limit = _argument(request, "limit") or "100"
    if not (limit.isascii() and limit.isdigit() and len(limit) < 5 and int(limit) <= MAX_LIMIT):
        raise Refused(400, f"limit must be a number from 0 to {MAX_LIMIT}")
    return _argument(request, "q").lower(), int(limit)


def _file(request: Any, name: str) -> bytes:
    # The name is looked for among the files, and never made into a path.
    for path in _STATIC.iterdir():
        if path.name == name and path.suffix in _TYPES:
            request.setHeader("Content-Type", f"{_TYPES[path.suffix]}; charset=utf-8")
            return path.read_bytes()
    raise Refused(404, "the page has no such file")


def _failed(request: Any, failure: Failure) -> bytes:
    error = failure.value
    if isinstance(error, Refused):
        return reply(request, {"error": mask(str(error))}, error.status)
    if isinstance(error, HTTPException):
        if allowed := getattr(error, "valid_methods", None):
            request.setHeader("Allow", ", ".join(sorted(allowed)))
        reason = "this route does not take that method" if allowed else "there is no such route on this node"
        return reply(request, {"error": reason}, 405 if allowed else 404)
    if not isinstance(error, CancelledError):
        log.error("an admin request failed", exc_info=error)
    return reply(request, {"error": "this is a fault in Prioshare; the log has more"}, 500)
