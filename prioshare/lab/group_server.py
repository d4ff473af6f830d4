"""The lab's group server: the far end of every group call, as an MCPTT controlling function is."""

from __future__ import annotations

from ims_stack.mcptt_info import McpttInfo
from ims_stack.runtime import Runtime
from ims_stack.service import MCPTT_ICSI
from ims_stack.sip.errors import SipError
from ims_stack.sip.fields import uri_in
from ims_stack.sip.message import Request
from ims_stack.sip.priority import Priority, priorities_of
from ims_stack.sip.server_transaction import ServerTransaction
from ims_stack.sip.tokens import new_token
from ims_stack.sip.uri import parse_uri
from prioshare.lab.endpoint import MCPTT_TAGS, Endpoint, LabCall
from prioshare.lab.settings import LabSettings

_COMMANDS = {"call": "plain", "emergency": "update", "hangup": ""}
"""What a MESSAGE may ask for, each with the one option that it takes beside a Resource-Priority."""
_LONGEST_COMMAND = 200


class GroupServer(Endpoint):
    contact_tags = MCPTT_TAGS + ";isfocus"

    def __init__(self, settings: LabSettings, runtime: Runtime) -> None:
        ports = range(20000, 26000, 2)
        super().__init__("group-server", settings.group_server, settings.sip, runtime, ports, settings.max_calls)
        self.routes: list[str] = []
        """The way to the S-CSCF, for the calls that we place."""

    def naming(self, local: str, peer: str) -> McpttInfo:
        return McpttInfo(calling_group=local)

    async def call(
        self, group: str, user: str, priority: str | None = None, *, preconditions: bool = True, call_id: str = ""
    ) -> LabCall:
        """Call a user in a group's name. Both are URIs."""
        headers = (("P-Asserted-Identity", f"<{group}>"), ("P-Asserted-Service", MCPTT_ICSI))
        return await self.place(
            group, user, self.routes, headers, priority=priority, preconditions=preconditions, call_id=call_id
        )

    def on_request(self, transaction: ServerTransaction) -> None:
        request = transaction.request
        words = request.body[:_LONGEST_COMMAND].decode("latin-1").lower().split() if request.method == "MESSAGE" else []
        if words and words[0] in _COMMANDS:
            self._obey(transaction, words[0], words[1:])
            return
        super().on_request(transaction)
        if request.method == "MESSAGE":
            text = f"a MESSAGE to {request.uri} changes nothing: it does not begin with {', '.join(_COMMANDS)}"
            self.report("message", text, call_id=request.call_id)

    def _obey(self, transaction: ServerTransaction, command: str, arguments: list[str]) -> None:
        request = transaction.request
        group = uri_in(request.get("to") or "")
        user = uri_in(request.first("p-asserted-identity") or request.get("from") or "")
        option = _COMMANDS[command] in arguments
        priority = _priority(request, command, [word for word in arguments if word != _COMMANDS[command]])
        if command == "call":
            if not user.host and user.scheme != "tel":
                raise SipError(400, "the sender has no SIP or tel URI to call")
            transaction.reply(200)
            # SIPp ignores a Call-ID up to "///", so one scenario can both ask for this call and answer it.
            call_id = f"{new_token()}///{request.call_id.rpartition('///')[2]}"
            self.in_background(
                self.call(group.text, user.text, priority, preconditions=not option, call_id=call_id), call_id
            )
            return
        pair = (group.aor, user.aor)
        calls = [call for call in self.calls if (parse_uri(call.local).aor, parse_uri(call.peer).aor) == pair]
        if not calls:
            raise SipError(404, f"{user.aor} has no call with {group.aor}")
        transaction.reply(200)
        for call in calls:
            procedure = call.hang_up() if command == "hangup" else call.raise_to_emergency(priority, by_update=option)
            self.in_background(procedure, call.call_id)


def _priority(request: Request, command: str, words: list[str]) -> str | None:
    if len(words) > 1:
        raise SipError(400, f"too many words: write {command} [PRIORITY] [{_COMMANDS[command]}]".removesuffix(" []"))
    try:
        priority = Priority.parse(words[0]) if words else next(iter(priorities_of(request)), None)
    except ValueError as error:
        raise SipError(400, str(error)) from None
    return None if priority is None else str(priority)
