"""From a command's descriptors to what a stream should be. Nothing here changes anything, so a refusal is free."""

from __future__ import annotations

import ipaddress
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from ims_stack import sdp
from ims_stack.address import ip_of
from ims_stack.h248 import mp
from ims_stack.h248.errors import Code, H248Error
from ims_stack.h248.message import Events, LocalControl, Mode, Stream
from ims_stack.offer_answer import connection
from mrf.mrfp.media import Flow
from mrf.mrfp.settings import MrfpSettings
from mrf.mrfp.sockets import Place

MAX_SDP = 4096
RTP_PROFILES = ("RTP/AVP", "RTP/AVPF")
# The inactivity timer (H.248.14), in units of 10 ms.
INACTIVITY, MAX_INACTIVITY = "it/ito", "mit"

_CONNECTION = re.compile(r"^c=IN +IP([46]) +(\S+)", re.MULTILINE | re.IGNORECASE)
_OPEN_PORT = re.compile(r"^(m=\S+ +)\$", re.MULTILINE)
_ABOUT_FORMAT = re.compile(r"a=(?:rtpmap|fmtp|rtcp-fb):([0-9]+) ")
_RTPMAP = re.compile(r"a=rtpmap:([0-9]+) +(\S+)")
_FIRST_DYNAMIC = 35


def packages(settings: MrfpSettings) -> dict[str, int]:
    optional = {"it": True, mp.DIFFSERV_PACKAGE: settings.dscp, settings.ecn_names.package: settings.ecn}
    return mp.PACKAGES | {name: 1 for name, supported in optional.items() if supported}


def events_of(settings: MrfpSettings, *, root: bool) -> dict[str, str | None]:
    """The events that may be asked for, each with the one parameter that it takes."""
    if root:
        return {mp.CONGESTION: None, INACTIVITY: MAX_INACTIVITY}
    ecn: dict[str, str | None] = {settings.ecn_names.failure: None} if settings.ecn else {}
    return {mp.RELEASED: None, mp.HEARTBEAT: mp.TIMER_X, **ecn}


def check_events(events: Events, settings: MrfpSettings, *, root: bool) -> None:
    known = events_of(settings, root=root)
    for event in events.events:
        if event.name not in known:
            raise unknown(event.name, Code.NO_SUCH_EVENT, settings)
        for name, value in event.parameters.items():
            if name != known[event.name]:
                raise H248Error(Code.UNKNOWN_PARAMETER, f"{event.name} has no parameter {name}")
            mp.read_number(name, value)


def unknown(name: str, code: Code, settings: MrfpSettings) -> H248Error:
    package = name.partition("/")[0]
    if package not in packages(settings):
        return H248Error(Code.UNKNOWN_PACKAGE, f"package {package} is not supported")
    return H248Error(code, f"{name} is not supported here")


@dataclass(frozen=True, slots=True)
class Plan:
    """All that the MRFC has said about one stream."""

    host: str
    local: sdp.Media
    remote: sdp.Media | None
    remote_text: str | None
    control: LocalControl
    flow: Flow

    def local_text(self, port: int) -> str:
        media = self.local
        lines = ["v=0", f"c={connection(self.host)}"]
        lines.append(f"m={media.kind} {port} {media.protocol if media.is_rtp else 'udp'} {media.formats}")
        lines += [f"b={name}:{value}" for name, value in media.bandwidths.items()]
        kept = media.formats.split()
        for line in sorted(media.lines[1:], key=lambda line: line[0] != "b"):  # RFC 8866 5: b= comes before a=
            about = _ABOUT_FORMAT.match(line)
            if line.startswith("a=rtcp:"):
                lines.append(f"a=rtcp:{port + 1}")
            elif about is None or about[1] in kept:
                lines.append(line)
        return "".join(f"{line}\r\n" for line in lines)


def plan(asked: Stream, old: Plan | None, port: int | None, settings: MrfpSettings) -> Plan | None:
    """What a stream that is `old`, on `port`, becomes. None releases it, as an empty Local or port 0 asks."""
    control = _control(asked.control or LocalControl(), old.control if old else LocalControl(Mode.INACTIVE), settings)
    remote, remote_text = (old.remote, old.remote_text) if old else (None, None)
    if asked.remote is not None:
        remote_text = _first_description(asked.remote) or None
        remote = _read(remote_text, "Remote") if remote_text else None
    if asked.local is not None:
        text = _first_description(asked.local)
        if not text:
            return None
        filled, open_port = _OPEN_PORT.subn(r"\g<1>9", text)
        local = _read(filled, "Local")
        if not local.port:
            return None
        if not open_port and local.port != port:
            raise H248Error(Code.BAD_VALUE, f"port {local.port} is not this stream's; write $ to have one chosen")
        host = _host(text, old.host if old else None, settings.media_hosts)
        _check_kind(local)
        if old and (host, local.kind) != (old.host, old.local.kind):
            raise H248Error(Code.BAD_VALUE, "a stream keeps its address and kind of media; use a new stream")
        if local.is_rtp and not control.reserved_value:
            local.formats = _one_codec(local, remote)
    elif old:
        host, local = old.host, old.local
    else:
        raise H248Error(Code.MISSING_DESCRIPTOR, f"the new stream {asked.id} needs a Local descriptor")
    return Plan(host, local, remote, remote_text, control, _flow(host, local, remote, control, settings))


def _control(asked: LocalControl, old: LocalControl, settings: MrfpSettings) -> LocalControl:
    names = settings.ecn_names
    known = ([mp.DSCP] if settings.dscp else []) + ([names.enable, names.method] if settings.ecn else [])
    for name in asked.properties:
        if name not in known:
            raise unknown(name, Code.UNKNOWN_PROPERTY, settings)
    if asked.reserved_group:
        raise H248Error(Code.NOT_IMPLEMENTED, "ReservedGroup is not supported; the first description is used")
    properties = {**old.properties, **asked.properties}
    if names.method in asked.properties:
        if not mp.read_flag(names.enable, properties.get(names.enable, mp.OFF)):
            raise H248Error(Code.BAD_VALUE, f"{names.method} needs {names.enable} = ON")
        if properties[names.method].lower() not in ("leap", "inactive"):
            raise H248Error(Code.BAD_VALUE, f"{names.method} must be leap or inactive; this MRFP does not probe")
    reserved = old.reserved_value if asked.reserved_value is None else asked.reserved_value
    return replace(old, mode=asked.mode or old.mode, reserved_value=reserved, properties=properties)


def _first_description(text: str) -> str:
    """Further ones are alternatives, in falling order of preference (H.248.1 7.1.8)."""
    if len(text) > MAX_SDP:
        raise H248Error(Code.INVALID_SDP, f"the SDP is longer than {MAX_SDP} characters")
    text = text.strip()
    if text and not text.startswith("v="):
        text = f"v=0\r\n{text}"
    return text and text.split("\nv=")[0].rstrip() + "\r\n"


def _read(text: str, name: str) -> sdp.Media:
    try:
        sections = sdp.parse_sdp(text.encode("latin-1", "replace"))
    except sdp.SdpError as error:
        raise H248Error(Code.INVALID_SDP, f"{name}: {error}") from None
    if len(sections) != 1:
        raise H248Error(Code.INVALID_SDP, f"{name} must have one m= line; each needs a stream of its own")
    media = sections[0]
    if media.port and media.is_rtp:
        formats = media.formats.split()
        if not formats or not all(re.fullmatch(r"[0-9]{1,3}", each) and int(each) < 128 for each in formats):
            raise H248Error(Code.INVALID_SDP, f"{name} must list payload types from 0 to 127")
    if name == "Remote" and media.port:
        written = _CONNECTION.findall(text)
        if not written or ip_of(written[-1][1]) is None:
            raise H248Error(Code.BAD_VALUE, "Remote needs a c= line with an IP address")
    return media


def _check_kind(media: sdp.Media) -> None:
    if media.protocol not in RTP_PROFILES and not (media.is_floor_control and media.protocol == "UDP"):
        what = f"{media.kind[:20]} over {media.protocol[:20]}"
        raise H248Error(Code.UNSUPPORTED_MEDIA, f"{what} is not RTP/AVP, RTP/AVPF or floor control")


def _host(text: str, old: str | None, hosts: Sequence[str]) -> str:
    written = _CONNECTION.findall(text)
    if not written:
        return old or hosts[0]
    version, address = written[-1]
    for host in hosts:
        if (":" in host) == (version == "6") and (address == "$" or ip_of(address) == host):
            return host
    raise H248Error(Code.BAD_VALUE, f"IP{version} {address[:50]} is not here; media is on {' and '.join(hosts)}")


def _codecs(media: sdp.Media | None) -> Mapping[int, str]:
    """A name for each payload type, the same for every party that has the codec."""
    if media is None or not media.port or not media.is_rtp:
        return {}
    names = {found[1]: found[2].lower().removesuffix("/1") for found in map(_RTPMAP.match, media.lines) if found}
    numbers = map(int, media.formats.split())
    return {each: names.get(str(each), str(each)) if each >= _FIRST_DYNAMIC else str(each) for each in numbers}


def _one_codec(local: sdp.Media, remote: sdp.Media | None) -> str:
    """Without ReserveValue the MRFP chooses one of the alternatives (H.248.1 7.1.8)."""
    ours, theirs = _codecs(local), _codecs(remote).values()
    return str(next((number for number, codec in ours.items() if codec in theirs), next(iter(ours))))


def _place(address: str, port: int, host: str) -> Place:
    ip = ipaddress.ip_address(address)
    if (":" in address) != (":" in host) or getattr(ip, "ipv4_mapped", None):
        raise H248Error(Code.BAD_VALUE, f"Remote is at {address}, in another address family than Local ({host})")
    if ip.is_multicast or address == "255.255.255.255":
        raise H248Error(Code.BAD_VALUE, f"Remote is at {address}, which is not one host")
    return address, port


def _flow(host: str, local: sdp.Media, remote: sdp.Media | None, control: LocalControl, settings: MrfpSettings) -> Flow:
    peer = control_peer = None
    muxed = not local.is_rtp
    if remote and remote.port and remote.address:
        if (remote.kind, remote.is_rtp) != (local.kind, local.is_rtp):
            raise H248Error(Code.UNSUPPORTED_MEDIA, "Local and Remote describe different kinds of media")
        muxed = muxed or (local.rtcp_mux and remote.rtcp_mux)
        peer = _place(remote.address, remote.port, host)
        control_peer = peer if muxed else _place(remote.rtcp_address or remote.address, remote.rtcp_port, host)
    names, properties = settings.ecn_names, control.properties
    enabled = mp.read_flag(names.enable, properties.get(names.enable, mp.OFF))
    return Flow(
        sends=control.mode in (Mode.SEND_RECEIVE, Mode.SEND_ONLY),
        receives=control.mode in (Mode.SEND_RECEIVE, Mode.RECEIVE_ONLY),
        loops=control.mode is Mode.LOOPBACK,
        peer=peer,
        control_peer=control_peer,
        muxed=muxed,
        accepted=_codecs(local),
        wanted={codec: number for number, codec in reversed(list(_codecs(remote).items()))},
        dscp=mp.read_dscp(properties.get(mp.DSCP, "0")),
        ecn=enabled and local.is_rtp and properties.get(names.method, "leap").lower() == "leap",
    )
