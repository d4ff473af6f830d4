"""The transactions that the AS relays, and what each does to its call."""

from __future__ import annotations

from typing import NamedTuple

from as_app.decisions import Decisions, clean, set_priority
from as_app.describe import Content, contact_of, content_of
from as_app.legs import MAX_FORKS, Dialog, Leg, Legs, Terms
from ims_stack.sip.flow import Flow
from ims_stack.sip.message import Request, Response
from ims_stack.sip.proxy import Proxy, Relay
from ims_stack.sip.server_transaction import ServerTransaction
from ims_stack.sip.sharing import carries_feature_caps
from ims_stack.sip.uri import parse_uri

LEG_PARAM = "leg"

_CHALLENGES = (401, 407)
_DIALOG_IS_GONE = (408, 481)  # RFC 3261 12.2.1.2


class Context(NamedTuple):
    proxy: Proxy
    legs: Legs
    decisions: Decisions


class Plain(Relay):
    """A request that decides nothing. No claim of sharing or priority passes in it or in its responses."""

    def __init__(self, context: Context, transaction: ServerTransaction, *, record_route: bool = False) -> None:
        super().__init__(context.proxy, transaction, record_route=record_route)
        self.context = context

    def begin(self) -> None:
        clean(self.transaction.request)
        self.forward()

    def prepare(self, request: Request, flow: Flow) -> None:
        if not request.has("resource-priority"):
            request.drop_option("require", "resource-priority")  # It would draw a 417: RFC 4412 4.6.2.
        super().prepare(request, flow)

    def on_response(self, response: Response, source: Flow | None) -> None:
        clean(response)
        self.note(response)
        super().on_response(response, source)

    def note(self, response: Response) -> None:
        """Learn from a response, and add what it has to carry."""


class Bye(Plain):
    def __init__(self, context: Context, transaction: ServerTransaction, leg: Leg) -> None:
        super().__init__(context, transaction)
        self._leg = leg

    def note(self, response: Response) -> None:
        if response.status >= 200 and response.status not in _CHALLENGES:
            self.context.legs.end_dialog(self._leg, self._leg.callee_tag(self.transaction.request))


class Deciding(Plain):
    """An INVITE or UPDATE. It gets one decision, so all its 18x and 2xx say the same (RFC 6809 4.3.2)."""

    def __init__(self, context: Context, transaction: ServerTransaction, leg: Leg, before: Terms) -> None:
        super().__init__(context, transaction, record_route=not transaction.request.to_tag)
        self.leg = leg
        self.before = self.terms = before
        self.by_user = leg.sent_by_user(transaction.request)

    def decide(self, contact: str | None, content: Content) -> None:
        request = self.transaction.request
        self.context.decisions.make(self.leg, self.before, contact, request, content, self._decided)

    def abandoned(self) -> None:
        """The request was cancelled while the policy was thinking."""

    def leaving(self) -> None:
        """The request has its terms, and is about to go on."""

    def mark(self, response: Response, priority_from: Terms) -> None:
        if self.by_user and carries_feature_caps(response):
            self.context.decisions.signal(response, self.leg, self.terms.sharing)
            set_priority(response, self.leg, priority_from.priority)

    def _decided(self, terms: Terms) -> None:
        if self.transaction.answered:
            self.abandoned()
            return
        self.terms = terms
        request = self.transaction.request
        self.context.decisions.tell(self.before, terms)
        clean(request)
        set_priority(request, self.leg, terms.priority)
        if not self.by_user:
            self.context.decisions.signal(request, self.leg, terms.sharing)
        self.leaving()
        self.forward()


class Setup(Deciding):
    """The INVITE that begins a leg."""

    def __init__(self, context: Context, transaction: ServerTransaction, leg: Leg, content: Content) -> None:
        super().__init__(context, transaction, leg, Terms(leg.call))
        request = transaction.request
        address = contact_of(request) if self.by_user else parse_uri(request.uri).contact_key
        self._contact = context.decisions.contact(leg, address)
        self._content = content
        self._answered_by: set[str] = set()

    def begin(self) -> None:
        self.context.legs.add(self.leg)
        self.decide(self._contact, self._content)

    def abandoned(self) -> None:
        self.context.legs.remove(self.leg)

    def prepare(self, request: Request, flow: Flow) -> None:
        earlier = request.names.count("record-route")
        super().prepare(request, flow)
        for at in request.indexes("record-route")[earlier:]:
            request.rewrite(at, [request.value_at(at).replace(">", f";{LEG_PARAM}={self.leg.token}>")])

    def note(self, response: Response) -> None:
        if response.status >= 300:
            self.context.legs.remove(self.leg)
        elif response.status == 199:  # RFC 6228
            self.context.legs.end_dialog(self.leg, response.to_tag)
        else:
            dialog = self._dialog_of(response)
            # An early UPDATE may have changed the priority.
            self.mark(response, dialog.terms if dialog else self.terms)

    def _dialog_of(self, response: Response) -> Dialog | None:
        dialogs, tag = self.leg.dialogs, response.to_tag
        dialog = dialogs.get(tag)
        if tag in self._answered_by:  # A repeated 2xx must not bring back a dialog that has ended.
            return dialog
        dialog = dialog or Dialog(self.terms, self._contact)
        if not self.by_user:
            dialog.contact = self.context.decisions.contact(self.leg, contact_of(response)) or dialog.contact
        if response.status >= 200 and len(self._answered_by) < MAX_FORKS:
            self._answered_by.add(tag)
            dialog.established = True
            dialogs[tag] = dialog
        elif len(dialogs) < MAX_FORKS:
            dialogs[tag] = dialog
        return dialog


class Refresh(Deciding):
    """A re-INVITE or an UPDATE, from either end. Its terms become the dialog's only with its 2xx."""

    def __init__(self, context: Context, transaction: ServerTransaction, leg: Leg, dialog: Dialog) -> None:
        super().__init__(context, transaction, leg, dialog.trial or dialog.terms)
        self._dialog = dialog
        self._on_trial = False
        self._settled = False
        self._moved: str | None = None

    def begin(self) -> None:
        request = self.transaction.request
        self._moved = self.context.decisions.contact(self.leg, contact_of(request)) if self.by_user else None
        self.decide(self._moved or self._dialog.contact, content_of(request, established=self._dialog.established))

    def leaving(self) -> None:
        if self.transaction.request.method == "INVITE" and self._dialog.trial is None:
            self._on_trial = True
            self._dialog.trial = self.terms

    def note(self, response: Response) -> None:
        dialog = self._dialog
        if response.status >= 300:
            self._undo(response)
            return
        if response.status >= 200 and not self._settled:
            self._settled = True
            dialog.contact = self._moved or dialog.contact
            if self._on_trial:
                dialog.terms, dialog.trial = dialog.trial or self.terms, None
            elif dialog.trial is not None:  # An UPDATE inside a re-INVITE stands or falls with it.
                dialog.trial = self.terms
            else:
                dialog.terms = self.terms
        self.mark(response, (dialog.trial or dialog.terms) if self._settled or self._on_trial else self.terms)

    def _undo(self, response: Response) -> None:
        dialog = self._dialog
        if self._on_trial:
            dialog.trial = None
        if response.status in _DIALOG_IS_GONE:
            self.context.legs.end_dialog(self.leg, self.leg.callee_tag(self.transaction.request))
            return
        restored = dialog.trial or dialog.terms
        reason = f"the {response.method} was refused with {response.status}"
        self.context.decisions.tell_undone(self.terms, restored, reason)
        if self.by_user and self.terms.priority != restored.priority:  # An 18x may have carried the raise.
            set_priority(response, self.leg, restored.priority)
