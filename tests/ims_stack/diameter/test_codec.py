import contextlib
import itertools
import subprocess
import sys

import pytest
from diameter.message.avp import Avp as OracleAvp
from diameter.message.avp import dictionary
from hypothesis import given
from hypothesis import strategies as st

from ims_stack.diameter import base, results, rx
from ims_stack.diameter.avp import MAX_DEPTH, TGPP, Avp, Avps, DiameterError
from ims_stack.diameter.describe import describe, title
from ims_stack.diameter.message import MAX_SIZE, Framer, Message, encode
from tests.support.diameter import CALL, Seen, avp, framed, oracle_bytes

AAR = encode(0xC0, base.AA, base.RX, 1, 2, base.SESSION_ID.text("a;1") + rx.write_aar(rx.Aar(CALL)))
KNOWN = [item for module in (base, rx) for item in vars(module).values() if isinstance(item, Avp)]
words = st.integers(0, 2**32 - 1)


def test_our_avps_have_the_names_of_the_dictionary():
    def name(item):
        entries = dictionary.AVP_VENDOR_DICTIONARY[item.vendor] if item.vendor else dictionary.AVP_DICTIONARY
        return entries[item.code]["name"].lower()

    assert len(KNOWN) > 50
    assert [item.name.lower() for item in KNOWN] == [name(item) for item in KNOWN]


@given(st.text(min_size=1), words, st.binary(), st.ip_addresses(), words, words)
def test_writer_and_reader_equal_python_diameter(text, number, octets, ip, hop_by_hop, end_to_end):
    theirs = oracle_bytes(
        265,
        [
            avp(263, text),
            avp(257, str(ip)),
            avp(517, [avp(518, number, TGPP, True), avp(504, octets, TGPP, True), avp(550, 0, TGPP, False)], TGPP),
        ],
        application=base.RX,
        flags=0xC0,
        hop_by_hop=hop_by_hop,
        end_to_end=end_to_end,
    )
    component = rx.MEDIA_COMPONENT_DESCRIPTION.group(
        rx.MEDIA_COMPONENT_NUMBER.u32(number),
        rx.AF_APPLICATION_IDENTIFIER.octets(octets),
        rx.PRIORITY_SHARING_INDICATOR.switch(True),
    )
    avps = base.SESSION_ID.text(text) + base.HOST_IP_ADDRESS.address(str(ip)) + component
    assert encode(0xC0, 265, base.RX, hop_by_hop, end_to_end, avps) == theirs

    message = Message(theirs)
    assert (message.command, message.hop_by_hop, message.end_to_end) == (265, hop_by_hop, end_to_end)
    assert message.avps.need_text(base.SESSION_ID) == text
    group = message.avps.group(rx.MEDIA_COMPONENT_DESCRIPTION)
    assert (group.u32(rx.MEDIA_COMPONENT_NUMBER), group.octets(rx.AF_APPLICATION_IDENTIFIER)) == (number, octets)


def test_unknown_mandatory_avps_and_other_vendors_are_passed_over():
    strangers = Avp("?", 99999).text("odd") + Avp("?", 268, 9).u32(1)
    assert Avps(strangers + base.RESULT_CODE.u32(2001)).u32s(base.RESULT_CODE) == (2001,)


def test_the_last_avp_may_lack_its_padding():
    assert Avps(base.SESSION_ID.text("a")[:-3]).text(base.SESSION_ID) == "a"


@pytest.mark.parametrize(
    ("read", "code", "culprit"),
    [
        (lambda: Avps(base.SESSION_ID.text("abcdefgh")[:-4]), 5014, 263),
        (lambda: Avps(bytes.fromhex("0000010740000000")), 5014, 263),
        (lambda: Avps(bytes.fromhex("00000206c0000008000028af")), 5014, 518),
        (lambda: Avps(base.RESULT_CODE.octets(b"12")).u32(base.RESULT_CODE), 5014, 268),
        (lambda: Avps(b"").need_u32(base.RESULT_CODE), 5005, 268),
        (lambda: Avps(base.SESSION_ID.octets(b"\xff")).need_text(base.SESSION_ID), 5004, 263),
    ],
)
def test_an_error_carries_its_code_and_a_well_formed_failed_avp(read, code, culprit):
    with pytest.raises(DiameterError, match=str(culprit)) as caught:
        read()
    assert caught.value.code == code
    failed = OracleAvp.from_bytes(caught.value.failed)
    assert (failed.code, failed.as_bytes()) == (culprit, caught.value.failed)


def test_nesting_is_limited_and_costs_nothing_until_read():
    data = b""
    for _ in range(2000):
        data = base.PROXY_INFO.group(data)
    level = Avps(data)
    for _ in range(MAX_DEPTH):
        level = level.group(base.PROXY_INFO)
    with pytest.raises(DiameterError, match="nested"):
        level.group(base.PROXY_INFO)
    assert describe(encode(0x80, 265, 0, 0, 0, data)).endswith("nested too deeply")


@given(st.lists(st.integers(0, 3 * len(AAR))))
def test_any_split_of_the_stream_gives_the_same_messages(cuts):
    messages = [AAR, encode(0x80, 280, 0, 3, 3, b""), AAR]
    stream, framer = b"".join(messages), Framer()
    edges = [0, *sorted(cuts), 3 * len(AAR)]
    pieces = [stream[start:end] for start, end in itertools.pairwise(edges)]
    assert [message.data for piece in pieces for message in framed(framer, piece)] == messages


@pytest.mark.parametrize("step", [1000, 65536, 4 * MAX_SIZE])
def test_a_message_above_the_limit_is_skipped_and_the_next_is_read(step):
    size = MAX_SIZE + 4
    stream, framer = b"\1" + size.to_bytes(3) + AAR[4:20] + bytes(size - 20) + AAR, Framer()
    huge, after = [message for at in range(0, len(stream), step) for message in framed(framer, stream[at : at + step])]
    assert after.data == AAR
    with pytest.raises(DiameterError, match="above the limit"):
        _ = huge.avps


@given(st.lists(st.tuples(st.integers(0, len(AAR) - 1), st.integers(0, 255)), max_size=6), st.binary(max_size=40))
def test_only_our_error_escapes_from_damaged_messages(damage, tail):
    data = bytearray(AAR)
    for place, value in damage:
        data[place] = value
    assert describe(bytes(data) + tail)
    with contextlib.suppress(DiameterError):
        for message in framed(Framer(), bytes(data) + tail):
            rx.read_aar(message.avps)
            rx.read_rar(message.avps)
            base.read_result(message.avps)


@pytest.mark.parametrize(("code", "carrier"), [(2001, 268), (5002, 268), (5065, 297), (4261, 297), (5144, 297)])
def test_3gpp_codes_travel_as_experimental_results(code, carrier):
    data = encode(0, 265, base.RX, 0, 0, base.write_result(code))
    assert [item.code for item in Seen(data).avps] == [carrier]
    assert title(data) == f"AAA {code}"


def test_an_unknown_result_means_what_its_class_does():
    assert [results.meaning(code) for code in (4999, 9999)] == ["temporary failure", "permanent failure"]


def test_describe_names_avps_and_keeps_text_on_its_line():
    lines = describe(AAR + base.ERROR_MESSAGE.text("a\nb") + Avp("?", 7, 77).octets(b"\x1b")).splitlines()
    assert lines[:2] == ["AAR", "  Session-Id (263): 'a;1'"]
    assert "    Priority-Sharing-Indicator (550): 0" in lines
    assert "  Framed-IP-Address (8): 10.0.0.7" in lines
    assert lines[-2:] == ["  Error-Message (281): 'a\\nb'", "  AVP of vendor 77 (7): 0x1b"]


def test_the_dictionary_is_not_imported_until_a_message_is_described():
    code = "import sys, pcscf.rx, ims_stack.diameter.describe; print('diameter' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"
