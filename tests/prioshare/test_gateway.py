import pytest
from click.testing import CliRunner

from ims_stack.address import Address
from policy_core import PolicyCore, PolicySettings
from prioshare.cli.gateway import gateway as gateway_command
from prioshare.lab.gateway import Gateway, GatewayError
from prioshare.lab.gateway_settings import GatewaySettings
from tests.policy_core.calls import UE
from tests.policy_core.rig import Core
from tests.support.nodes import running_policy
from tests.support.programs import prioshare


@pytest.fixture
def core(net):
    core = Core(net)
    yield core
    core.finish()


@pytest.fixture
def lone(net):
    gateway = Gateway(GatewaySettings(), Address("127.0.0.1", 3868), net.runtime)
    gateway.start()
    return gateway


def test_attaching_twice_opens_one_session(net, core):
    first, second = core.gateway.attach("2001:DB8::0:1"), core.gateway.attach("2001:db8::1")
    assert (net.wait(first), net.wait(second)) == (None, None)
    sent = len(core.packets)
    assert core.gateway.attach("2001:db8::1").called
    assert (len(core.packets), core.policy.tables()["gx_sessions"]) == (sent, 2)
    assert core.gateway.ues == [UE, "2001:db8::1"]
    core.call("a", 4, ue="2001:db8::1")
    assert (core.bearers("2001:db8::1"), core.bearers()) == ((9, [(6, 11, "a")]), (9, []))
    core.end("a")


def test_attach_waits_for_the_connection(net, lone):
    attached = lone.attach(UE)
    net.advance(1)
    assert (lone.ready, attached.called) == (False, False)
    PolicyCore(PolicySettings(), net.runtime).start()
    net.wait(attached)
    assert (lone.ready, lone.bearers(UE)) == (True, ((5, 5, 9, False, True, ()), ()))


def test_attach_does_not_wait_for_ever(net, lone):
    with pytest.raises(GatewayError, match=r"no connection to the policy core at 127\.0\.0\.1:3868 within 5 s"):
        net.wait(lone.attach(UE))
    assert (net.seconds(), lone.tables()["gx_sessions"]) == (5, 0)


def test_stopping_fails_those_who_wait(net, lone):
    attached = lone.attach(UE)
    net.wait(lone.stop())
    with pytest.raises(GatewayError, match="detached"):
        net.wait(attached)
    with pytest.raises(GatewayError, match="stopped"):
        net.wait(lone.attach(UE))
    assert len(net.runtime.timers) == 0


@pytest.mark.parametrize(
    ("settings", "address", "reason"),
    [
        ({}, "phone.example", "not a plain IP address"),
        ({}, "fe80::1%eth0", "not a plain IP address"),
        ({"gateway": {"max_ues": 1}}, "10.45.0.3", r"max_ues \(1\)"),
        ({"max_ues": 1}, "10.45.0.3", r"5006 .*policy\.max_ues"),
    ],
)
def test_a_refusal_names_its_cause(net, settings, address, reason):
    core = Core(net, **settings)
    with pytest.raises(GatewayError, match=reason):
        net.wait(core.gateway.attach(address))
    with pytest.raises(GatewayError, match="not attached"):
        core.gateway.bearers(address)
    core.finish()


def test_detach_is_idempotent_and_may_overtake_attach(net, core):
    attached = core.gateway.attach("10.45.0.3")
    for address in ("10.45.0.3", UE, UE):
        net.wait(core.gateway.detach(address))
    with pytest.raises(GatewayError, match="detached"):
        net.wait(attached)
    assert (core.gateway.ues, core.policy.tables()["gx_sessions"]) == ([], 0)


@pytest.mark.parametrize("pause", [0, 20])
def test_ues_are_attached_again_when_the_policy_core_comes_back_without_them(net, core, pause):
    for number in range(150):
        core.gateway.attach(f"10.46.0.{number}")
    core.call("a", 8)
    core.restart_policy(pause)
    net.advance(8)
    assert (core.policy.tables()["gx_sessions"], core.bearers()) == (151, (9, []))
    assert (core.call("a", 8), core.bearers()) == (2001, (7, [(6, 7, "a")]))
    core.end("a")


def test_bearers_outlive_a_lost_connection_and_catch_up(net, core):
    core.call("a", 4)
    core.gateway_pipe().loseConnection()
    net.run()
    assert core.gateway.attach(UE).called
    core.call("b", 8)
    net.advance(0.25)
    assert (core.bearers(), core.notices) == ((7, [(6, 7, "a", "b")]), [])
    assert (core.end("a"), core.end("b")) == (2001, 2001)


def test_each_change_to_a_bearer_is_told(net, core):
    core.call("a", 4)
    core.call("b", 8)
    core.end("b")
    core.end("a")
    events = [event for event in net.events if event.kind.startswith("bearer-") and not event.details["default"]]
    assert [(event.kind, event.call_id, event.details["arp"]["priority_level"]) for event in events] == [
        ("bearer-created", "a", 11),
        ("bearer-modified", "b", 7),
        ("bearer-modified", "b", 11),
        ("bearer-released", "a", 11),
    ]
    assert events[1].text == (
        "Bearer 6 of UE 10.45.0.2 is modified: "
        "it goes from level 11 to level 7 (not capable, vulnerable) on QCI 65; it gains 3 rules"
    )


def test_the_command_attaches_each_ue_until_it_is_stopped():
    with running_policy('policy.subscribers=["001", "sip:[::1]"]') as policy:
        with prioshare("gateway", "--pcrf", policy.address, "--ue", "001=10.45.0.2", "::1") as gateway:
            gateway.wait_for(r"has attached 10\.45\.0\.2, ::1 at")
        with prioshare("gateway", "--pcrf", policy.address, "--ue", "10.45.0.3") as gateway:
            gateway.wait_for(r"prioshare: cannot attach UE 10\.45\.0\.3: the policy core says 5030")


@pytest.mark.parametrize("arguments", [("--ue", "phone"), ("--ue", "10.45.0.2", "--pcrf", "127.0.0.1:port")])
def test_the_command_names_a_bad_argument(arguments):
    result = CliRunner().invoke(gateway_command, arguments)
    assert (result.exit_code, f"Invalid value for {arguments[-2]}" in result.output) == (2, True)
