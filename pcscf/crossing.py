"""A request that crosses the trust boundary, in either direction, and the responses that cross back."""

from __future__ import annotations

from ims_stack.sip.flow import Flow
from ims_stack.sip.message import Request, Response
from ims_stack.sip.priority import priorities_of
from ims_stack.sip.proxy import Relay
from ims_stack.sip.server_transaction import ServerTransaction
from ims_stack.sip.sharing import SILENT, Signal
from pcscf import screening
from pcscf.bindings import Binding
from pcscf.context import Context


class Crossing(Relay):
    """The request has been screened already. Subclasses take screened responses in `responded`."""

    def __init__(
        self, context: Context, transaction: ServerTransaction, from_ue: bool, *, record_route: bool = False
    ) -> None:
        super().__init__(context.proxy, transaction, record_route=record_route)
        self.context = context
        self.from_ue = from_ue
        self.callee: list[str] | None = None
        """For a request to a UE outside a dialog: the identities that its responses assert."""
        self.caller: Binding | None = None
        """For a UE's first INVITE: who earns the priority that the core grants it."""
        self.to_next_hop = False
        self.sent_record_routes: list[str] = []

    def prepare(self, request: Request, flow: Flow) -> None:
        super().prepare(request, flow)
        self.sent_record_routes = request.items("record-route")
        if self.to_next_hop:
            self.context.core.reached_next_hop(flow)

    def on_response(self, response: Response, source: Flow | None) -> None:
        if source is None:
            self.responded(response, None)
        elif not self.from_ue:
            self._screen_ue_response(response)
            self.responded(response, None)
        else:
            self.context.core.disown_priority(response, source)
            signal = screening.to_ue(response)
            trusted = self.context.core.includes(source)
            if not trusted and signal is not SILENT:
                text = f"ignored the sharing decision in the {response.label}: {source} is not in pcscf.trusted"
                self.context.report("untrusted", text, level="warning", call_id=response.call_id)
            if self.caller is not None and trusted and response.status < 300 and response.has("resource-priority"):
                self.caller.grant(priorities_of(response))
            self.responded(response, signal if trusted else None)

    def responded(self, response: Response, signal: Signal | None) -> None:
        """`signal` is None unless the response is from the core."""
        self.transaction.respond(response)

    def _screen_ue_response(self, response: Response) -> None:
        request = self.transaction.request
        screening.from_ue(response)
        # A UE must not steer the response, or later requests, past the nodes that the request came by (5.2.6.4.4).
        screening.restore(response, "Via", request.items("via"))
        if self.callee is not None and response.status < 300:
            if self.sent_record_routes:
                screening.restore(response, "Record-Route", self.sent_record_routes)
            screening.assert_identities(response, self.callee)
