"""Conferences in the lab, and their H.248 in the history."""

import pytest
from twisted.internet.defer import Deferred

from ims_stack.sip.agent_wait import CallError
from mrf.mrfp import Mrfp, MrfpSettings
from prioshare.admin import views
from prioshare.admin.history import History
from prioshare.admin.settings import AdminSettings
from prioshare.lab.lab import Lab
from prioshare.settings import Settings
from tests.prioshare.labs import assert_lab_is_clean, registered, sent_to, start_lab

CONFERENCE = "sip:conf-fire@ims.test"
SMALL = {"mrfp": {"capacity": 1}}


def levels(net):
    return [event.details["priority"] for event in net.kinds("reserved")]


def history_of(net, *nodes):
    """As a process with only these nodes would keep it."""
    history = History(AdminSettings(), lambda packet: None, has_gateway=False)
    net.runtime.bus.taps.append(lambda packet: (not nodes or packet.node in nodes) and history.tap(packet))
    net.runtime.bus.listeners.append(lambda event: (not nodes or event.node in nodes) and history.hear(event))
    return history


def ladders(history):
    return [views.ladder(history, each) for _, each in sorted(history.records.by_id.items()) if each.kind == "call"]


def h248(ladder):
    names = {lane["id"]: lane["name"] for lane in ladder["lanes"]}
    return [(each["label"], names[each["to"]]) for each in ladder["messages"] if each["protocol"] == "megaco"]


@pytest.mark.parametrize("core", ["4g", "5g"])
def test_only_the_as_grants_a_priority(net, core):
    rule = {"users": "sip:chief@ims.test", "max_priority": "wps.1"}
    lab = start_lab(net, {"lab": {"core": core}, "as": {"policy": {"rules": [rule]}}})
    calls = [net.wait(registered(net, lab, user).call(CONFERENCE, "wps.0")) for user in ("alice", "chief")]
    assert levels(net) == [0, 14]
    for call in calls:
        net.wait(call.hang_up())
    assert_lab_is_clean(net, lab)


@pytest.mark.parametrize("by", ["term", "odi-o-1", "odi-t-1", "mrfc"])
def test_a_way_round_the_as_earns_no_priority(net, by):
    lab = start_lab(net)
    route = f"<sip:{lab.mrfc.address};lr>" if by == "mrfc" else f"<{lab.scscf.uri(by)};lr>"
    lab.group_server.routes = [route]
    call = net.wait(lab.group_server.call("sip:group-x@ims.test", CONFERENCE, "wps.0"))
    net.wait(call.sip.reinvite((("Resource-Priority", "wps.0"),)))
    assert (levels(net), net.kinds("priority-changed")) == ([0], [])
    net.wait(call.hang_up())
    assert_lab_is_clean(net, lab)


def test_retry_after_reaches_the_ue(net):
    lab = start_lab(net, SMALL | {"mrfc": {"retry_after": 17}})
    net.wait(registered(net, lab).call(CONFERENCE))
    with pytest.raises(CallError) as refusal:
        net.wait(registered(net, lab, "bob").call(CONFERENCE))
    assert (refusal.value.response.status, refusal.value.response.get("retry-after")) == (500, "17")


@pytest.mark.parametrize("preconditions", [False, True])
def test_a_queued_call_outlasts_every_other_wait(net, preconditions):
    lab = start_lab(net, SMALL | {"mrfc": {"queue_time": 400}})
    first = net.wait(registered(net, lab).call(CONFERENCE))
    waiting = Deferred.fromCoroutine(
        registered(net, lab, "bob").call(CONFERENCE, "mcpttp.8", preconditions=preconditions)
    )
    net.advance(390)
    assert lab.mrfc.tables()["queued_calls"] == 1
    net.wait(first.hang_up())
    net.wait(net.wait(waiting).hang_up())
    assert_lab_is_clean(net, lab)


def test_a_user_whose_name_begins_like_a_conference_is_called(net):
    lab = start_lab(net)
    callee = registered(net, lab, "confucius")
    net.wait(registered(net, lab).call(callee.identity))
    assert (len(sent_to(net, callee.address, "INVITE")), levels(net)) == (1, [])


def test_a_second_lab_finds_other_ports_for_its_media_server(net):
    first = start_lab(net)
    net.wait(registered(net, first).call(CONFERENCE))
    places = {"scscf": "udp:127.0.0.1:7060", "group_server": "udp:127.0.0.1:0"}
    anywhere = {"listen": "udp:127.0.0.1:0"}
    second = start_lab(net, {"lab": places, "pcscf": anywhere, "as": anywhere, "policy": {"listen": "127.0.0.1:0"}})
    assert (first.mrfc.address.port, first.mrfc.h248_address.port) == (5100, 2944)
    net.wait(registered(net, second).call(CONFERENCE))
    assert [lab.mrfps["mrfp1"].tables()["terminations"] for lab in (first, second)] == [1, 1]


@pytest.mark.parametrize("nodes", [(), ("mrfc",)])
def test_each_call_has_its_own_h248(net, nodes):
    history = history_of(net, *nodes)
    lab = start_lab(net, SMALL)
    alice = registered(net, lab)
    calls = [net.wait(alice.call(f"{CONFERENCE[:8]}-{name}@ims.test", preconditions=False)) for name in "ab"]
    net.advance(61)
    net.wait(calls[1].hang_up())
    net.run()
    one, two = (f"MRFP {mrfp.address if nodes else name[-1]}" for name, mrfp in lab.mrfps.items())
    first, second = ladders(history)
    assert h248(first) == [("Add", one), ("Reply", "MRFC"), ("Notify", "MRFC"), ("Reply", one)]
    assert h248(second) == [
        *[("Add", one), ("Error 510", "MRFC"), ("Add", two), ("Reply", "MRFC")],
        *[("Notify", "MRFC"), ("Reply", two), ("Subtract", two), ("Reply", "MRFC")],
    ]
    times = [each["id"] for each in second["messages"]]
    assert times == sorted(times)


def test_a_lone_mrfp_shows_each_termination_as_a_call(net):
    history = history_of(net, "mrfp")
    lab = Lab(Settings.model_validate(SMALL), net.runtime)
    lab.start()
    net.wait(lab.ready())
    for mrfp in lab.mrfps.values():
        net.wait(mrfp.stop())
    Mrfp(MrfpSettings(capacity=1), net.runtime).start()
    alice = registered(net, lab)
    call = net.wait(alice.call(CONFERENCE, "mcpttp.8", preconditions=False))
    with pytest.raises(CallError):
        net.wait(alice.call(CONFERENCE))
    net.wait(call.hang_up())
    net.run()
    served, refused = ladders(history)
    assert (served["caller"], served["state"], served["priority"]) == ("rtp/1", "ended", "H.248 priority 5")
    # The MRFC states the context's priority again after the refused Add.
    assert h248(served)[::2] == [("Add", "MRFP"), ("Context", "MRFP"), ("Subtract", "MRFP")]
    assert h248(served)[1::2] == [("Reply", "MRFC")] * 3
    assert (refused["state"], refused["status"]) == ("failed", 510)


def test_an_as_that_listens_on_every_address_still_grants_a_priority(net):
    rule = {"users": "sip:chief@ims.test", "max_priority": "wps.1"}
    lab = start_lab(net, {"as": {"listen": "udp:0.0.0.0:5080", "policy": {"rules": [rule]}}})
    call = net.wait(registered(net, lab, "chief").call(CONFERENCE, "wps.0"))
    assert (lab.addresses["AS"], levels(net)) == ("sip:127.0.0.1:5080", [14])
    net.wait(call.hang_up())
    assert_lab_is_clean(net, lab)
