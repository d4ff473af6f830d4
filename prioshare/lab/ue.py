"""The lab's UE: an MCPTT client with no media."""

from __future__ import annotations

from collections import deque

from twisted.internet.defer import Deferred

from ims_stack.address import Address
from ims_stack.runtime import Runtime
from ims_stack.service import MCPTT_ICSI
from ims_stack.sip.agent_wait import CallError, Waiters
from ims_stack.sip.build import new_request
from ims_stack.sip.server_transaction import ServerTransaction
from ims_stack.sip.settings import Listen, SipSettings, parse_sip_uri
from ims_stack.sip.tokens import new_token
from prioshare.lab.endpoint import MCPTT_TAGS, Endpoint, LabCall

MAX_CALLS = 1000


class Ue(Endpoint):
    """It answers calls by itself. Each coroutine has a bounded wait, and raises CallError."""

    def __init__(self, identity: str, host: str, pcscf: Address, sip: SipSettings, runtime: Runtime) -> None:
        super().__init__("ue", Listen("udp", Address(host, 0)), sip, runtime, range(26000, 32000, 2), MAX_CALLS)
        self.identity = identity
        self._uri = parse_sip_uri(identity)
        self._outbound = f"<sip:{pcscf};lr>"
        self._service_route: list[str] = []
        self._registration = new_token()
        self._cseq = 0
        self._marker = ""
        self._answered: deque[LabCall] = deque(maxlen=MAX_CALLS)
        self._waiters = Waiters(runtime.timers)
        self._stopped = False

    def stop(self) -> Deferred[None]:
        self._stopped = True
        self._waiters.wake()
        return super().stop()

    async def register(self, expires: int = 600_000, *, emergency: bool = False) -> None:
        """Register, refresh or, with 0, de-register. The UE does not refresh by itself."""
        self._cseq += 1
        if expires:
            self._marker = ";sos" if emergency else ""
        me, registrar = f"<{self.identity}>", self._uri.aor.replace(f"{self._uri.user}@", "")
        sender = f"{me};tag={new_token()}"
        request = new_request("REGISTER", registrar, sender, me, self._registration, self._cseq, [self._outbound])
        request.add("Contact", f"<{self.uri(self._uri.user)}{self._marker}>{MCPTT_TAGS}")
        request.add("Expires", str(expires))
        request.add("Supported", "path")
        try:
            response = await self.agent.request(request)
        except CallError as error:
            raise CallError(f"{self.identity} cannot register: {error}", error.response) from None
        self._service_route = response.items("service-route")
        kind = "registered" if expires else "deregistered"
        self.report(kind, f"{self.identity} is {kind}", call_id=self._registration, user=self.identity)

    async def call(
        self,
        callee: str,
        priority: str | None = None,
        *,
        preconditions: bool = True,
        emergency: bool = False,
        rtp_port: int | None = None,
    ) -> LabCall:
        """Call a URI, asking for a Resource-Priority such as `mcpttp.4`.

        `emergency` makes it an MCPTT emergency call. A call to a service URN is plain voice, and so is
        that of a caller who has a socket for its RTP.
        """
        routes = [self._outbound, *self._service_route]
        mcptt = rtp_port is None and not callee.startswith("urn:")
        service = [("P-Preferred-Service", MCPTT_ICSI)] if mcptt else []
        headers = (("P-Preferred-Identity", f"<{self.identity}>"), *service)
        return await self.place(
            self.identity,
            callee,
            routes,
            headers,
            priority=priority,
            preconditions=preconditions,
            mcptt=mcptt,
            emergency=emergency,
            rtp_port=rtp_port,
        )

    async def incoming(self) -> LabCall:
        """The oldest call to this UE that has not been returned yet, once it is set up."""
        await self._waiters.until(lambda: self._answered or self._stopped, self.agent.patience)
        if not self._answered:
            raise CallError(f"no call came for {self.identity} within {self.agent.patience:g} s")
        call = self._answered.popleft()
        await call.sip.established()
        return call

    def answer(self, transaction: ServerTransaction) -> LabCall:
        call = super().answer(transaction)
        self._answered.append(call)
        self._waiters.wake()
        return call
