"""What must hold for any bytes given to a reader. Each check raises only if it has found a fault."""

import contextlib
import re

from ims_stack.diameter import base, gx, rx
from ims_stack.diameter.avp import Avps, DiameterError
from ims_stack.diameter.describe import describe
from ims_stack.diameter.message import Framer, encode
from ims_stack.mcptt_info import McpttInfoError, parse_mcptt_info
from ims_stack.sdp import SdpError, parse_sdp
from ims_stack.sip import sharing
from ims_stack.sip.body import parts_of
from ims_stack.sip.contacts import contacts_of
from ims_stack.sip.errors import SipError
from ims_stack.sip.fields import parse_name_addr, parse_via
from ims_stack.sip.message import Request
from ims_stack.sip.parser import ParseError, parse
from ims_stack.sip.priority import priorities_of
from ims_stack.sip.service_id import asserted_service, claimed_service
from tests.support.diameter import framed


def lenient_reader_finds_sharing(data):
    """A reader that shares no code with ours: any case and spacing, a plus or none, and a bare LF as a line's end."""
    head = re.split(r"\r?\n\r?\n", data.decode("latin-1").lower())[0]
    for line in re.sub(r"\r?\n[ \t]", " ", head).split("\n")[1:]:
        name, _, value = line.partition(":")
        if name.strip() == "priority-share":
            return True
        if name.strip() == "feature-caps":
            for piece in re.split(r"[;,]", re.sub(r'"(?:[^"\\]|\\.)*"', '""', value)):
                if re.match(r"[\s*]*\+?\s*g\.3gpp\.priority-shar(e|ing)(?![\w.!'%-])", piece):
                    return True
    return False


def sip(data):
    try:
        message = parse(data)
    except ParseError as error:
        if error.request is not None:
            refusal = error.request.refusal(error).to_bytes()
            assert refusal.index(b"\r\n\r\n") == len(refusal) - 4
        return
    relayed = message.to_bytes()
    again = parse(relayed)
    assert (again.to_bytes(), again.names, again.body) == (relayed, message.names, message.body)
    head, blank, _ = data.partition(b"\r\n\r\n")
    if blank and head[:1] != b"\r" and head.count(b"\n") == head.count(b"\r\n"):
        assert data.partition(b"\r\n")[2].startswith(relayed.partition(b"\r\n")[2])
    for name in ("via", "from", "to", "route", "contact"):
        for item in message.items(name):
            with contextlib.suppress(SipError):
                assert parse_via(item).host if name == "via" else parse_name_addr(item).uri.contact_key
    for reader in (parts_of, contacts_of, priorities_of, asserted_service, claimed_service):
        with contextlib.suppress(SipError):
            reader(message)
    if isinstance(message, Request):
        assert parse(message.reply(200).to_bytes()).to_tag or message.to_tag == ""
    assert sharing.read(message) == sharing.take(message)
    assert sharing.read(parse(message.to_bytes())) == sharing.SILENT
    assert not lenient_reader_finds_sharing(message.to_bytes())


def multipart(data):
    """The first line is the Content-Type."""
    kind, _, body = data.partition(b"\n")
    message = Request("INVITE", "sip:a")
    message.set_body(kind.decode("latin-1"), body)
    with contextlib.suppress(SipError):
        assert all(part.content in body for part in parts_of(message))


def sdp(data):
    with contextlib.suppress(SdpError):
        for media in parse_sdp(data):
            assert 0 <= media.port <= 65535
            assert 0 < media.rtcp_port <= 65535
            assert not re.search(r"[\r\n\0]", media.formats)


def mcptt_info(data):
    try:
        info = parse_mcptt_info(data)
    except McpttInfoError:
        return
    assert parse_mcptt_info(info.to_bytes()).emergency == info.emergency


_ROUND_TRIPS = (
    (rx.read_aar, rx.write_aar),
    (rx.read_rar, rx.write_rar),
    (rx.read_aaa, rx.write_aaa),
    (gx.read_ccr, gx.write_ccr),
    (gx.read_reports, gx.write_reports),
    (lambda avps: gx.read_decision(avps, {}.get)[0], gx.write_rar),
    (base.read_result, base.write_result),
)


def avps(data):
    """Whatever an Rx or Gx reader accepts can be written, and then reads the same."""
    assert describe(encode(0, base.AA, base.RX, 1, 1, data))
    for read in (rx.read_asr, base.read_origin):
        with contextlib.suppress(DiameterError):
            read(Avps(data))
    for read, write in _ROUND_TRIPS:
        try:
            value = read(Avps(data))
        except DiameterError:
            continue
        assert read(Avps(write(value))) == value


def diameter_stream(data):
    """The first byte is the size of the pieces."""

    def cut(step):
        framer, found = Framer(), []
        try:
            for at in range(1, len(data), step):
                for message in framed(framer, data[at : at + step]):
                    found.append(message.data)
        except DiameterError as error:
            found.append(error.code)
        return found

    if data:
        assert cut(data[0] + 1) == cut(len(data))
        assert describe(data[1:])
