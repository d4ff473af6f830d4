import contextlib

import pytest
from diameter.message import Message as TheirMessage
from hypothesis import given
from hypothesis import strategies as st

from ims_stack.diameter import base, gx, gx_qos
from ims_stack.diameter.avp import TGPP, Avps, DiameterError
from ims_stack.diameter.message import PROXIABLE, REQUEST, encode
from ims_stack.pcc import (
    Access,
    Arp,
    Attachment,
    BearerMode,
    BitRates,
    Decision,
    Direction,
    FilterOperation,
    PacketFilter,
    Qos,
    Rule,
    RuleReport,
    Trigger,
    UeRequest,
)
from ims_stack.service import FlowStatus

FILTER = PacketFilter("permit out 17 from 192.0.2.9 5000 to 10.45.0.2", Direction.UPLINK)
RULE = Rule("r", Qos(65, Arp(7, True, False)), (FILTER,), FlowStatus.UPLINK, BitRates(1, 2), BitRates(3, 4), 0, "call")
DECISION = Decision((RULE, Rule("s", Qos(9, Arp(15)), (FILTER,))), ("old",), Qos(5, Arp(6)))
CCR = gx.Ccr(
    gx.RequestType.INITIAL,
    0,
    Attachment("10.45.0.2", "2001:db8::/64", "ims", ("001010000000001", "sip:alice@example.org"), Access.GPRS, True),
    (RuleReport(("r", "s"), False, 10), RuleReport(("t",), True)),
    gx.FEATURES,
    True,
)


def read(data, **installed):
    return gx.read_decision(Avps(data), installed.get)


def definition(*pieces):
    return gx.CHARGING_RULE_INSTALL.group(gx.CHARGING_RULE_DEFINITION.group(gx.CHARGING_RULE_NAME.text("r"), *pieces))


def arp_only(level):
    return gx_qos.QOS_INFORMATION.group(gx_qos.ALLOCATION_RETENTION_PRIORITY.group(gx_qos.PRIORITY_LEVEL.u32(level)))


def test_round_trips():
    full = DECISION._replace(ambr=BitRates(5, 6), triggers=(22, 99), mode=BearerMode.UE_ONLY)
    assert read(gx.write_rar(DECISION)) == (DECISION, [])
    assert read(gx.write_rar(full)) == read(gx.write_cca(CCR, full)) == (full, [])
    for dialect in (gx.GX, gx.GXX):
        assert gx.read_ccr(Avps(gx.write_ccr(CCR, dialect)), dialect) == CCR


@pytest.mark.parametrize(
    ("asked", "trigger", "path"),
    [
        (UeRequest((FILTER,), FilterOperation.DELETE, 1, BitRates(7, 8)), Trigger.RESOURCE_REQUEST, (1061, 1059)),
        (UeRequest((FILTER,), tft=True), Trigger.TFT_CHANGE, (1013, 1012)),
    ],
)
def test_a_ue_request_brings_its_trigger_and_filters(asked, trigger, path):
    data = gx.write_ccr(gx.Ccr(gx.RequestType.UPDATE, 1, ue_request=asked))
    ccr = gx.read_ccr(Avps(data))
    assert (ccr.ue_request, ccr.triggers) == (asked, (trigger,))
    assert their_values(data, *path) == [FILTER.description.encode()]


def their_values(data, *path):
    message = TheirMessage.from_bytes(encode(REQUEST, base.RE_AUTH, base.GX, 1, 1, data), plain_msg=True)
    return [avp.value for avp in message.find_avps(*((code, TGPP) for code in path))]


def test_only_the_rules_that_ask_for_it_are_notified():
    decision = Decision((RULE, RULE._replace(name="s", notify=True)))
    assert read(gx.write_rar(decision))[0] == decision
    assert their_values(gx.write_rar(decision), 1001, 1063) == [0]


def test_the_flags_can_be_left_out():
    data = gx.write_rar(DECISION._replace(arp_flags=False))
    for arp, levels in (((1001, 1003, 1016, 1034), [7, 15]), ((1049, 1034), [6])):
        assert [their_values(data, *arp, code) for code in (1046, 1047, 1048)] == [levels, [], []]


def test_a_qos_rule_has_no_gate_and_no_charging():
    data = gx.write_rar(DECISION, gx.GXX)
    assert [their_values(data, 1051, 1053, code) for code in (1054, 511, 505)] == [[b"r", b"s"], [], []]
    assert their_values(data, 1052, 1054) == [b"old"]
    first = gx.read_decision(Avps(data), {}.get, gx.GXX)[0].install[0]
    assert first == RULE._replace(status=FlowStatus.ENABLED, charging_id=None)


def test_python_diameter_reads_the_same_rule():
    message = TheirMessage.from_bytes(
        encode(REQUEST | PROXIABLE, base.RE_AUTH, base.GX, 1, 1, gx.write_rar(DECISION)), plain_msg=True
    )

    def first(*path):
        return message.find_avps(*((code, TGPP) for code in path))[0].value

    rule = (1001, 1003)
    assert (first(*rule, 1005), first(*rule, 505), first(*rule, 511), first(*rule, 1058, 1080)) == (b"r", b"call", 0, 2)
    assert [first(*rule, 1016, code) for code in (1028, 516, 515, 1026, 1025)] == [65, 1, 2, 3, 4]
    assert [first(*rule, 1016, 1034, code) for code in (1046, 1047, 1048)] == [7, 0, 1]
    assert (first(1002, 1005), first(1049, 1028), first(1049, 1034, 1046)) == (b"old", 5, 6)


def test_the_cca_has_only_the_features_and_the_mode_that_were_offered():
    cca = Avps(gx.write_cca(CCR._replace(features=0b10011), Decision()))
    assert (base.read_features(cca), cca.u32(gx.BEARER_CONTROL_MODE)) == (0b11, 2)
    assert gx.write_cca(gx.Ccr(gx.RequestType.INITIAL, 0), Decision()) == b""


def test_what_a_definition_leaves_out_keeps_its_value():
    assert read(definition(), r=RULE)[0].install == (RULE,)
    assert read(definition(arp_only(3)), r=RULE)[0].install == (RULE._replace(qos=Qos(65, Arp(3, False, True))),)


@pytest.mark.parametrize(
    ("data", "failure"),
    [
        (gx.CHARGING_RULE_INSTALL.group(gx.CHARGING_RULE_NAME.text("r")), 1),
        (definition(arp_only(3)), 9),
        (definition(gx_qos.FLOW_INFORMATION.group(), arp_only(3)), 11),
    ],
)
def test_an_incomplete_new_rule_is_reported(data, failure):
    assert read(data) == (Decision(), [RuleReport(("r",), False, failure)])


def test_a_level_out_of_range_is_refused():
    with pytest.raises(DiameterError, match="must be 1 to 15, not 16"):
        read(definition(arp_only(16)), r=RULE)


def test_a_temporarily_inactive_rule_has_not_failed():
    data = gx.CHARGING_RULE_REPORT.group(gx.CHARGING_RULE_NAME.text("r"), gx.PCC_RULE_STATUS.u32(2))
    assert not gx.read_reports(Avps(data))[0].failed


@given(st.lists(st.tuples(st.integers(0, 2000), st.integers(0, 255)), min_size=1, max_size=3))
def test_damaged_messages_raise_nothing_but_diameter_errors(damage):
    for data, reader in ((gx.write_rar(DECISION), read), (gx.write_ccr(CCR), lambda data: gx.read_ccr(Avps(data)))):
        damaged = bytearray(data)
        for place, value in damage:
            damaged[place % len(data)] = value
        with contextlib.suppress(DiameterError):
            assert isinstance(reader(bytes(damaged)), tuple)
