import json
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ims_stack.pcc import Arp, Attachment, Decision, Qos, RuleFailure, RuleReport
from ims_stack.service import Feature, FlowStatus, MediaComponent, PreemptionControl, ServiceInfo
from policy_core.engine import ABORT_GRACE
from policy_core.errors import Cause, Refused
from policy_core.gateways import Update
from policy_core.legs import Role
from policy_core.provisioning import Outcome, Verdict
from tests.policy_core.calls import UE, audio, group_call
from tests.policy_core.engine_rig import Rig
from tests.support.network import Network


@pytest.fixture
def rig(net):
    return Rig(net)


@pytest.fixture
def slow(net):
    return Rig(net, prompt=False)


def refused(cause, action, *args, **fields):
    with pytest.raises(Refused) as refusal:
        action(*args, **fields)
    assert refusal.value.cause is cause
    return str(refusal.value)


def test_calls_rise_and_fall_together_in_one_push_each_time(rig):
    steps = [
        (lambda: rig.call("a", 4), {"a": 11}, 9, 3),
        (lambda: rig.call("b", 8), {"a": 7, "b": 7}, 7, 6),
        (lambda: rig.send("a", ServiceInfo(priority=15)), {"a": 1, "b": 1}, 1, 6),
        (lambda: rig.end("a"), {"b": 7}, 7, 3),
        (lambda: rig.call("c", 2), {"b": 7, "c": 7}, 7, 3),
        (lambda: rig.end("b"), {"c": 13}, 9, 3),
    ]
    for count, (step, levels, default, installed) in enumerate(steps, 1):
        step()
        assert (rig.gateway.levels(), rig.gateway.default.arp.level) == (levels, default)
        assert (len(rig.gateway.pushes), len(rig.gateway.pushes[-1].install)) == (count, installed)
    rig.finish("c")


def test_capable_if_any_is_and_vulnerable_only_if_all_are(rig):
    rig.call("a", 8)
    rig.call("b", 1, capable=True)
    assert set(rig.gateway.arps().values()) == {Arp(7, True, True)}
    rig.call("c", 1, vulnerable=False)
    assert set(rig.gateway.arps().values()) == {Arp(7, True, False)}
    rig.end("b")
    assert set(rig.gateway.arps().values()) == {Arp(7, False, False)}
    rig.finish("a", "c")


def test_a_call_that_stops_sharing_neither_lends_nor_borrows(rig):
    rig.call("a", 4)
    rig.call("b", 8)
    rig.call("b", 8, sharing=None)
    assert len(rig.gateway.pushes) == 2
    rig.call("b", 8, sharing=False)
    assert (rig.gateway.levels(), rig.gateway.default.arp.level) == ({"a": 11, "b": 7}, 9)
    rig.call("c", 12)
    assert rig.gateway.levels() == {"a": 3, "b": 7, "c": 3}
    rig.finish("a", "b", "c")


def test_only_one_ues_rules_with_one_qci_share(rig):
    other = rig.attach("gx2", Attachment("10.45.0.3"))
    rig.call("a", 4)
    rig.send("voice", ServiceInfo(UE, (audio(sharing=True),), priority=10, charging_id="voice"))
    rig.call("far", 15, ue="10.45.0.3")
    assert (rig.gateway.levels(), rig.gateway.default.arp.level) == ({"a": 11, "voice": 5}, 5)
    assert other.levels() == {"far": 1}


def test_sharing_and_the_default_bearers_following_can_be_turned_off(net):
    off, fixed = Rig(net, sharing=False), Rig(net, default_bearer={"follows_sharing": False})
    for rig in (off, fixed):
        rig.send("a", group_call("a", 4), Feature.MCPTT | Feature.PRIORITY_SHARING | Feature(1 << 5))
        rig.call("b", 8)
        assert rig.gateway.default.arp.level == 9
    assert (off.gateway.levels(), fixed.gateway.levels()) == ({"a": 11, "b": 7}, {"a": 7, "b": 7})
    assert off.features == {"a": Feature.MCPTT, "b": None}
    assert fixed.features["a"] == Feature.MCPTT | Feature.PRIORITY_SHARING


def test_the_event_says_why_a_rule_got_another_level(net, rig):
    rig.call("a", 4)
    rig.call("b", 8)
    event = net.kinds("rule-changed")[0]
    assert event.text == (
        "Rule af1-1-1 (MCPTT audio) of UE 10.45.0.2 goes from level 11 to level 7 (not capable, vulnerable) on QCI 65: "
        "its own level is 11 (from priority 4), but it shares with rule af2-1-1 of call b"
    )
    assert (event.call_id, event.session) == ("a", "a")
    flags = {"capable": False, "vulnerable": True}
    assert json.loads(json.dumps(event.details)) == {
        "ue": UE,
        "rule": "af1-1-1",
        "qci": 65,
        "original_arp": {"priority_level": 11, **flags},
        "shared_arp": {"priority_level": 7, **flags},
    }


def test_a_charging_id_that_is_not_text_is_passed_on_but_is_no_call_id(net, rig):
    rig.send("a", group_call("\x00\x1b[2J", 4))
    assert {event.call_id for event in net.events} == {""}
    assert rig.gateway.levels() == {"\x00\x1b[2J": 11}


def test_ipv6_binds_by_the_longest_prefix(rig):
    wide = rig.attach("wide", Attachment(None, "2001:db8::/56"))
    narrow = rig.attach("narrow", Attachment("10.45.0.7", "2001:db8:0:1::/64"))
    for name, ue in (("a", "2001:db8:0:1::abcd"), ("b", "2001:db8:0:2::1"), ("c", "10.45.0.7")):
        rig.call(name, 4, ue=ue)
    assert (set(narrow.levels()), set(wide.levels())) == ({"a", "c"}, {"b"})
    refused(Cause.NO_ACCESS_SESSION, rig.call, "d", 4, ue="2001:db8:1::1")
    rig.engine.gateways.detach(Role.PCEF, "wide")
    refused(Cause.NO_ACCESS_SESSION, rig.call, "d", 4, ue="2001:db8:0:2::1")


def test_a_refused_request_changes_nothing(net, rig):
    rig.call("a", 4)
    assert "10.9.9.9" in refused(Cause.NO_ACCESS_SESSION, rig.call, "b", 4, ue="10.9.9.9")
    refused(Cause.NO_ACCESS_SESSION, rig.send, "b", ServiceInfo())
    refused(Cause.INVALID_SERVICE, rig.call, "b", 16)
    refused(Cause.INVALID_SERVICE, rig.call, "a", -1)
    refused(Cause.INVALID_SERVICE, rig.call, "a", 8, ue="10.9.9.9")
    refused(Cause.UNKNOWN_SESSION, rig.end, "b")
    refused(Cause.UNKNOWN_SESSION, rig.engine.gateways.detach, Role.PCEF, "nobody")
    refused(Cause.INVALID_ATTACHMENT, rig.attach, "gx2", Attachment())
    refused(Cause.INVALID_ATTACHMENT, rig.attach, "gx2", Attachment("10.1"))
    rig.send("a", ServiceInfo())
    assert (len(rig.gateway.pushes), len(net.kinds("session-refused"))) == (1, 5)
    rig.finish("a")


def test_limits_name_their_setting(net):
    rig = Rig(net, max_ues=1, max_sessions=2, max_rules_per_ue=5, subscribers="001010000000001")
    known = Attachment("10.45.0.3", subscribers=("001010000000001",))
    assert "max_ues" in refused(Cause.FULL, rig.attach, "gx2", known)
    assert "subscribers" in refused(Cause.UNKNOWN_SUBSCRIBER, rig.attach, "gx2", Attachment(UE, subscribers=("2",)))
    rig.call("a", 4)
    assert "max_rules_per_ue" in refused(Cause.FULL, rig.call, "b", 4)
    rig.send("b", ServiceInfo(UE, (audio(),)))
    assert "max_sessions" in refused(Cause.FULL, rig.send, "c", ServiceInfo(UE))
    rig.finish("a", "b")


def test_overlapping_requests_go_out_in_order_and_each_waits_for_its_own_push(slow):
    slow.call("a", 4)
    slow.call("a", 4)
    slow.call("b", 8)
    slow.call("brief", 15)
    slow.end("brief")
    assert (len(slow.gateway.pushes), slow.answered) == (1, [])
    slow.gateway.confirm()
    assert slow.answered == ["a", "a"]
    slow.gateway.confirm()
    assert slow.answered == ["a", "a", "b", "brief"]
    assert (slow.gateway.levels(), slow.gateway.pushes[-1].remove) == ({"a": 7, "b": 7}, ())
    slow.finish("a", "b")


def test_the_af_does_not_wait_for_ever_and_an_unanswered_push_is_repeated(net, slow):
    slow.call("a", 8)
    net.advance(1.9)
    assert slow.answered == []
    net.advance(0.1)
    assert (slow.answered, len(net.kinds("session-unconfirmed"))) == (["a"], 1)
    for pause in (1, 2, 4, 8, 8):
        slow.gateway.answer(Outcome(Verdict.UNANSWERED))
        net.advance(pause - 0.5)
        assert slow.gateway.waiting is None
        net.advance(0.5)
        assert slow.gateway.pushes[-1] == slow.gateway.pushes[0]
    slow.gateway.confirm()
    assert (slow.gateway.levels(), slow.answered) == ({"a": 7}, ["a"])
    slow.finish("a")


def test_a_push_whose_answer_was_lost_is_undone_when_its_call_ends(slow):
    slow.call("a", 8)
    slow.gateway.apply(slow.gateway.pushes[0])
    slow.gateway.answer(Outcome(Verdict.UNANSWERED))
    slow.end("a")
    assert slow.gateway.waiting is None
    slow.engine.gateways.resume()
    slow.finish()


def test_a_call_that_the_gateway_refuses_lends_its_level_to_nobody(slow):
    slow.call("a", 4)
    slow.gateway.confirm()
    slow.call("b", 8)
    slow.gateway.answer(Outcome(Verdict.REFUSED, detail="5012"))
    assert (slow.answered, slow.heard) == (["a", "b"], [("b", "abort")])
    assert slow.gateway.pushes[-1] == Decision(default_bearer=Qos(5, Arp(9)))
    slow.finish("a", "b")


def test_the_af_hears_which_media_the_gateway_has_lost(rig):
    rig.call("a", 4)
    del rig.gateway.rules["af1-2-1"]
    report = RuleReport(("af1-2-1", "stranger"), False, RuleFailure.RESOURCE_ALLOCATION)
    rig.engine.gateways.update(Role.PCEF, "gx", Update((report,)), rig.gateway.apply)
    assert (rig.heard, len(rig.gateway.pushes)) == ([("a", {2})], 1)
    rig.finish("a")


@pytest.mark.parametrize(
    "lose",
    [
        lambda rig: rig.engine.gateways.detach(Role.PCEF, "gx"),
        lambda rig: rig.gateway.answer(Outcome(Verdict.SESSION_GONE)),
        lambda rig: rig.attach("gx2", Attachment(UE)),
    ],
)
def test_calls_are_aborted_with_their_gx_session(net, slow, lose):
    slow.call("a", 4)
    slow.call("b", 4)
    lose(slow)
    assert (slow.answered, slow.heard) == (["a", "b"], [("a", "abort"), ("b", "abort")])
    refused(Cause.NO_ACCESS_SESSION, slow.call, "a", 4)
    slow.end("a")
    net.advance(ABORT_GRACE)
    assert (slow.engine.tables()["rx_sessions"], len(net.runtime.timers)) == (0, 0)


def test_a_session_that_is_opened_afresh_has_no_removal_to_wait_for(slow):
    slow.call("old", 4)
    slow.gateway.answer(Outcome(Verdict.UNANSWERED))
    slow.end("old")
    slow.attach("gx", Attachment(UE, subscribers=("001010000000001",)))
    slow.engine.gateways.resume()
    call = group_call("a", 8, capable=True)._replace(preemption_control=PreemptionControl.NEWEST)
    slow.send("a", call, Feature.MCPTT_PREEMPTION)
    names = tuple(rule.name for rule in slow.gateway.pushes[-1].install)
    slow.gateway.answer(Outcome(Verdict.APPLIED, (RuleReport(names, False, RuleFailure.RESOURCE_ALLOCATION),)))
    assert slow.heard == [("a", {1, 2})]
    slow.finish("a")


def test_closing_leaves_no_timer(net, slow):
    slow.call("a", 4)
    slow.gateway.answer(Outcome(Verdict.UNANSWERED))
    slow.engine.close()
    assert (set(slow.engine.tables().values()), len(net.runtime.timers)) == ({0}, 0)


def test_an_update_runs_as_many_lines_with_many_calls_as_with_few(rig):
    def lines_run():
        lines = 0

        def trace(frame, event, arg):
            nonlocal lines
            lines += "policy_core" in frame.f_code.co_filename
            return trace

        previous = sys.gettrace()
        sys.settrace(trace)
        try:
            rig.call("probe", 2)
            rig.end("probe")
        finally:
            sys.settrace(previous)
        return lines

    rig.call("first", 4)
    few = lines_run()
    for number in range(300):
        rig.call(f"c{number}", 4)
    assert lines_run() == few > 0


NAMES = st.sampled_from("abcd")
STEPS = st.one_of(
    st.tuples(st.just("call"), NAMES, st.integers(0, 15), st.booleans(), st.booleans(), st.booleans()),
    st.tuples(st.sampled_from(["end", "drop floor"]), NAMES),
    st.tuples(st.sampled_from(["confirm", "lose push", "lose answer", "resume"])),
)


@given(st.lists(STEPS, min_size=5, max_size=30))
def test_the_gateway_ends_up_with_what_a_naive_model_says(steps):
    rig, calls = Rig(Network(), prompt=False), {}
    gateway = rig.gateway
    for step in steps:
        match step:
            case ("call", name, priority, sharing, capable, vulnerable):
                rig.call(name, priority, sharing=sharing, capable=capable, vulnerable=vulnerable)
                calls[name] = [Arp(max(1, 15 - priority), capable, vulnerable), sharing, 3]
            case ("end", name) if name in calls:
                rig.end(name)
                del calls[name]
            case ("drop floor", name) if name in calls:
                rig.send(name, ServiceInfo(components=(MediaComponent(2, status=FlowStatus.REMOVED),)))
                calls[name][2] = 2
            case ("resume",):
                rig.engine.gateways.resume()
            case ("confirm",) if gateway.waiting:
                gateway.confirm()
            case (loss,) if gateway.waiting:
                if loss == "lose answer":
                    gateway.apply(gateway.pushes[-1])
                gateway.answer(Outcome(Verdict.UNANSWERED))
    rig.net.advance(8)
    while gateway.waiting:
        gateway.confirm()
    sharers = [arp for arp, sharing, _ in calls.values() if sharing]
    level = min((arp.level for arp in sharers), default=15)
    shared = Arp(level, any(arp.capable for arp in sharers), all(arp.vulnerable for arp in sharers))
    assert gateway.arps() == {name: shared if sharing else arp for name, (arp, sharing, _) in calls.items()}
    assert gateway.default.arp.level == min(level, 9)
    precedences = {rule.precedence for rule in gateway.rules.values()}
    assert len(gateway.rules) == len(precedences) == sum(count for _, _, count in calls.values())
    rig.finish(*calls)
