"""The Mp procedures as H.248 commands (TS 23.333 8.20 and 8.21), and what their replies say."""

from __future__ import annotations

from typing import NamedTuple

from ims_stack.address import Address
from ims_stack.h248 import mp
from ims_stack.h248.message import (
    ALL,
    NULL,
    ROOT,
    Action,
    Command,
    Event,
    Events,
    LocalControl,
    Media,
    Mode,
    Stream,
    Verb,
)
from ims_stack.offer_answer import connection
from ims_stack.sdp import SdpError, parse_sdp
from mrf.mrfc import media
from mrf.mrfc.media import STREAM_IDS, MediaSession, media_lines
from mrf.mrfc.settings import MrfcSettings

_MODES = {
    "sendrecv": Mode.SEND_RECEIVE,
    "sendonly": Mode.SEND_ONLY,
    "recvonly": Mode.RECEIVE_ONLY,
    "inactive": Mode.INACTIVE,
}

PROBE = Action(NULL, (Command(Verb.AUDIT_VALUE, ROOT, audit=()),))
WATCH_CONGESTION = Action(NULL, (Command(Verb.MODIFY, ROOT, events=Events(1, (Event(mp.CONGESTION),))),))
CLEAR = Action(ALL, (Command(Verb.SUBTRACT, ALL, audit=(), wildcard_reply=True),))


class Support(NamedTuple):
    """What an MRFP can do. Nothing else is asked of it."""

    priority: bool = False
    dscp: bool = False
    ecn: bool = False


class Wish(NamedTuple):
    """All that a termination is told, so that a change shows by comparison."""

    streams: tuple[Stream, ...]
    events: Events
    dscp: int
    ecn: frozenset[int]
    """The streams on which ECN is on."""


def wish_for(session: MediaSession, level: int, support: Support, settings: MrfcSettings) -> Wish:
    accepted = session.accepted
    # A stream that the caller has removed keeps its ports until the call ends.
    idle = [Stream(STREAM_IDS[kind], LocalControl(Mode.INACTIVE)) for kind in session.local if kind not in accepted]
    streams = [_stream(stream, session.local.get(kind), settings) for kind, stream in accepted.items()]
    ecn = frozenset(STREAM_IDS[kind] for kind, stream in accepted.items() if stream.ecn and session.ecn)
    events = [Event(mp.RELEASED), Event(mp.HEARTBEAT, {mp.TIMER_X: str(settings.heartbeat)})]
    if ecn:
        events.append(Event(settings.ecn_names.failure))
    dscp = (settings.priority_dscp if level else settings.ordinary_dscp) if support.dscp else 0
    return Wish((*streams, *idle), Events(1, tuple(events)), dscp, ecn)


def command(verb: Verb, termination: str, wish: Wish, before: Wish | None, names: mp.EcnNames) -> Command:
    """An Add or Modify. A property that was never on is left out, as the MRFP may not know it."""
    streams = []
    for stream in wish.streams:
        properties = {}
        if wish.dscp or (before and before.dscp):
            properties[mp.DSCP] = mp.write_dscp(wish.dscp)
        if stream.id in wish.ecn:
            properties |= {names.enable: mp.ON, names.method: "leap"}
        elif before and stream.id in before.ecn:
            properties[names.enable] = mp.OFF
        assert stream.control is not None
        control = LocalControl(stream.control.mode, stream.control.reserved_value, properties=properties)
        streams.append(Stream(stream.id, control, stream.local, stream.remote))
    events = None if before and before.events == wish.events else wish.events
    return Command(verb, termination, Media(tuple(streams)), events)


def subtract(context: int, termination: str) -> Action:
    return Action(context, (Command(Verb.SUBTRACT, termination, audit=()),))


def local_addresses(added: Command, session: MediaSession) -> dict[str, Address]:
    """Where the MRFP takes each kind of media. Raises SdpError."""
    descriptions = {stream.id: stream.local for stream in (added.media.streams if added.media else ())}
    found = {}
    for kind in session.accepted:
        sections = parse_sdp((descriptions.get(STREAM_IDS[kind]) or "v=0").encode("latin-1", "replace"))
        if not sections or not sections[0].address or not sections[0].port:
            raise SdpError(f"it has no local address and port for the {kind}")
        found[kind] = Address(sections[0].address, sections[0].port)
    return found


def _stream(stream: media.Stream, local: Address | None, settings: MrfcSettings) -> Stream:
    if local:
        ours = _sdp(connection(local.host), media_lines(stream, str(local.port)))
    else:
        like = stream.remote.host if stream.remote else settings.h248.host
        ours = _sdp(connection(like, "$"), media_lines(stream, "$"))
    theirs = None
    if stream.remote:
        rtcp = [f"a=rtcp:{stream.rtcp.port} {connection(stream.rtcp.host)}"] if stream.rtcp else []
        theirs = _sdp(connection(stream.remote.host), media_lines(stream, str(stream.remote.port)) + rtcp)
    # Without ReserveValue the MRFP would keep one format of the list, and DTMF would be lost.
    control = LocalControl(_MODES[stream.direction], reserved_value=len(stream.codecs) > 1 or None)
    return Stream(STREAM_IDS[stream.kind], control, ours, theirs)


def _sdp(address: str, lines: list[str]) -> str:
    return "\r\n".join(["v=0", f"c={address}", *lines, ""])
