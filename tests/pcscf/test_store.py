"""Restarts and take-overs on the fake network, with a real Redis behind it."""

import json
import sys
from pathlib import Path

import pytest
from twisted.internet.protocol import Factory, Protocol

from ims_stack import store
from ims_stack.diameter import base, rx
from ims_stack.runtime import StartupError
from ims_stack.sip.priority import Priority
from ims_stack.store_url import StoreUrl
from pcscf import Pcscf, PcscfSettings, lookups
from pcscf.call import QUIET_SECONDS
from pcscf.records import BindingRecord, CallRecord, SubscriptionRecord
from tests.pcscf.rig import ALLOWED, CORE_SDP, INDICATOR, PCSCF, N5Rig, Rig, on_rx_and_n5, sdp
from tests.support.redis import Bridge
from tests.support.sip import Peer, assert_nothing_left

SAMPLES = json.loads((Path(__file__).parents[1] / "support/records-version-1.json").read_text())
MOVED = sdp("127.0.0.2", 40010)


class Site:
    """A rig whose P-CSCF has a store, and can be replaced or joined by another."""

    def __init__(self, net, redis, interface):
        self.net, self.redis, self.interface = net, redis, interface
        self.bridge = Bridge(net, redis)
        self.nodes = []

    def begin(self, **settings):
        kind = {"rx": Rig, "n5": N5Rig}[self.interface]
        self.rig = kind(self.net, **{"store": f"{Bridge.url}?node=a", **settings})
        self.nodes.append(self.rig.node)
        self.net.advance(1)
        return self.rig

    def start(self, name="a", **settings):
        policy = {"pcf": self.rig.pcrf.url} if self.interface == "n5" else {"pcrf": "127.0.0.1:3868"}
        node = Pcscf(PcscfSettings(store=f"{Bridge.url}?node={name}", **policy, **settings), self.net.runtime)
        node.start()
        self.nodes.append(node)
        self.net.run()
        return node

    def stop(self):
        self.net.wait(self.nodes.pop().stop())

    def restart(self, name="a", **settings):
        self.stop()
        return self.start(name, **settings)

    def join(self):
        """A second node, to which the UE and the core turn."""
        node = self.start("b", listen="udp:127.0.0.1:5061 advertise 127.0.0.1:5060", rx={"origin_host": "b.test"})
        self.rig.ue.via = self.rig.core.via = ("127.0.0.1", 5061)
        return node

    def calls(self):
        self.net.advance(1)
        return self.redis.records("pcscf:call")


@pytest.fixture
def site(net, redis, interface):
    site = Site(net, redis, interface)
    yield site
    net.advance(70)
    assert site.rig.pcrf.sessions == {}
    assert redis("KEYS", "prioshare:dialog:*") == redis("KEYS", "prioshare:session:*") == []
    site.rig.pcrf.stop()
    assert_nothing_left(net, *site.nodes)


def update(leg):
    leg.exchange(leg.caller, "UPDATE", body=MOVED, answer_body=CORE_SDP)


@on_rx_and_n5
def test_a_call_keeps_its_sharing_priority_and_session_over_a_restart(site):
    rig = site.begin()
    leg = rig.call(ALLOWED, "Resource-Priority: mcpttp.7")
    sessions = set(rig.pcrf.sessions)
    node = site.restart()
    assert (node.tables()["calls"], node.tables()["registrations"], node.health()) == (1, 1, [])
    update(leg)
    assert (rig.shared, rig.services[-1].priority) == ([True, True], 7)
    assert "40010" in rig.services[-1].components[0].flows[0].filters[1]
    assert set(rig.pcrf.sessions) == sessions
    leg.hang_up()
    assert rig.pcrf.sessions == {}


@on_rx_and_n5
def test_the_policy_core_can_end_a_call_after_a_restart(site, net):
    rig = site.begin()
    leg = rig.call(INDICATOR)
    leg.exchange(leg.caller, "INFO")
    site.restart()
    net.advance(3)  # On N5 the callbacks have a new port, so the session is replaced.
    assert len(rig.pcrf.sessions) == 1
    assert rig.abort()
    assert rig.core.take("BYE").cseq == 3
    assert rig.ue.take("BYE").uri == leg.contacts[rig.ue]


def test_a_restart_with_a_store_tells_the_pcrf_of_no_lost_state(site):
    rig = site.begin()
    assert [peer.state_id for peer in rig.pcrf.server.peers] == [0]


def test_timers_run_again_with_no_message(site, net):
    rig = site.begin()
    rig.register(expires=200)
    rig.call("Session-Expires: 90")
    net.advance(60)
    node = site.restart()
    net.advance(29)
    assert len(rig.pcrf.sessions) == 1
    net.advance(2)
    assert rig.pcrf.sessions == {}
    net.advance(110)
    assert (node.tables()["registrations"], site.redis.leftovers()) == (0, [])


def test_the_session_of_a_call_that_was_ringing_at_a_crash_is_released(site):
    rig = site.begin()
    rig.originate().respond(183, body=CORE_SDP)
    ((key, record),) = site.calls().items()
    site.stop()
    assert site.redis.records("pcscf:call") == rig.pcrf.sessions == {}  # An orderly stop releases it at once.
    site.redis("SET", key, json.dumps(record))
    site.start()
    site.net.advance(6)
    assert rig.pcrf.strs == [record["data"]["session"]["id"]] * 2
    assert site.calls() == {}


@on_rx_and_n5
def test_a_signalling_path_that_a_crash_left_is_released(site, net):
    rig = site.begin(signalling_path=True)
    ((key, record),) = site.redis.records("pcscf:binding").items()
    site.stop()
    assert len(rig.pcrf.strs) == 1
    site.redis("SET", key, json.dumps(record))
    site.start(signalling_path=True)
    net.advance(6)
    assert rig.pcrf.strs[1:] == rig.pcrf.strs[:1]
    assert "signalling" not in site.redis.records("pcscf:binding")[key]["data"]


def test_a_ue_on_tcp_is_dialled_only_when_there_is_something_for_it(site, net):
    rig = site.begin()
    ((key, record),) = site.redis.records("pcscf:binding").items()
    site.stop()
    record["data"]["ue"]["transport"] = "tcp"
    site.redis("SET", key, json.dumps(record))
    ue, heard = Protocol(), []
    ue.dataReceived = heard.append
    net.listenTCP(5070, Factory.forProtocol(lambda: ue), interface="127.0.0.2")
    site.start(listen=["udp:127.0.0.1:5060", "tcp:127.0.0.1:5060"])
    assert ue.transport is None
    rig.terminate(method="MESSAGE", body=b"")
    assert heard[0].startswith(b"MESSAGE sip:alice@127.0.0.2:5070")


def test_a_subscription_outlives_a_restart(site, net):
    rig = site.begin()
    leg = rig.originate("Event: reg", method="SUBSCRIBE", body=b"")
    leg.respond(200, "Expires: 100")
    node = site.restart()
    leg.exchange(rig.core, "NOTIFY", "Event: reg", "Subscription-State: active")
    net.advance(140)
    assert (node.tables()["dialogs"], site.redis.records("pcscf:subscription")) == (0, {})


@on_rx_and_n5
def test_a_node_takes_over_a_live_nodes_call_and_the_session_follows(site, net):
    rig = site.begin(max_idle=30)
    leg = rig.call(ALLOWED)
    old = set(rig.pcrf.sessions)
    net.advance(1)
    second = site.join()
    assert second.tables()["calls"] == 0
    update(leg)
    assert (rig.shared, set(rig.pcrf.sessions)) == ([True, True], old)
    net.advance(60)  # past the first node's deadline
    assert (rig.node.tables()["calls"], rig.node.tables()["policy_sessions"], rig.ue.find("BYE")) == (0, 0, [])
    assert [record["owner"] for record in site.calls().values()] == ["pcscf b"]
    assert len(rig.pcrf.sessions) == 1
    assert old.isdisjoint(rig.pcrf.sessions)
    assert rig.shared[-1] is True
    assert rig.abort()
    rig.ue.take("BYE")


def test_a_refused_move_leaves_the_call_on_its_old_session(site, net):
    rig = site.begin()
    leg = rig.call()
    old = set(rig.pcrf.sessions)
    site.restart("b", rx={"origin_host": "b.test"})
    leg.exchange(leg.caller, "INFO")
    rig.pcrf.code = 5063
    net.advance(20)
    assert (set(rig.pcrf.sessions), len(rig.pcrf.aars) > 1) == (old, True)
    leg.hang_up()


def test_the_first_node_does_not_write_back_a_call_that_the_second_has_ended(site, net):
    rig = site.begin()
    leg = rig.call()
    net.advance(1)
    site.join()
    leg.hang_up()
    rig.ue.via = rig.core.via = PCSCF
    leg.exchange(leg.caller, "INFO")
    assert (site.calls(), rig.node.tables()["calls"], len(rig.pcrf.strs)) == ({}, 0, 1)


@pytest.mark.parametrize("originating", [True, False])
def test_a_binding_is_fetched_for_a_new_call(site, originating):
    rig = site.begin()
    rig.register(user="bob")
    second = site.restart("b")
    rig.terminate(user="bob", method="MESSAGE").respond(200)  # Another user of the same socket is here already.
    leg = rig.call(originating=originating)
    assert sorted(user for user, _, _ in second.registrations()) == ["sip:alice@ims.test", "sip:bob@ims.test"]
    assert rig.services[-1].subscriber == "sip:alice@ims.test"
    leg.hang_up()


def test_leaving_at_another_node_ends_the_call_and_the_record(site, net):
    rig = site.begin()
    leg = rig.call()
    site.restart("b")
    leg.exchange(rig.core, "INFO")
    rig.register("Expires: 0", expires=0)
    rig.core.take("BYE")
    net.advance(1)
    assert site.redis.leftovers() == []


def test_another_ue_cannot_have_a_call_moved(site, net):
    rig = site.begin()
    leg = rig.call()
    second = site.restart("b")
    stranger = Peer(net, "127.0.0.3", 5070, PCSCF)
    leg.send(leg.caller, "BYE", through=stranger)
    stranger.take(403)
    assert second.tables()["calls"] == 0
    leg.hang_up()


def test_an_asr_for_a_stored_session_ends_its_call(site):
    rig = site.begin()
    rig.call()
    site.restart("b")
    assert rig.pcrf.ask(base.ABORT_SESSION, "other;1", rx.write_asr(rx.AbortCause.BEARER_RELEASED)).code == 5002
    assert rig.abort()
    rig.ue.take("BYE")


def test_requests_keep_their_order_while_the_store_is_asked(site, net):
    rig = site.begin()
    leg = rig.call()
    site.restart("b")
    run, net.run = net.run, lambda: None
    for method in ("INFO", "MESSAGE", "BYE"):
        leg.send(leg.caller, method)
    net.run = run
    net.run()
    assert [each.method for each in rig.core.inbox] == ["INFO", "MESSAGE", "BYE"]


def test_a_silent_store_holds_few_requests_and_not_for_long(site, net):
    rig = site.begin()
    site.bridge.silent = True
    for number in range(lookups.MAX_HELD + 1):
        rig.core.request("BYE", "sip:a@b", sender="<sip:a@b>;tag=1", to="<sip:c@d>;tag=2", call_id="x", cseq=number + 1)
    assert [each.status for each in rig.core.inbox] == [500]
    rig.call().hang_up()
    net.advance(0.6)
    rig.core.take(481)
    net.advance(6)
    assert len(rig.core.find(481)) == lookups.MAX_HELD - 1
    assert "has not answered" in rig.node.health()[0]
    site.bridge.silent = False


@pytest.mark.parametrize("fate", ["kept", "emptied", "too many deletes"])
def test_calls_go_on_without_the_store_and_it_catches_up(site, net, fate, monkeypatch):
    if fate == "too many deletes":
        monkeypatch.setattr(store, "MAX_DELETES", 0)
    rig = site.begin()
    ended, standing = rig.call(), rig.call()
    assert len(site.calls()) == 2
    site.bridge.close()
    ended.hang_up()
    new = rig.call()
    net.advance(10)
    assert "the store at redis://127.0.0.1:6379" in rig.node.health()[0]
    assert len(net.kinds("store-down")) == 1
    if fate == "emptied":
        site.redis("FLUSHALL")
    site.bridge.open()
    net.advance(2)
    assert {each["data"]["leg"]["charging_id"] for each in site.calls().values()} == {standing.call_id, new.call_id}
    assert (rig.node.health(), len(site.redis.records("pcscf:binding"))) == ([], 1)
    standing.hang_up()
    new.hang_up()


def test_a_store_that_is_emptied_under_us_is_filled_again_and_everything_expires(site):
    leg = site.begin().call()
    site.calls()
    site.redis("FLUSHALL")
    assert len(site.calls()) == 1
    assert all(site.redis("TTL", key) > 0 for key in site.redis("KEYS", "*"))
    leg.hang_up()


def test_stopping_with_the_store_down_releases_the_sessions(site):
    rig = site.begin()
    site.bridge.close()
    rig.call()
    site.stop()
    assert len(rig.pcrf.strs) == 1


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"version":2,"owner":"pcscf a","aliases":[],"data":{}}', "format version 2 is unknown"),
        ('{"version":1,"owner":"pcscf a","aliases":[],"data":{"ue":3}}', "damaged at 'ue'"),
        ('{"version":1,"own', "damaged"),
        ("[]", "damaged"),
    ],
)
def test_an_unreadable_record_is_reported_and_left_alone(site, net, text, cause):
    leg = site.begin().call()
    site.redis("SET", "prioshare:pcscf:call:x", text)
    site.restart()
    (event,) = net.kinds("store-record")
    assert cause in event.text
    leg.hang_up()
    site.redis("DEL", "prioshare:node:pcscf a")  # which brings a sweep
    net.advance(2)
    assert site.redis("GET", "prioshare:pcscf:call:x") == text


@on_rx_and_n5
def test_records_of_version_1_open(site, net, interface):
    """The samples are never to be changed: stores hold records like them."""
    rig = site.begin(register=False)
    site.stop()
    for name in ("binding", f"call-{interface}", "subscription"):
        site.redis("SET", SAMPLES[name]["key"], json.dumps(SAMPLES[name]["value"]))
    node = site.start()
    assert net.kinds("store-record") == []
    assert [node.tables()[name] for name in ("registrations", "dialogs", "policy_sessions")] == [1, 2, 1]
    terms = CallRecord.model_validate(SAMPLES[f"call-{interface}"]["value"]["data"]).dialogs[0].terms.value()
    assert (terms.sharing.on, terms.priorities, len(terms.media)) == (True, (Priority("mcpttp", 7),), 2)
    assert BindingRecord.model_validate(SAMPLES["binding"]["value"]["data"]).service_route
    assert SubscriptionRecord.model_validate(SAMPLES["subscription"]["value"]["data"]).dialogs[0].expires_at
    rig.register("Expires: 0", expires=0)
    assert rig.core.take("BYE").get("to") == "<sip:group@ims.test>;tag=callee"


def test_a_password_is_used_and_never_shown(site, net):
    site.redis("ACL", "SETUSER", "us", "on", ">s3/cret", "~*", "+@all")
    rig = site.begin(store="redis://us:wr0ng@127.0.0.1:6379")
    assert "WRONGPASS" in rig.node.health()[0]
    site.stop()
    settings = PcscfSettings(store="redis://us:s3%2Fcret@127.0.0.1:6379/0")
    site.nodes.append(Pcscf(settings, net.runtime))
    site.nodes[0].start()
    net.run()
    assert "user=us" in site.redis("CLIENT", "LIST")
    shown = f"{net.events} {rig.node.health()} {settings!r} {settings.model_dump_json()}"
    assert "wr0ng" not in shown
    assert "cret" not in shown


@pytest.mark.parametrize(
    ("text", "hint"),
    [
        *((text, "not a store's URL") for text in ("http://:pw1@h", "redis://:pw1@h/x", "redis://u:pw1", "pw1")),
        ("redis://:pw1@h?a=b", "not a store's URL"),
        ("redis://:pw1/x@h", "%2F"),
        ("redis://pw1@h", "a colon must come before the password"),
        ("rediss://:pw1@h", "TLS"),
    ],
)
def test_a_bad_url_is_refused_without_being_quoted(text, hint):
    with pytest.raises(ValueError, match="write redis://") as error:
        StoreUrl.parse(text)
    assert hint in str(error.value)
    assert "pw1" not in str(error.value)


def test_without_the_extra_the_error_names_it(net, monkeypatch):
    monkeypatch.setitem(sys.modules, "txredisapi", None)
    node = Pcscf(PcscfSettings(store=Bridge.url), net.runtime)
    with pytest.raises(StartupError, match=r"\.\[redis\]"):
        node.start()
    assert_nothing_left(net, node)


def test_a_user_s_entitlement_outlives_a_restart(site):
    rig = site.begin()
    rig.core.reply(rig.ask_to_register(), 200, "Resource-Priority: mcpttp.15")
    (binding,) = site.restart()._context.bindings
    assert [str(each) for each in binding.entitled] == ["mcpttp.15"]


@on_rx_and_n5
def test_a_call_that_is_written_while_it_is_packed_comes_back_whole(site):
    rig = site.begin()
    leg = rig.call(INDICATOR)
    site.net.advance(QUIET_SECONDS + 1)
    leg.exchange(rig.ue, "INFO")
    site.net.advance(1)
    site.restart()
    site.net.advance(1)
    leg.exchange(rig.core, "UPDATE")
    assert (rig.shared[0], rig.shared[-1]) == (True, False)
    assert [each[:9] for each in rig.services[-1].components] == [each[:9] for each in rig.services[0].components]
    leg.hang_up()
