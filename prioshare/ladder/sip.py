"""What a ladder says of a SIP message."""

from __future__ import annotations

from ims_stack.sip import sharing
from ims_stack.sip.body import parts_of
from ims_stack.sip.errors import SipError
from ims_stack.sip.message import Message, Response
from ims_stack.sip.parser import parse
from ims_stack.sip.priority import priorities_of
from prioshare.ladder.reading import Reading


def read_sip(data: bytes) -> Reading | None:
    try:
        message = parse(data)
    except SipError:
        return Reading("not SIP")
    status = message.status if isinstance(message, Response) else 0
    if status == 100:
        return None
    label = message.label.replace(" to ", " ")
    note = "" if status else " ".join(map(str, priorities_of(message)))
    return Reading(label, note, _signalled(message), (message.call_id, message.cseq, label))


def _signalled(message: Message) -> bool | None:
    signal = sharing.read(message)
    if signal.header is not None:
        return signal.header
    if message.method == "REGISTER" and not signal.indicator:
        try:
            enclosed = [parse(part.content) for part in parts_of(message) if part.media_type == "message/sip"]
        except SipError:
            return None
        return any(sharing.read(each).indicator for each in enclosed) or None
    return signal.indicator or None
