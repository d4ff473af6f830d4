"""The application server: a record-routing proxy on ISC that decides on sharing and priority."""

from __future__ import annotations

from collections.abc import Iterator

from twisted.internet.defer import Deferred, succeed

from as_app.asking import Asker
from as_app.legs import Legs
from as_app.policy import Policy
from as_app.registrations import Registrations
from as_app.router import Router
from as_app.settings import AsSettings
from as_app.stored import StoredRegistrations
from ims_stack.address import Address
from ims_stack.runtime import Runtime
from ims_stack.sip.settings import parse_sip_uri
from ims_stack.sip.uri import parse_uri


class ApplicationServer:
    """`policy` takes the place of the function that the settings name."""

    def __init__(self, settings: AsSettings, runtime: Runtime, policy: Policy | None = None) -> None:
        report = runtime.reporter("as")
        self._registrations = Registrations(settings.max_registrations, runtime.timers, report)
        self._legs = Legs(settings.max_dialogs, settings.max_idle, runtime.timers, report)
        self._asker = Asker(settings.policy, policy, runtime.timers, report)
        self._router = Router(settings, runtime, self._registrations, self._legs, self._asker)
        self._stack = self._router.stack
        url = settings.store
        self._store = None if url is None else StoredRegistrations(url, self._registrations, runtime, report).store

    @property
    def address(self) -> Address:
        """Where the first listener is bound, once started."""
        return self._stack.transports.listeners[0].bound

    def registrations(self) -> Iterator[tuple[str, str, bool]]:
        """Each user and contact, and whether its calls can share."""
        return ((each.identities[0], each.key.address, each.obstacle is None) for each in self._registrations)

    def health(self) -> list[str]:
        """What keeps this node from its work."""
        return [] if self._store is None else self._store.health()

    def start(self) -> None:
        """Load the policy function and open the listeners, or raise StartupError."""
        self._asker.start()
        self._stack.start()
        if self._store is not None:
            self._store.start(self.address)

    def stop(self) -> Deferred[None]:
        stored = succeed(None) if self._store is None else self._store.stop()
        self._asker.stop()
        self._router.proxy.stop()
        self._registrations.clear()
        for leg in self._legs:
            self._legs.remove(leg)
        return self._stack.stop().addCallback(lambda _: stored)

    def tables(self) -> dict[str, int]:
        sizes = {"registrations": len(self._registrations), "dialogs": len(self._legs)}
        sizes |= {} if self._store is None else self._store.tables()
        return sizes | {"policy_waits": len(self._asker.waiting)} | self._stack.tables()

    def withdraw(
        self, *, call_id: str | None = None, user: str | None = None, reason: str = "the application withdrew it"
    ) -> int:
        """End sharing for a call, for a user's present calls, or for that user's leg of that call.

        A proxy sends no request of its own, so this takes effect at each call's next INVITE or UPDATE, and then
        lasts until the call ends. Returns the number of legs found. Call it on the reactor's thread.
        """
        if call_id is None and user is None:
            raise ValueError("name a call_id, a user or both")
        identity = None if user is None else _identity(user)
        legs = [leg for leg in self._legs if call_id in (None, leg.call.call_id) and identity in (None, leg.call.user)]
        for leg in legs:
            leg.withdrawn = reason or "the application withdrew it"
        return len(legs)


def _identity(user: str) -> str:
    return (parse_uri(user) if user.startswith("tel:") else parse_sip_uri(user)).aor
