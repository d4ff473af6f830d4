"""What is remembered for speed must never change a result, nor grow without end."""

import gc
import ipaddress
import sys

from hypothesis import given
from hypothesis import strategies as st

from ims_stack import memo
from ims_stack.address import ip_of
from ims_stack.sdp import SdpError, parse_sdp
from ims_stack.sip import layout
from ims_stack.sip.errors import SipError
from ims_stack.sip.fields import parse_via
from ims_stack.sip.grammar import split_list
from ims_stack.sip.parser import parse
from tests.support.sip import wire

REQUIRED = ["Via: SIP/2.0/UDP a;branch=z9hG4bK1", "f: <sip:a@b>;tag=1", "t: <sip:c@d>", "i: 1", "CSeq: 1 INVITE"]


def invite(*headers):
    return parse(wire("INVITE sip:c@d SIP/2.0", [*REQUIRED, *headers]))


def outcome(read, given):
    try:
        result = read(given)
    except (SipError, SdpError) as error:
        return str(error)
    return [
        {name: getattr(each, name) for name in dir(each) if name[0] != "_"}
        for each in (result if isinstance(result, list) else [result])
    ]


def assert_history_is_no_matter(read, inputs):
    alone = []
    for each in inputs:
        memo.forget_all()
        alone.append(outcome(read, each))
    assert [outcome(read, each) for each in inputs * 2] == alone * 2


VIA_PIECES = st.lists(
    st.sampled_from([";rport", ";", ';x="', '"', ";BRANCH=a", ";branch=a", " ", ":0", ",b"]), max_size=3
)


@given(VIA_PIECES, VIA_PIECES, st.lists(st.sampled_from(["a", "b.1", "", "a b", "-", "a;", "\xe9"]), min_size=2))
def test_a_via_is_read_alike_whatever_came_before(before, after, branches):
    values = [f"SIP/2.0/UDP h{''.join(before)};branch={branch}{''.join(after)}" for branch in branches]
    assert_history_is_no_matter(parse_via, values)


def test_a_branch_inside_quotes_is_not_taken_for_the_real_one():
    assert [parse_via(f'SIP/2.0/UDP h;x=";branch={each};";branch=a').branch for each in "ab"] == ["a", "a"]
    assert [parse_via(f"SIP/2.0/UDP h;branch={each};BRANCH=a").branch for each in "ab"] == ["a", "a"]


SDP_LINES = ["m=audio 4000 RTP/AVP 0", "m=video 0 RTP/AVP 9", "c=IN IP4 10.0.0.1", "c=IN IP6 ::1", "c=", "b=AS:38"]
SDP_LINES += ["b=TIAS:1", "a=sendonly", "a=rtcp:5001 IN IP4 10.0.0.2", "a=rtcp-mux", "a=x", "m=bad"]


@given(st.lists(st.lists(st.sampled_from(SDP_LINES), max_size=6), min_size=2, max_size=4))
def test_a_description_is_read_alike_whatever_came_before(bodies):
    assert_history_is_no_matter(parse_sdp, ["\r\n".join(["v=0", *lines]).encode() for lines in bodies])


def test_a_list_that_its_reader_changes_is_read_afresh():
    split_list("<sip:a>, <sip:b>").clear()
    assert split_list("<sip:a>, <sip:b>") == ["<sip:a>", "<sip:b>"]


def test_a_header_cannot_pass_for_one_that_stood_in_its_place():
    assert invite("Subject: x").names[5] == "subject"
    assert invite("Subject-X: x").names[5] == "subject-x"
    assert invite("Priority-Share: allowed").names[5] == "priority-share"
    assert invite("Z: y", "Subject: x").names[5:7] == ("z", "subject")
    assert invite("Z: y", " Subject: x").get("z") == "y Subject: x"


@given(st.lists(st.sampled_from(["0", "00", "1", "01", "99", "255", "256", "1000", "", " 1", "\u0661"]), max_size=5))
def test_an_ipv4_address_is_what_the_standard_library_takes_for_one(parts):
    try:
        expected = str(ipaddress.ip_address(".".join(parts)))
    except ValueError:
        expected = None
    assert ip_of(".".join(parts)) == expected


NAMES = st.sampled_from(["Via", "Route", "Z"])
VALUES = {"add": ["1"], "push": ["2"], "set": ["3"], "add_all": [["4", "5"]], "replace_all": [["6", "7"]]}
EDITS = st.lists(st.tuples(st.sampled_from([*VALUES, "remove", "drop_first", "drop_last"]), NAMES))


@given(EDITS)
def test_the_layout_follows_every_edit(edits):
    message = invite("Route: <sip:a>, <sip:b>")
    twin, untouched = message.copy(), message.to_bytes()
    for edit, name in edits:
        getattr(message, edit)(*((name, *VALUES[edit]) if edit in VALUES else (name.lower(),)))
        pairs = [line.lower().split(": ", 1) for line in message.lines]
        for each in ("via", "route", "z"):
            values = [value for key, value in pairs if key == each]
            assert ([value.lower() for value in message.get_all(each)], message.has(each)) == (values, bool(values))
    assert (twin.to_bytes(), twin.names) == (untouched, parse(untouched).names)


def test_a_table_is_bounded_in_entries_and_in_the_size_of_each():
    table = {}
    for count in range(3 * memo.MAX_ENTRIES + 1):
        assert memo.remember(table, str(count), count) == count
        assert len(table) <= memo.MAX_ENTRIES
    assert memo.remember(table, "x" * (memo.LONGEST_KEY + 1), 7) == 7
    assert table == {str(3 * memo.MAX_ENTRIES): 3 * memo.MAX_ENTRIES}


def test_a_peer_that_never_repeats_an_order_leaves_a_bounded_number_of_layouts():
    def alive():
        return sum(isinstance(each, layout.Layout) for each in gc.get_objects())

    gc.collect()
    gc.disable()  # as in a busy P-CSCF
    try:
        before = alive()
        for count in range(3 * layout.MAX_LAYOUTS):
            message = invite(f"X-{count}: 1")
            message.push("Via", "SIP/2.0/UDP b")
            message.drop_first("via")
        assert alive() - before <= layout.MAX_LAYOUTS + 10
    finally:
        gc.enable()


def test_a_name_of_the_peer_s_choosing_is_not_interned():
    name = invite("X-Never-Seen-Before: 1").names[5]
    assert sys.intern("".join(name)) is not name
