"""Requests that a node makes itself."""

from __future__ import annotations

from collections.abc import Iterable

from ims_stack.sip.fields import tag_in
from ims_stack.sip.message import Request, Response


def new_request(
    method: str, uri: str, sender: str, receiver: str, call_id: str, cseq: int, routes: Iterable[str] = ()
) -> Request:
    """A request with no Via yet. `sender` and `receiver` are the whole From and To values."""
    request = Request(method, uri)
    request.add("Max-Forwards", "70")
    request.add_all("Route", routes)
    request.add("From", sender)
    request.add("To", receiver)
    request.add("Call-ID", call_id)
    request.add("CSeq", f"{cseq} {method}")
    request.add("Content-Length", "0")
    request.call_id = call_id
    request.cseq = cseq
    request.from_tag = tag_in(sender)
    request.to_tag = tag_in(receiver)
    return request


def cancel_for(invite: Request) -> Request:
    """RFC 3261 9.1."""
    return _hop_by_hop("CANCEL", invite, invite.get("to") or "")


def ack_for(invite: Request, refusal: Response) -> Request:
    """The ACK for a response other than 2xx (RFC 3261 17.1.1.3)."""
    return _hop_by_hop("ACK", invite, refusal.get("to") or "")


def _hop_by_hop(method: str, invite: Request, receiver: str) -> Request:
    sender = invite.get("from") or ""
    request = new_request(method, invite.uri, sender, receiver, invite.call_id, invite.cseq, invite.get_all("route"))
    request.push("Via", invite.first("via") or "")
    return request
