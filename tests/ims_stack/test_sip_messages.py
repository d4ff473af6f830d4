import contextlib
from operator import attrgetter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ims_stack.sip import sharing
from ims_stack.sip.body import Part, multipart, parts_of, sdp_of
from ims_stack.sip.contacts import contacts_of, removes_all
from ims_stack.sip.errors import SipError
from ims_stack.sip.fields import parse_via, tag_in
from ims_stack.sip.parser import ParseError, parse
from ims_stack.sip.priority import Priority, priorities_of
from ims_stack.sip.uri import parse_uri
from tests.support.sip import wire

BASE = ["Via: SIP/2.0/UDP a.test;branch=z9hG4bK1", "f: <sip:a@a.test>;tag=1", "t: sip:b@b.test", "i: c"]
OURS = "+g.3gpp.priority-share"


def raw(*headers, body=b""):
    return wire("INVITE sip:b@b.test SIP/2.0", [*BASE, "CSeq: 1 INVITE", *headers], body)


def invite(*headers, body=b""):
    return parse(raw(*headers, body=body))


def test_lists_are_read_over_compact_folded_and_repeated_headers():
    message = invite('m: "a, \\"b" <sip:a,b@c>,\r\n\t<sip:d>', "CONTACT :", "Contact:<sip:e>")
    assert message.items("contact") == ['"a, \\"b" <sip:a,b@c>', "<sip:d>", "<sip:e>"]


def test_the_last_byte_of_a_utf_8_character_is_not_taken_for_a_blank():
    assert invite("s: \xc3\x85 \xc3\xa0").get("subject").encode("latin-1").decode() == "Å à"


@given(st.lists(st.text(st.characters(max_codepoint=255, exclude_characters="\r\n")), max_size=4), st.binary())
def test_any_value_and_body_come_out_as_they_went_in(folds, body):
    data = raw("x-Any :" + "\r\n ".join(folds), body=body)
    assert parse(data).to_bytes() == data


@given(st.integers(0, 200), st.integers(0, 5), st.text('\r\n \t:;,"<>\\@=0\xff', max_size=5))
def test_a_damaged_message_is_read_or_refused_and_nothing_else(at, cut, noise):
    data = raw("Contact: <sip:a@[::1]:5;x>", body=b"v=0")
    with contextlib.suppress(ParseError):
        written = parse(data[:at] + noise.encode("latin-1") + data[at + cut :]).to_bytes()
        assert parse(written).to_bytes() == written


def test_no_header_hides_behind_a_bare_line_feed_and_none_can_be_added_through_a_value():
    message = invite("Subject: x\nPriority-Share: allowed")
    assert sharing.take(message).header is True
    message.add("Warning", "x\r\nPriority-Share: allowed")
    assert parse(message.to_bytes()).get("priority-share") is None


@pytest.mark.parametrize(
    ("data", "status", "cause"),
    [
        (raw("Subject: a\rb"), 400, "CR with no LF"),
        (raw("no colon"), 400, "not a header"),
        (raw("To: <sip:c@c.test>"), 400, "more than one To"),
        (raw(body=b"abc")[:-1], 400, "the body has 2 bytes"),
        (raw(*["X: y"] * 251), 513, "257 headers"),
        (raw(body=b"x" * 65535), 513, "the limit is 65535"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refusal_names_its_cause(data, status, cause):
    with pytest.raises(ParseError, match=cause) as caught:
        parse(data)
    assert caught.value.status == status


@pytest.mark.parametrize(
    ("text", "fields", "aor"),
    [
        ("SIP:%61l:pw@Host.Test:5070;LR", ("sip", "%61l:pw", "host.test", 5070, {"lr": ""}), "sip:al@host.test"),
        ("sips:[2001:DB8:0::1]:5061", ("sips", "", "2001:db8::1", 5061, {}), "sip:[2001:db8::1]"),
        ("sip:a;b?c@h;user=phone?x=y", ("sip", "a;b?c", "h", None, {"user": "phone"}), "sip:a;b?c@h"),
        ("tel:+1-555-0100;cpc=x", ("tel", "+1-555-0100", "", None, {"cpc": "x"}), "tel:+15550100"),
        ("urn:service:SOS.fire", ("urn", "service:SOS.fire", "", None, {}), "urn:service:sos.fire"),
    ],
)
def test_uris(text, fields, aor):
    uri = parse_uri(text)
    assert (str(uri), uri[1:6], uri.aor) == (text, fields, aor)


@pytest.mark.parametrize(
    "text",
    ["", "bob", "sip:", "sip:a@", "sip:a b", "sip:h:0", "sip:h:65536", "sip:[::g]", "sip:::1", "sip:" + "h" * 256],
)
def test_malformed_uris(text):
    with pytest.raises(SipError):
        parse_uri(text)


def test_emergency_urns():
    uris = ["urn:service:sos", "URN:Service:SOS.Fire", "urn:service:sosx", "sip:sos@h"]
    assert [parse_uri(uri).emergency_service for uri in uris] == ["sos", "sos.fire", None, None]


def test_via_and_tags():
    fields = attrgetter("transport", "host", "port", "branch", "rport")
    assert fields(parse_via("SIP/2.0/UDP h:5060;rport;branch=b")) == ("udp", "h", 5060, "b", True)
    assert fields(parse_via("SIP/2.0/UDP h;branch=b;rport=7;received=10.0.0.1")) == ("udp", "h", None, "b", True)
    with pytest.raises(SipError, match="malformed"):
        parse_via(f"SIP/2.0/UDP {'h' * 256};branch=b;rport")
    assert fields(parse_via("sip / 2.0 / tls [0::1] : 7 ; BRANCH = b;received=::2")) == ("tls", "::1", 7, "b", False)
    values = ['"x;tag=no" <sip:a;tag=no>;tag=yes', "sip:a ; TAG = yes", '<sip:a>;x=";tag=no"']
    assert [tag_in(value) for value in values] == ["yes", "yes", ""]


def test_each_contact_gets_the_expiry_that_applies_to_it():
    message = invite('m: <sip:a>;expires=0;+sip.instance="<urn:x,y>", sip:b', "Expires: 60")
    assert [(each.uri.host, each.expires) for each in contacts_of(message)] == [("a", 0), ("b", 60)]
    assert (removes_all(message), removes_all(invite("m: *"))) == (False, True)


def test_nested_multipart():
    body = (
        b"preamble\r\n--b \r\n\r\nplain\r\n"
        b"--b\r\nContent-Type: application/sdp\r\nContent-Disposition: early-session\r\n\r\nv=early\r\n"
        b'--b\r\ncontent-type: Multipart/Related;\r\n boundary="b 2"\r\n\r\n'
        b"--b 2\r\nContent-Type: application/x\r\n\r\n\x00\r\n\r\n\xff\r\r\n"
        b"--b 2\r\nContent-Type: Application/SDP; x=y\r\n\r\nv=0\r\n\r\n--b 2--\r\n"
        b"--b--\r\nepilogue\r\n--b\r\n"
    )
    message = invite("Content-Type: multipart/mixed;boundary=b", body=body)
    assert parts_of(message) == [
        Part("text/plain", "", b"plain"),
        Part("application/sdp", "early-session", b"v=early"),
        Part("application/x", "", b"\x00\r\n\r\n\xff\r"),
        Part("application/sdp", "", b"v=0\r\n"),
    ]
    assert sdp_of(message) == b"v=0\r\n"


def nested(depth):
    part = ("application/sdp", b"v=0")
    for _ in range(depth):
        part = multipart([part])
    return part


@pytest.mark.parametrize(
    ("cause", "part"),
    [
        ("more than 8 deep", nested(9)),
        ("more than 128 parts", multipart([("a/b", b"")] * 129)),
        ("names no boundary", ("multipart/mixed", b"x")),
        ("does not hold its boundary", ("multipart/mixed;boundary=b", b"x")),
    ],
)
def test_a_bad_multipart_body_names_its_fault(cause, part):
    with pytest.raises(SipError, match=cause):
        parts_of(invite(f"Content-Type: {part[0]}", body=part[1]))


@pytest.mark.parametrize(
    ("values", "found", "kept"),
    [
        ([f"*;{OURS}"], True, []),
        ([f"* ; {OURS.upper()}", f"*;{OURS}"], True, []),
        ([f'*;+a;{OURS};+b="x;y,z"'], True, ['*;+a;+b="x;y,z"']),
        (["*;+a ,*;+b", f"*;+c,\r\n *;{OURS}, *;+d", "*"], True, ["*;+a ,*;+b", "*;+c, *;+d", "*"]),
        ([f'*;{OURS}="true";+a="<sip:x>"'], True, ['*;+a="<sip:x>"']),
        ([f"*;{OURS}d ,*;+x.{OURS[1:]}"], False, [f"*;{OURS}d ,*;+x.{OURS[1:]}"]),
        ([f'*;+a="\\";{OURS}"'], False, [f'*;+a="\\";{OURS}"']),
        ([f"*;{OURS[1:]};+a"], False, ["*;+a"]),
        ([f'*;+a="open;{OURS}', "*;+b"], False, ["*;+b"]),
    ],
)
def test_the_indicator_goes_and_every_other_stays(values, found, kept):
    message = invite(*(f"feature-CAPS: {value}" for value in values))
    assert sharing.read(message) == sharing.take(message) == (found, None)
    assert message.to_bytes() == raw(*(f"feature-CAPS: {value}" for value in kept))


@pytest.mark.parametrize(("value", "allowed"), [("Allowed ;x", True), ("not-allowed", False), ("other", False)])
def test_the_priority_share_header_is_read_and_removed(value, allowed):
    message = invite(f"priority-share: {value}", "Priority-Share: allowed")
    assert sharing.take(message) == (False, allowed)
    assert message.to_bytes() == raw()


def test_the_indicator_is_added_above_the_others():
    message = invite("Feature-Caps: *;+a")
    sharing.add_indicator(message)
    assert message.to_bytes() == raw(f"Feature-Caps: *;{OURS}", "Feature-Caps: *;+a")


def test_only_18x_and_2xx_carry_feature_caps():
    statuses = (100, 180, 183, 199, 200, 486)
    assert [each for each in statuses if sharing.carries_feature_caps(invite().reply(each))] == [180, 183, 200]


def test_resource_priority():
    message = invite("Resource-Priority: dsn.flash, MCPTTP.15,mcpttq.16", "resource-priority: mcpttp.1 , ets.0")
    assert [str(each) for each in priorities_of(message)] == ["mcpttp.15", "ets.0"]
    assert [Priority.parse(text).rank for text in ("mcpttp.15", "ets.0", "wps.4", "esnet.4")] == [15, 4, 0, 4]
    with pytest.raises(ValueError, match="0 to 15"):
        Priority.parse("mcpttp.16")


@pytest.mark.parametrize("sender", ["<sip:a@h>", '"A" <sip:a@h>;tag=x.1', "<sip:a@h;tag=no>;tag=x", '""<sip:a@h>'])
@pytest.mark.parametrize("cseq", ["1 BYE", "000000007 BYE", "999999999 BYE"])
def test_the_usual_spelling_reads_the_same_as_any_other(sender, cseq):
    def identity(colon):
        fields = {"Via": "SIP/2.0/UDP h", "From": sender, "To": "<sip:b@h>;tag=y", "Call-ID": "a:b@c", "CSeq": cseq}
        lines = "".join(f"{name}{colon}{value}\r\n" for name, value in fields.items())
        message = parse(f"BYE sip:b@h SIP/2.0\r\n{lines}\r\n".encode())
        return message.call_id, message.from_tag, message.to_tag, message.cseq

    assert identity(": ") == identity(":\t")
