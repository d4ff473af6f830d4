"""The moments around a restart, and a Redis that is away, late or out of date."""

import json

import pytest
from twisted.internet.defer import Deferred

from ims_stack import store
from ims_stack.diameter import base, rx
from pcscf import Pcscf, PcscfSettings, lookups
from tests.pcscf import test_overload, test_store
from tests.pcscf.rig import ALLOWED, CORE_SDP, UE_SDP, on_rx_and_n5
from tests.pcscf.test_overload import HIGH, passes, swamp
from tests.pcscf.test_store import MOVED, update
from tests.support.redis import Bridge
from tests.support.sip import Peer

site, socket_state = test_store.site, test_overload.socket_state


def start_late(site, **settings):
    """A restart in which Redis has yet to accept the connection. Returns what makes it do so."""
    net, waiting = site.net, []
    site.stop()
    soon = net.soon
    net.soon = lambda action, *args: (
        waiting.append(action)
        if getattr(getattr(action, "__self__", None), "destination", None) == ("127.0.0.1", 6379)
        else soon(action, *args)
    )
    site.start(**settings)
    net.soon = soon

    def connect():
        waiting.pop()()
        net.run()

    return connect


@on_rx_and_n5
@pytest.mark.parametrize("originating", [True, False])
@pytest.mark.parametrize("from_ue", [True, False])
def test_a_request_that_comes_before_redis_has_answered_waits_for_it(site, originating, from_ue):
    rig = site.begin()
    leg = rig.call(ALLOWED, originating=originating)
    sender, receiver = (rig.ue, rig.core) if from_ue else (rig.core, rig.ue)
    connect = start_late(site)
    leg.send(sender, "BYE")
    connect()
    receiver.reply(receiver.take("BYE"), 200)
    sender.take(200, "BYE")
    assert rig.pcrf.sessions == {}


def test_an_asr_that_comes_before_redis_has_answered_waits_for_it(site, net):
    rig = site.begin()
    rig.call()
    net.callLater(0.1, start_late(site))
    (session,) = rig.pcrf.sessions
    (peer,) = rig.pcrf.server.peers
    answers = []
    asr = rx.write_asr(rx.AbortCause.BEARER_RELEASED)
    rig.pcrf.server.request(base.RX, base.ABORT_SESSION, session, asr, answers.append, peer.host)
    net.advance(0.2)
    assert [each.code for each in answers] == [2001]
    rig.ue.take("BYE")


def test_an_offer_waits_a_bounded_time_for_the_policy_core_to_connect(site, net):
    rig = site.begin()
    leg = rig.call()
    site.stop()
    net.black_holes.add(("127.0.0.1", 3868))
    site.start()
    leg.send(leg.caller, "UPDATE", body=MOVED)
    net.advance(lookups.START_SECONDS - 0.1)
    assert not rig.ue.find(503)
    net.advance(0.3)
    rig.ue.take(503)
    net.black_holes.clear()
    site.restart()
    leg.hang_up()


def test_the_cores_request_waits_until_its_name_is_resolved(site, net):
    rig = site.begin()
    leg = rig.call()
    answers = []
    net.resolver.addresses = lambda name: answers.append(Deferred()) or answers[-1]
    site.restart(next_hop="sip:scscf.test:6060")
    leg.send(rig.core, "BYE")
    for answer in answers:
        answer.callback(["127.0.0.1"])
    net.advance(0.1)
    rig.ue.reply(rig.ue.take("BYE"), 200)
    rig.core.take(200, "BYE")


@on_rx_and_n5
@pytest.mark.parametrize("silent", [False, True])
def test_with_redis_down_at_the_start_a_call_is_neither_ended_nor_left_standing(site, net, silent):
    rig = site.begin()
    kept, left, dropped = rig.call(ALLOWED), rig.call(), rig.call(originating=False)
    site.stop()
    site.bridge.silent = silent
    if not silent:
        site.bridge.close()
    node = site.start()
    kept.send(rig.ue, "UPDATE", body=MOVED)
    kept.send(rig.ue, "BYE", through=Peer(net, "127.0.0.3", 5070, rig.ue.via))
    left.send(rig.ue, "BYE")
    dropped.send(rig.core, "BYE")
    net.advance(3)
    assert rig.ue.take(500, "UPDATE").get("retry-after") == "2"
    assert len(rig.pcrf.sessions) == 3
    site.bridge.silent = False
    if not silent:
        site.bridge.open()
    net.advance(10)
    assert (node.tables()["calls"], len(rig.pcrf.sessions)) == (1, 1)
    assert {each.call_id for each in rig.core.find("BYE")} == {left.call_id}
    assert {each.call_id for each in rig.ue.find("BYE")} == {dropped.call_id}
    rig.core.inbox.clear()
    update(kept)
    assert rig.shared[-1] is True
    kept.hang_up()


def test_behind_a_balancer_a_dialog_is_unknown_only_if_the_store_says_so(site, net):
    site.begin(register=False)
    site.start("b", listen="udp:127.0.0.1:5061 advertise 127.0.0.1:5062", balancers="127.0.0.1:5062")
    front = Peer(net, "127.0.0.1", 5062, ("127.0.0.1", 5061))
    dialog = {"sender": "<sip:a@b>;tag=1", "to": "<sip:c@d>;tag=2"}
    front.request("INFO", "sip:a@b", "Prioshare-Peer: 127.0.0.1 6060", **dialog)
    front.take(481)
    site.bridge.close()
    front.request("INFO", "sip:a@b", "Prioshare-Peer: 127.0.0.1 6060", **dialog)
    front.take(500)


@on_rx_and_n5
def test_a_terminating_call_takes_re_invites_and_a_bearer_notice_after_two_restarts(site, net):
    rig = site.begin()
    leg = rig.call(ALLOWED, originating=False)
    site.restart()
    site.restart()
    net.advance(3)
    leg.exchange(rig.ue, "INVITE", body=MOVED, answer_body=CORE_SDP)
    leg.exchange(rig.core, "INVITE", HIGH, body=CORE_SDP, answer_body=MOVED)
    assert (set(rig.shared), rig.services[-1].priority) == ({True}, 15)
    rig.lose(1)
    rig.ue.take("BYE")
    rig.core.take("BYE")


def test_a_call_that_was_taken_over_outlives_a_redis_that_goes_back_in_time(site, net):
    rig = site.begin()
    leg = rig.call()
    ((key, before),) = site.calls().items()
    site.stop()
    second = site.start("b")
    leg.exchange(leg.caller, "INFO")
    net.advance(1)
    site.bridge.close()
    site.redis("FLUSHALL")
    site.redis("SET", key, json.dumps(before))
    site.bridge.open()
    net.advance(2)
    assert ([each["owner"] for each in site.calls().values()], second.tables()["calls"]) == (["pcscf b"], 1)
    leg.hang_up()


def test_a_call_can_be_taken_back_from_the_node_that_took_it(site, net):
    rig = site.begin()
    leg = rig.call()
    net.advance(1)
    second = site.join()
    leg.exchange(leg.caller, "INFO")
    net.advance(1)
    rig.ue.via = rig.core.via = ("127.0.0.1", 5060)
    leg.exchange(leg.caller, "INFO")
    assert ([each["owner"] for each in site.calls().values()], second.tables()["calls"]) == (["pcscf a"], 0)
    leg.hang_up()


def test_a_record_that_cannot_be_restored_is_not_taken_for_stale(site, net):
    rig = site.begin()
    legs = rig.call(), rig.call()
    site.restart(max_dialogs=1)
    site.bridge.close()
    site.bridge.open()
    net.advance(2)
    assert len(site.calls()) == 2
    site.restart()
    for leg in legs:
        leg.hang_up()


def test_while_redis_is_filled_again_health_fails_and_changes_go_first(site, net, monkeypatch):
    rig = site.begin()
    for number in range(8):
        rig.register(user=f"u{number}")
    net.advance(1)
    monkeypatch.setattr(store, "BATCH", 2)
    site.bridge.close()
    site.redis("FLUSHALL")
    leg = rig.call()
    seen, written = [], store.Store._written

    def watch(self, reply):
        written(self, reply)
        seen.append((len(site.redis.records("pcscf:call")), len(site.redis.records("pcscf:binding")), self.health()))

    monkeypatch.setattr(store.Store, "_written", watch)
    site.bridge.open()
    net.advance(2)
    assert seen[0][0] == 1
    assert {"catching up" in "".join(health) for _, bindings, health in seen if bindings < 9} == {True}
    assert seen[-1] == (1, 9, [])
    leg.hang_up()


def test_a_stop_that_cannot_write_says_so(site, net):
    site.begin()
    site.bridge.silent = True
    site.stop()
    assert "changes not stored" in net.kinds("store-down")[0].text


def test_two_nodes_with_one_name_fail_their_health_checks(site, net):
    rig = site.begin()
    twin = Pcscf(PcscfSettings(store=f"{Bridge.url}?node=a", listen="udp:127.0.0.1:5061"), net.runtime)
    twin.start()
    net.advance(5)
    assert all("another running node is also 'pcscf a'" in node.health()[0] for node in (rig.node, twin))
    assert len(net.kinds("store-name")) == 2
    net.wait(twin.stop())
    net.advance(4)
    assert rig.node.health() == []
    site.restart()
    net.advance(1)
    assert len(net.kinds("store-name")) == 2


@pytest.mark.parametrize("status", [183, 200])
def test_a_granted_priority_still_passes_overload_after_two_restarts(site, net, socket_state, status):
    rig = site.begin()
    leg = rig.originate(body=UE_SDP)
    if status == 200:
        leg.answer(HIGH, body=CORE_SDP)
        leg.hang_up()
    else:
        leg.respond(183, HIGH)
        leg.respond(486)
    net.advance(1)
    (record,) = site.redis.records("pcscf:binding").values()  # as a crash would find it
    assert record["data"]["granted"] == [{"namespace": "mcpttp", "value": 15}]
    site.restart()
    site.restart()
    swamp(rig, socket_state)
    assert passes(rig.originate(HIGH))
    assert not passes(rig.originate("Resource-Priority: wps.0"))
    socket_state[0] = 0
