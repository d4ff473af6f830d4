"""What the fuzzer and bench/readers.py have found, and proof that the fuzz targets can find something."""

import tracemalloc

import pytest

from ims_stack.address import ip_of
from ims_stack.sdp import SdpError, parse_sdp
from ims_stack.sip import sharing
from ims_stack.sip.fields import MAX_VALUE_SIZE
from ims_stack.sip.parser import MAX_SEPARATORS, ParseError, parse
from ims_stack.sip.uri import parse_uri
from tests.fuzz.targets import TARGETS
from tests.pcscf.rig import Rig
from tests.support.sip import wire

OURS = "+g.3gpp.priority-share"


def options(*headers):
    required = ["Via: SIP/2.0/UDP a", "From: <sip:a>", "To: <sip:b>", "Call-ID: 1", "CSeq: 1 OPTIONS"]
    return parse(wire("OPTIONS sip:b SIP/2.0", [*required, *headers]))


@pytest.mark.parametrize("name", TARGETS)
def test_every_seed_passes(name):
    check, seeds = TARGETS[name]
    for seed in seeds:
        check(seed)


@pytest.mark.parametrize(
    ("name", "handler"),
    [
        ("pcscf", "ims_stack.sdp._usable"),
        ("as", "ims_stack.mcptt_info._name"),
        ("policy", "ims_stack.diameter.rx._read_flow"),
    ],
)
def test_a_fault_deep_in_a_node_is_a_finding(name, handler, monkeypatch, caplog):
    monkeypatch.setattr(handler, lambda *args: 1 / 0)
    check, seeds = TARGETS[name]
    with pytest.raises(ZeroDivisionError):
        list(map(check, seeds))
    caplog.get_records("call").clear()


@pytest.mark.parametrize("piece", [f"{OURS}?+a", f"* {OURS}", f"+b {OURS}", f"\x0b{OURS}", f'{OURS}"x"', f"+{OURS}"])
def test_a_misspelt_indicator_is_removed_and_grants_nothing(piece):
    message = options(f"Feature-Caps: *;+a;{piece}")
    assert sharing.take(message) == sharing.SILENT
    assert message.get("feature-caps") == "*;+a"


@pytest.mark.parametrize("piece", [f"{OURS}-x", "+x.g.3gpp.priority-share", f'+a="{OURS}"'])
def test_another_indicator_that_holds_our_name_stays(piece):
    message = options(f"Feature-Caps: *;{piece}")
    assert sharing.take(message) == sharing.SILENT
    assert message.get("feature-caps") == f"*;{piece}"


def test_a_stray_cr_is_refused_on_the_last_header_too():
    with pytest.raises(ParseError, match="a CR with no LF"):
        parse(options().to_bytes().replace(b"\r\n\r\n", b"\r\r\n\r\n"))


@pytest.mark.parametrize("formats", [b"0\ra=x", b"0\0"])
def test_a_media_line_cannot_smuggle_a_line_into_our_own_answer(formats):
    with pytest.raises(SdpError, match="media line"):
        parse_sdp(b"v=0\r\nm=audio 4000 RTP/AVP " + formats + b"\r\n")


@pytest.mark.parametrize("separator", [",", ";"])
def test_items_and_parameters_are_limited_over_all_headers(net, separator):
    rig = Rig(net)
    half = "Subject: " + separator * (MAX_SEPARATORS // 2 - 10)
    leg = rig.originate(half, half, "Content-Type: text/plain", method="MESSAGE", body=separator * 5000)
    leg.respond(200)
    rig.ue.take(200)
    ends = ["From: <sip:alice@ims.test>;tag=1", "To: <sip:b@ims.test>", "Call-ID: 1", "CSeq: 1 MESSAGE"]
    rig.ue.send(wire("MESSAGE sip:b SIP/2.0", [f"Via: SIP/2.0/UDP {rig.ue.address}", *ends, half, half, half]))
    assert f"commas and semicolons, and the limit is {MAX_SEPARATORS}" in rig.ue.take(513).get("warning")
    assert not rig.core.inbox
    rig.assert_clean()


def test_one_address_is_limited(net):
    rig = Rig(net)
    contact = f"Contact: <sip:{'%41' * (MAX_VALUE_SIZE // 3)}@a>"
    rig.ue.request("REGISTER", "sip:ims.test", contact, sender="<sip:a@ims.test>;tag=1", to="<sip:a@ims.test>")
    assert f"the limit is {MAX_VALUE_SIZE}" in rig.ue.take(513).get("warning")
    rig.assert_clean()


@pytest.mark.parametrize(
    "read",
    [
        lambda number: ip_of(f"{number}" + "a" * 10_000),
        lambda number: parse_uri(f"sip:{number}" + "".join(f";{name}" for name in range(10, 90))),
        lambda number: options(f"X{number}{'a' * 10_000}: b"),
    ],
)
def test_no_cache_keeps_what_is_large(read):
    tracemalloc.start()
    try:
        for number in range(100):
            read(number)
        kept, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert kept < 200_000
