"""A Diameter node that connects to its peers, and keeps doing so."""

from __future__ import annotations

from collections.abc import Sequence

from twisted.internet.defer import Deferred

from ims_stack.address import Address
from ims_stack.diameter import results, secure
from ims_stack.diameter.base import Host
from ims_stack.diameter.exchange import Answer, Applications, Done
from ims_stack.diameter.link import Link
from ims_stack.diameter.node import DiameterNode
from ims_stack.diameter.peer import Peer
from ims_stack.diameter.settings import ClientSettings
from ims_stack.events import Reporter
from ims_stack.runtime import Runtime
from ims_stack.tls import Tls


class DiameterClient(DiameterNode):
    """Connects to every address. A new session goes to the first that is up; later requests name their host."""

    def __init__(
        self,
        addresses: Sequence[Address],
        applications: Applications,
        settings: ClientSettings,
        runtime: Runtime,
        report: Reporter,
    ) -> None:
        super().__init__(applications, settings, runtime, report)
        self.client_settings = settings
        self._links = [Link(self, address) for address in addresses]
        self.tls: Tls | None = None
        self._hinted = False

    def start(self) -> None:
        self.tls = secure.load(self.settings)
        for link in self._links:
            link.start()

    def stop(self) -> Deferred[None]:
        for link in self._links:
            link.stop()
        return self._take_leave()

    @property
    def ready(self) -> bool:
        return any(peer.is_open for peer in self.connections)

    def links(self) -> list[tuple[str, str, bool]]:
        """For each address of the settings: the peer's name if it is up, the address, and whether it is up."""
        return [
            (link.peer.host.name, str(link.address), True)
            if link.peer and link.peer.is_open
            else ("", str(link.address), False)
            for link in self._links
        ]

    def request(
        self, application: int, command: int, session_id: str, avps: bytes, done: Done, to: Host | None = None
    ) -> None:
        """Without `to`, it goes to the first of `destinations`. Each way there is tried once, until one delivers."""
        target = to or next(iter(self.destinations(application)), None)
        if target is None:
            places = " or ".join(str(link.address) for link in self._links) or "any peer"
            done(Answer(results.UNABLE_TO_DELIVER, f"no connection to {places}"))
            return
        _Delivery(self, application, command, session_id, avps, done, target).attempt()

    def destinations(self, application: int) -> list[Host]:
        """Where a new session can go now, best first. Behind a relay, that is any server of the realm."""
        name, realm = self.client_settings.destination_host, self.client_settings.destination_realm
        peers = self.ways(application, Host(name, "")) if name else self._usable(application)
        if not (name or realm):
            return [Host("", peer.host.realm) if peer.is_relay else peer.host for peer in peers]
        return [Host(name or ("" if peer.is_relay else peer.host.name), realm or peer.host.realm) for peer in peers]

    def ways(self, application: int, to: Host) -> list[Peer]:
        """The host itself, then the address where it was last heard, then any relay."""
        usable = self._usable(application)
        name = to.name.lower()
        if not name:
            return [peer for peer in usable if peer.is_relay]
        if len(usable) == 1 and usable[0].host.name == to.name:
            return usable
        last = self._routes.get(name)
        found = [peer for peer in usable if peer.host.name.lower() == name]
        if len(found) < len(usable):
            anyone = name == (self.client_settings.destination_host or "").lower()
            found += [peer for peer in usable if last and peer.link is last.link]
            found += [peer for peer in usable if peer.is_relay or anyone]
        return sorted(dict.fromkeys(found), key=_is_suspect)

    def hint(self, relay: Peer, to: Host, answer: Answer) -> None:
        if self._hinted or self.client_settings.destination_realm:
            return
        self._hinted = True
        text = (
            f"The relay {relay.host.name} found no server in its own realm {to.realm} "
            f"({answer.code} {answer.meaning}). "
            f"If the server is up and in another realm, set {self.settings.table}.destination_realm"
        )
        self.report("no-route", text, level="warning", peer=relay.host.name, code=answer.code)

    def peer_opened(self, peer: Peer) -> None:
        assert peer.link is not None
        peer.link.opened()
        super().peer_opened(peer)

    def peer_closed(self, peer: Peer, reason: str) -> None:
        assert peer.link is not None
        peer.link.failed(reason, peer)
        super().peer_closed(peer, reason)

    def _usable(self, application: int) -> list[Peer]:
        """In the order of the settings. One that misses its watchdog is still better than none."""
        peers = [peer for link in self._links if (peer := link.peer) and peer.is_open and peer.carries(application)]
        return sorted(peers, key=_is_suspect) if len(peers) > 1 else peers


class _Delivery:
    """One request, tried on each way to its target in turn."""

    __slots__ = ("_client", "_done", "_end_to_end", "_in_doubt", "_last", "_request", "_target", "_tried")

    def __init__(
        self, client: DiameterClient, application: int, command: int, session_id: str, avps: bytes, done: Done, to: Host
    ) -> None:
        self._client = client
        self._request = (application, command, session_id, avps)
        self._done = done
        self._target = to
        self._end_to_end = client.new_identifier()
        self._tried: list[Peer] = []
        self._last: Answer | None = None
        self._in_doubt = False

    def attempt(self) -> None:
        target, (application, command, session_id, avps) = self._target, self._request
        for peer in self._client.ways(application, target):
            if peer not in self._tried:
                self._tried.append(peer)
                peer.request(
                    application,
                    command,
                    session_id,
                    avps,
                    self._take,
                    target,
                    self._end_to_end,
                    repeated=self._in_doubt,
                )
                return
        self._done(self._last or Answer(results.UNABLE_TO_DELIVER, f"no connection to {target.name or target.realm}"))

    def _take(self, answer: Answer) -> None:
        target, peer, origin = self._target, self._tried[-1], answer.origin
        if not answer.undelivered or (answer.answered and origin and origin.name.lower() == target.name.lower()):
            self._done(answer)
            return
        if answer.answered and answer.code != results.TOO_BUSY and peer.is_relay and not target.name:
            self._client.hint(peer, target, answer)
        if not self._in_doubt:  # That the request may have taken effect matters more than a later failure.
            self._last, self._in_doubt = answer, origin is not None and not answer.answered
        self.attempt()


def _is_suspect(peer: Peer) -> bool:
    return peer.suspect
