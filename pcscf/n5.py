"""The P-CSCF's end of N5, Npcf_PolicyAuthorization (TS 29.514 4.2)."""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import partial

from twisted.internet.defer import Deferred, gatherResults

from ims_stack.address import ip_of
from ims_stack.events import Reporter
from ims_stack.runtime import Runtime, StartupError
from ims_stack.sbi.client import SbiClient
from ims_stack.sbi.message import Url
from ims_stack.service import ServiceInfo
from pcscf.n5_callbacks import Callbacks
from pcscf.n5_link import Pcf, Place
from pcscf.n5_session import N5Session
from pcscf.n5_settings import N5Settings
from pcscf.policy import PolicySession, SessionOwner
from pcscf.session_table import SessionTable

_SESSION_URL = re.compile(r"(.*/)?app-sessions/(?!\.\.?$)([\w.~%:@;=+,-]{1,512})", re.ASCII)


class N5Client:
    """A PolicyClient over HTTP/2. A new session goes to the first PCF that is up, and stays with it."""

    def __init__(self, roots: Sequence[Url], settings: N5Settings, runtime: Runtime, report: Reporter) -> None:
        self._http = SbiClient(settings, runtime, report, "AF")
        self.pcfs = [Pcf(root, self._http, runtime.timers) for root in dict.fromkeys(roots)]
        self.sessions: SessionTable[N5Session] = SessionTable(
            runtime.timers,
            report,
            lambda: self.ready,
            limit=settings.max_unreleased,
            patience=settings.release_for,
            period=settings.reauthorise_every,
            on_remove=N5Session.forget_place,
        )
        self.callbacks = Callbacks(self.pcfs, self.sessions, settings, runtime, report)
        self.holders: dict[Place, N5Session] = {}
        self._settings = settings
        self._runtime = runtime
        self._report = report

    def start(self) -> None:
        self._http.start()
        self.callbacks.start()
        for pcf in self.pcfs:
            host = pcf.root.origin.address.host
            if ip_of(host) and self._runtime.resolver.source_for(host):
                pcf.addresses = [host]
                self.callbacks.face(pcf)
            self._http.keep(pcf.root, partial(self._changed, pcf.root))

    def stop(self) -> Deferred[None]:
        def leave(_: None) -> Deferred[None]:
            self.holders.clear()
            for pcf in self.pcfs:
                pcf.up = False
                pcf.cancel_timers()
            return gatherResults([self._http.stop(), self.callbacks.stop()]).addCallback(lambda _: None)

        return self.sessions.drain().addCallback(leave)

    def tables(self) -> dict[str, int]:
        places = {"app_sessions": len(self.holders)}
        return self.sessions.tables() | places | self._http.tables() | self.callbacks.tables()

    @property
    def ready(self) -> bool:
        return any(pcf.up for pcf in self.pcfs)

    def links(self) -> list[tuple[str, str, bool]]:
        return [(str(pcf), str(pcf.root.origin.address), pcf.up) for pcf in self.pcfs]

    def open(self, owner: SessionOwner) -> PolicySession:
        return N5Session(self, owner)

    def choose(self, tried: Sequence[Pcf]) -> Pcf | None:
        return next((pcf for pcf in self.pcfs if pcf.up and pcf not in tried), None)

    def on_the_wire(self, service: ServiceInfo) -> ServiceInfo:
        """As the settings want it said. The codec writes priority p as PRIO_(p+1)."""

        def mapped(priority: int | None) -> int | None:
            return None if priority is None else self._settings.res_prio[priority] - 1

        return service._replace(
            priority=mapped(service.priority),
            components=tuple(each._replace(priority=mapped(each.priority)) for each in service.components),
            subscriber=service.subscriber if self._settings.send_identity else None,
        )

    def place_of(self, pcf: Pcf, location: str) -> Place | None:
        """Only the session's id is taken from a Location, so that we never call a host that the user has not named."""
        match = _SESSION_URL.fullmatch(location)
        if match is None:
            self.doubt(pcf)
            return None
        try:
            origin = Url.parse(location).origin
        except ValueError:
            origin = pcf.root.origin
        holder = next((each for each in (pcf, *self.pcfs) if each.root.origin == origin), None)
        if holder is None:
            text = f"The PCF {pcf} says that its sessions are at {origin}, which is not in pcscf.pcf: we keep to {pcf}"
            self.sessions.tell_once("location", "location", text)
            holder = pcf
        return Place(holder, f"{holder.collection}/{match[2]}")

    def doubt(self, pcf: Pcf) -> None:
        text = f"The PCF {pcf} may have made a session whose Location we never got, and so cannot delete"
        self.sessions.tell_once("sessions-unreleased", f"doubt {pcf}", text)

    def _changed(self, root: Url, up: bool) -> None:
        host = root.origin.address.host
        for pcf in (each for each in self.pcfs if each.root.origin == root.origin):
            if up and ip_of(host):
                self._located([host], pcf)
            elif up:
                self._runtime.resolver.addresses(host).addCallback(self._located, pcf)
            elif pcf.up:
                pcf.up = False
                if self._live_at(pcf):
                    pcf.absence = self.sessions.timers.after(self._settings.failover_after, partial(self._check, pcf))

    def _located(self, addresses: list[str], pcf: Pcf) -> None:
        if self.sessions.stopped or not self._http.is_up(pcf.root):
            return
        pcf.addresses = addresses or pcf.addresses
        try:
            self.callbacks.face(pcf)
        except StartupError as error:
            self._report("peer-down", f"The PCF {pcf} cannot be used: {error}", level="warning", peer=str(pcf))
            return
        pcf.up = True
        if pcf.absence is not None:
            pcf.absence.cancel()
        self._check(pcf)
        self.sessions.retry()

    def _check(self, pcf: Pcf) -> None:
        """N5 has no sign of a restart. The refresh meets 404 if there was one, and moves on if the PCF is away."""
        self.sessions.refresh(self._live_at(pcf))

    def _live_at(self, pcf: Pcf) -> list[N5Session]:
        return [each for each in self.sessions.live() if each.place and each.place.pcf is pcf]
