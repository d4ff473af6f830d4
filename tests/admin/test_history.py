"""The history's links, limits and masks, fed with packets directly."""

import json
from ipaddress import IPv6Address

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ims_stack.diameter import base, gx, rx
from ims_stack.diameter.avp import Avp
from ims_stack.diameter.message import encode
from ims_stack.events import Event, Packet
from ims_stack.pcc import Arp, Decision
from prioshare.admin import views
from prioshare.admin.history import History
from prioshare.admin.masking import mask
from prioshare.admin.settings import AdminSettings


def new_history(**limits):
    return History(AdminSettings(**limits), lambda _: "as", has_gateway=True)


def request(call_id, method="INVITE", extra="", cseq=1, to_tag=""):
    return (
        f"{method} sip:g@x SIP/2.0\r\nVia: SIP/2.0/UDP 127.0.0.1;branch=z9hG4bK{cseq}\r\n"
        f"From: <sip:a:SECRET@x>;tag=1\r\n"
        f"To: <sip:g@x>{to_tag}\r\nCall-ID: {call_id}\r\nCSeq: {cseq} {method}\r\n{extra}Content-Length: 0\r\n\r\n"
    ).encode()


def feed(history, data, outgoing=False, protocol="sip"):
    history.tap(Packet(1.0, "scscf", outgoing, protocol, "udp", ("127.0.0.1", 1), ("127.0.0.1", 2), data))


def everything(history):
    ladders = [views.ladder(history, record) for record in history.records.by_id.values()]
    return [ladders, [views.message(history, each) for each in history.records.messages.values()]]


def test_a_b2bua_s_call_ids_are_linked_by_the_route_and_a_retransmission_is_counted():
    history, route = new_history(), "Route: <sip:odi-o-1@127.0.0.1;lr>\r\n"
    for _ in range(2):
        feed(history, request("one", extra="Route: <sip:as;lr>\r\n" + route), outgoing=True)
    feed(history, request("two", extra=route))
    (call,), _ = everything(history)
    assert call["call_ids"] == ["one", "two"]
    assert [(each["from"], each["times"]) for each in call["messages"]] == [("scscf", 2), ("as", 1)]


def test_a_register_and_a_call_may_have_one_call_id():
    history = new_history()
    feed(history, request("same", "REGISTER"))
    feed(history, request("same", cseq=2))
    assert [(each["kind"], len(each["messages"])) for each in everything(history)[0]] == [
        ("registration", 1),
        ("call", 1),
    ]


@pytest.mark.parametrize(("limits", "left"), [({"max_calls": 10}, 10), ({"max_bytes": 3500}, 5), ({"max_bytes": 1}, 0)])
def test_the_oldest_calls_go_and_leave_nothing(limits, left):
    history = new_history(**limits)
    for number in range(100):
        feed(history, request(f"c{number}"))
    records = history.records
    assert [each.call_ids for each in records.by_id.values()] == [[f"c{number}"] for number in range(100 - left, 100)]
    assert len(records.messages) == left
    assert records.by_call_id("c0") is None


def test_a_long_call_keeps_its_beginning_and_its_end():
    history = new_history()
    feed(history, request("long"))
    for cseq in range(2, 601):
        feed(history, request("long", "INFO", cseq=cseq, to_tag=";tag=2"))
    (call,), messages = everything(history)
    assert (call["omitted"], len(messages)) == (100, 500)
    assert [each["id"] for each in call["messages"]] == [*range(1, 251), *range(351, 601)]


@pytest.mark.parametrize(
    "text",
    [
        'Authorization: Digest username="a",\r\n response="SECRET"\r\nKEPT: 1',
        "proxy-authorization :\r\n\tSECRET\r\nKEPT: 1",
        'WWW-Authenticate: Digest nonce="SECRET"\r\nKEPT',
        "Proxy-Authenticate: SECRET\nKEPT",
        "Authentication-Info: rspauth=SECRET\r\nKEPT",
        'X: ck="SECRET", IK = SECRET, KEPT',
        "a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:SECRET\r\na=KEPT",
        "a=key-mgmt:mikey SECRET\r\nk=clear:SECRET\r\nKEPT",
        "INVITE sips:KEPT:SECRET@host:5061 SIP/2.0",
        "Refer-To: <sip:a@b?Authorization=SECRET&KEPT=1>",
        "c: application/mikey\r\nKEPT: 1\r\n\r\nSECRET\r\n--SECRET",
        'Content-Type: multipart/mixed;boundary="b"\r\n\r\n--b\r\n'
        "Content-Type: Application/MIKEY\r\n\r\nSECRET\r\n--b\r\nKEPT",
    ],
)
def test_a_secret_is_masked_and_its_neighbours_are_not(text):
    assert "SECRET" not in mask(text)
    assert "KEPT" in mask(text)


def test_ports_are_not_taken_for_passwords():
    text = "Route: <sip:host:5060;lr>,<sip:a@b:5060>, sip:[::1]:5060;x=a@b\r\nRAck: 1 1 INVITE\r\nX: track=1"
    assert mask(text) == text


def test_no_view_shows_a_secret():
    history = new_history()
    feed(history, request("c", extra="Authorization: SECRET\r\n"))
    codec = Avp("Codec-Data", 524, 10415).octets(b"uplink\noffer\na=crypto:1 inline:SECRET\r\na=KEPT\0")
    avps = base.SESSION_ID.text("s") + rx.AF_CHARGING_IDENTIFIER.text("c") + Avp("User-Password", 2).text("SECRET")
    avps += Avp("Media-Component-Description", 517, 10415).group(codec)
    feed(history, encode(0x80, base.AA, base.RX, 1, 1, avps), protocol="diameter")
    shown = json.dumps(everything(history))
    assert "a=KEPT" in shown
    assert "SECRET" not in shown
    assert b"SECRET".hex() not in shown


AAR = encode(0x80, base.AA, base.RX, 1, 1, base.SESSION_ID.text("s") + rx.AF_CHARGING_IDENTIFIER.text("c"))
HEADERS = "Route: <sip:odi-1@h>\r\nContact: <sip:a@h>\r\nResource-Priority: mcpttp.4\r\nFeature-Caps: *;+share\r\n"
SAMPLES = [("sip", request("c", extra=HEADERS)), ("sip", request("c", "REGISTER", HEADERS)), ("diameter", AAR)]


@settings(max_examples=300, derandomize=True, deadline=None)
@given(st.sampled_from(SAMPLES), st.integers(0, 300), st.binary(min_size=1, max_size=3))
def test_a_damaged_message_leaves_the_others_readable(sample, at, noise):
    history, (protocol, data) = new_history(), sample
    feed(history, request("sound"))
    at %= len(data)
    feed(history, data[:at] + noise + data[at + len(noise) :], protocol=protocol)
    assert json.loads(json.dumps(everything(history)))[0][0]["call_ids"] == ["sound"]


def test_gx_is_filed_under_its_call_though_the_ipv6_prefix_has_host_bits():
    history = new_history()
    feed(history, AAR, protocol="diameter")
    ccr = gx.write_ccr(gx.Ccr(gx.RequestType.INITIAL, 0))
    ccr += base.FRAMED_IPV6_PREFIX.octets(b"\0\x40" + IPv6Address("2001:db8::7").packed)
    feed(
        history, encode(0x80, base.CREDIT_CONTROL, base.GX, 2, 2, base.SESSION_ID.text("g") + ccr), protocol="diameter"
    )
    details = {"ue": "2001:db8::/64", "rule": "r", "qci": 1, "original_arp": Arp(9).as_json(), "shared_arp": None}
    history.hear(Event(1.0, "policy", "rule-added", "", "info", "c", "s", details))
    rar = base.SESSION_ID.text("g") + gx.write_rar(Decision(remove=("r",)))
    feed(history, encode(0x80, base.RE_AUTH, base.GX, 3, 3, rar), protocol="diameter")
    (call,), _ = everything(history)
    assert [each["label"] for each in call["messages"]] == ["AAR", "RAR"]
