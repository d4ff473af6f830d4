"""Holds back a request whose dialog or binding is not in memory, while the store is asked for it.

So it does with any request while the node is starting.
"""

from __future__ import annotations

import logging
from collections.abc import Callable
from functools import partial
from itertools import islice
from typing import Literal, NamedTuple

from ims_stack.sip.contacts import contacts_of
from ims_stack.sip.errors import SipError
from ims_stack.sip.fields import Via, parse_via, uri_in
from ims_stack.sip.flow import Flow
from ims_stack.sip.message import Request
from ims_stack.sip.server_transaction import ServerTransaction
from ims_stack.sip.settings import DEFAULT_PORTS
from ims_stack.sip.uri import parse_uri
from ims_stack.store import BATCH, MAX_FINDS, Store
from ims_stack.timers import Timer
from pcscf.bindings import flow_token
from pcscf.call import CallDialog
from pcscf.context import Context
from pcscf.dialog import Key
from pcscf.failure import Failure
from pcscf.records import Stored
from pcscf.stored_usages import binding_from, dialog_alias, receiver_alias, sender_alias

log = logging.getLogger(__name__)

MAX_HELD = 16
"""Requests of one Call-ID."""
MAX_CLAIMS = 4
"""The identities of one request that are looked up."""
MAX_MISSED = 10_000
"""BYEs that are remembered until the store can be asked for their calls."""
START_SECONDS = 2.0
"""How long after the start a request may wait for the next hop's address and the policy core."""
_LOOK_SECONDS = 0.05
_RETRY_SECONDS = 1.0

Step = Callable[[SipError | None], None]
"""Routes a held message, or refuses it with the error."""


class _Sender(NamedTuple):
    """A UE. The core is None."""

    source: Flow
    via: Via


class Lookups:
    def __init__(self, context: Context, store: Store[Stored]) -> None:
        self._context = context
        self._store = store
        self._held: dict[str, list[Step]] = {}
        self._released: Request | None = None
        self._started_at: float | None = context.timers.now()
        """None once the node is ready, or has had its time."""
        self._locating = self._located = False
        self._missed: dict[tuple[tuple[Key, Key], str], _Sender | None] = {}
        """The dialog and source address of each BYE that we had to refuse."""
        self._timers: dict[Literal["start", "missed"], Timer] = {}

    def holds_request(self, transaction: ServerTransaction, route: Callable[[ServerTransaction], None]) -> bool:
        """If so, `route` is called later."""

        def again(refusal: SipError | None) -> None:
            if transaction.answered:  # as after a CANCEL
                return
            try:
                if refusal is not None:
                    raise refusal
                route(transaction)
            except SipError as error:
                transaction.refuse(error)
            except Exception:
                transaction.refuse(SipError(500, "an internal error; see the log"))
                raise

        return self._holds(transaction.request, transaction.source, transaction.via, again)

    def holds_ack(self, ack: Request, source: Flow, route: Callable[[Request, Flow], None]) -> bool:
        def again(refusal: SipError | None) -> None:
            try:
                route(ack, source)
            except SipError as error:
                text = f"dropped a message from {source}: {error.cause}"
                self._context.report("dropped", text, level="warning", call_id=ack.call_id)

        return self._holds(ack, source, parse_via(ack.first("via") or ""), again)

    def clear(self) -> None:
        self._held.clear()
        self._missed.clear()
        while self._timers:
            self._timers.popitem()[1].cancel()

    def _holds(self, request: Request, source: Flow, via: Via, again: Step) -> bool:
        if request is self._released:
            return False
        waiting = self._held.get(request.call_id)
        if waiting is not None:
            if len(waiting) >= MAX_HELD:
                raise SipError(500, "too many messages of this call are waiting for the store", (("Retry-After", "1"),))
            waiting.append(again)
            return True
        if "start" in self._timers or self._is_starting():
            if len(self._held) >= MAX_FINDS:
                raise SipError(500, "too many messages are waiting for the node to start", (("Retry-After", "1"),))
            self._held[request.call_id] = [again]
            if "start" not in self._timers:
                self._timers["start"] = self._context.timers.after(_LOOK_SECONDS, self._wait_for_start)
            return True
        from_ue = not self._context.core.includes(source)
        if request.to_tag:
            aliases = self._missing_dialog(request, from_ue)
        else:
            aliases = self._missing_sender(request, source, via) if from_ue else self._missing_receiver(request)
        if not aliases:
            return False
        sender = _Sender(source, via) if from_ue else None

        def asked(answered: bool) -> None:
            self._release(request.call_id, request, None if answered else self._unasked(request, sender))

        # A UE's REGISTER may come by a new connection, and is challenged.
        wanted = partial(self._is_of, None if request.method == "REGISTER" else sender)
        if not self._store.find(aliases, wanted, asked):
            if refusal := self._unasked(request, sender):
                raise refusal
            return False
        self._held[request.call_id] = [again]
        return True

    def _is_of(self, sender: _Sender | None, record: Stored) -> bool:
        """No UE may move what is another's."""
        if sender is None:
            return True
        known = self._context.bindings.get(record.ue.aor, record.ue.instance)
        return (known or binding_from(self._context, record.ue)).sent(*sender)

    def _is_starting(self) -> bool:
        """What was repeated while the node was away comes before it knows the core, or can authorise anything."""
        if self._started_at is None:
            return False
        context = self._context

        def located(_: object) -> None:
            self._located = True

        if not self._locating:
            self._locating = True
            context.stack.transports.locate(context.settings.next_hop, located)
        ready = self._located and (context.policy is None or context.policy.ready)
        if ready or context.timers.now() >= self._started_at + START_SECONDS:
            self._started_at = None
        return self._started_at is not None

    def _wait_for_start(self) -> None:
        self._timers.pop("start", None)
        if self._is_starting():
            self._timers["start"] = self._context.timers.after(_LOOK_SECONDS, self._wait_for_start)
            return
        for call_id in list(self._held):
            self._release(call_id, None, None)

    def _release(self, call_id: str, looked_up: Request | None, refusal: SipError | None) -> None:
        self._released = looked_up
        for again in self._held.pop(call_id, ()):
            try:
                again(refusal)
            except Exception:
                log.exception("a held message of call %a could not be handled", call_id)
            refusal = None
        self._released = None

    def _unasked(self, request: Request, sender: _Sender | None) -> SipError | None:
        """The store has not said whether it has the request's dialog. A 481 would end that, and a 500 does not."""
        if not request.to_tag or (self._store.loaded and not self._context.settings.balancers):
            return None
        if request.method == "ACK" or not self._missing_dialog(request, sender is not None):
            return None
        if (request.call_id, request.to_tag, sender is None) in self._context.dialogs.awaiting_notify:
            return None
        if request.method != "BYE":
            return SipError(500, "the store cannot be asked for this dialog now", (("Retry-After", "2"),))
        if len(self._missed) < MAX_MISSED:  # Its sender has hung up, whatever we say: RFC 3261 15.1.1.
            self._missed[_keys_of(request, sender is not None), sender.source.host if sender else ""] = sender
            self._retry_missed()
        return None

    def _retry_missed(self) -> None:
        if self._missed and "missed" not in self._timers:
            self._timers["missed"] = self._context.timers.after(_RETRY_SECONDS, self._ask_for_missed)

    def _ask_for_missed(self) -> None:
        del self._timers["missed"]
        for missed, sender in list(islice(self._missed.items(), BATCH)):
            aliases = [dialog_alias(key) for key in missed[0]]
            self._store.find(aliases, partial(self._is_of, sender), partial(self._end_missed, missed))
        self._retry_missed()

    def _end_missed(self, missed: tuple[tuple[Key, Key], str], answered: bool) -> None:
        if not answered or missed not in self._missed:
            return
        sender = self._missed.pop(missed)
        for dialog in map(self._context.dialogs.get, missed[0]):
            if (
                isinstance(dialog, CallDialog)
                and not dialog.ended
                and (not sender or dialog.call.binding.sent(*sender))
            ):
                failure = Failure(481, "Call Has Ended", "its BYE came while the store could not be asked")
                dialog.call.hang_up(dialog, sender is not None, failure)
                dialog.call.drop(dialog, failure.cause)

    def _missing_dialog(self, request: Request, from_ue: bool) -> list[str]:
        dialogs, keys = self._context.dialogs, _keys_of(request, from_ue)
        if dialogs.get(keys[0]) or dialogs.get(keys[1]):
            return []
        return [dialog_alias(key) for key in keys]

    def _missing_sender(self, request: Request, source: Flow, via: Via) -> list[str]:
        bindings = self._context.bindings
        ports = [source.port]
        if source.reliable and via.host == source.host:
            ports.append(via.port or DEFAULT_PORTS[source.listener.transport])
        if request.method == "REGISTER":
            user = uri_in(request.get("to") or "").aor
            if any(each.flow.host == source.host for each in bindings.of_user(user)):
                return []
            ports += [each.uri.port for each in contacts_of(request)[:MAX_CLAIMS] if each.uri.port]
            return [sender_alias(source.host, port, user) for port in dict.fromkeys(ports)]
        # Several users may share one address and port, so the one in memory need not be the one that is named.
        found = bindings.sender_of(request, source, via)
        named = (*request.items("p-preferred-identity")[:MAX_CLAIMS], request.get("from") or "")
        users = [uri_in(each).aor for each in named]
        if found is None:
            users.append("")
        elif any(user == found.aor or user in found.identities for user in users):
            return []
        return [sender_alias(source.host, port, user) for user in users for port in ports]

    def _missing_receiver(self, request: Request) -> list[str]:
        context, target, route = self._context, parse_uri(request.uri), request.first("route")
        if request.method == "REGISTER" or (route is None and context.stack.transports.is_ours(target)):
            return []
        token = uri_in(route).user if route else ""
        found = context.bindings.receiver_of(target, token)
        if found is not None and found.contact == target.contact_key and token in ("", flow_token(found.flow)):
            return []
        return [receiver_alias(target.contact_key, each) for each in ((token,) if found else (token, ""))]


def _keys_of(request: Request, from_ue: bool) -> tuple[Key, Key]:
    ours, theirs = (request.from_tag, request.to_tag) if from_ue else (request.to_tag, request.from_tag)
    return (request.call_id, ours, theirs, True), (request.call_id, theirs, ours, False)
