"""Third-party REGISTER, in each form that its body takes (TS 24.229 5.4.1.7 and 5.4.1.7A)."""

from __future__ import annotations

from enum import Enum

from ims_stack.mcptt_info import MCPTT_INFO, McpttInfo
from ims_stack.sip.agent_call import set_parts
from ims_stack.sip.body import multipart
from ims_stack.sip.build import new_request
from ims_stack.sip.flow import Flow
from ims_stack.sip.message import Request, Response
from ims_stack.sip.tokens import MAGIC_COOKIE, new_token
from ims_stack.sip.uri import parse_uri
from prioshare.check.link import Link, Seen, cause_of
from prioshare.check.reader import INDICATOR
from prioshare.lab.endpoint import MCPTT_TAGS

EXPIRES = 600
_SERVICE_INFO = b'<?xml version="1.0"?>\r\n<ims-3gpp version="1"><service-info>mcptt</service-info></ims-3gpp>'


class Form(Enum):
    MULTIPART = "multipart/mixed, with the 200"
    ALONE = "message/sip"
    SERVICE_INFO = "multipart/mixed, behind service information"
    NESTED = "multipart/mixed, with a multipart body of its own"
    APPLICATION = "application/sip"


class Subscriber:
    """One user with one contact."""

    def __init__(self, link: Link, identity: str) -> None:
        self.identity = identity
        self.contact = link.listener.uri(parse_uri(identity).user)
        self._link = link
        self._call_ids = new_token(), new_token()
        self._cseq = 0

    async def register(self, form: Form, *, announced: bool, expires: int = EXPIRES) -> Seen | str:
        """The AS's final response, or why there is none."""
        link = self._link
        finals: list[Seen | str] = []

        def responded(response: Response, source: Flow | None) -> None:
            if response.status >= 200:
                itself = "that address is the check's own"
                finals.append(link.seen(response, source) or (itself if source else cause_of(response)))
                link.wake()

        self._cseq += 1
        ours, user = f"<{link.listener.uri()}>", f"<{self.identity}>"
        sender = f"{ours};tag={new_token()}"
        request = new_request("REGISTER", link.server.text, sender, user, self._call_ids[0], self._cseq)
        request.add("Contact", ours)
        request.add("Expires", str(expires))
        set_parts(request, self._parts(form, announced, expires))
        link.stack.send(request, responded, link.target)
        return finals[0] if await link.must(lambda: finals) else link.silence("response to the REGISTER")

    def _parts(self, form: Form, announced: bool, expires: int) -> list[tuple[str, bytes]]:
        inner = self._of_ue(form, announced, expires)
        if form in (Form.ALONE, Form.APPLICATION):
            return [(form.value, inner.to_bytes())]
        granted = [("Contact", inner.get("contact") or "")] if expires else []
        ok = inner.reply(200, headers=[*granted, ("P-Associated-URI", f"<{self.identity}>")])
        first = [("application/3gpp-ims+xml", _SERVICE_INFO)] if form is Form.SERVICE_INFO else []
        return [*first, ("message/sip", inner.to_bytes()), ("message/sip", ok.to_bytes())]

    def _of_ue(self, form: Form, announced: bool, expires: int) -> Request:
        user, listener = f"<{self.identity}>", self._link.listener
        domain = f"sip:{self.identity.rpartition('@')[2]}"
        inner = new_request("REGISTER", domain, f"{user};tag={new_token()}", user, self._call_ids[1], self._cseq)
        inner.push("Via", f"{listener.via};branch={MAGIC_COOKIE}{new_token()}")
        inner.add("Contact", f"<{self.contact}>;expires={expires}{MCPTT_TAGS}")
        inner.add("Expires", str(expires))
        if announced:
            inner.add("Feature-Caps", f"*;+{INDICATOR}")
        if form is Form.NESTED:
            inner.set_body(*multipart([(MCPTT_INFO, McpttInfo().to_bytes())]))
        return inner
