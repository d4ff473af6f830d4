"""`prioshare ue`, which is pjsua2, through the real lab."""

import re
import signal
import socket
import sys

import pytest

from tests.support.nodes import as_flags, ready_lab
from tests.support.programs import PRIOSHARE, Child, free_port, require
from tests.support.sipp import eventually
from tests.support.softphone import require_pjsua2, rtp, softphone

ALICE, BOB, CAROL = "127.0.0.2", "127.0.0.3", "127.0.0.4"
TRANSPORTS = ("udp", "tcp")


@pytest.fixture
def lab():
    require_pjsua2()
    port = free_port()
    listen = [f"{transport}:127.0.0.1:{port}" for transport in TRANSPORTS]
    with ready_lab(*as_flags(f"pcscf.listen={listen}")) as lab:
        lab.port = port
        yield lab
    assert "Traceback" not in lab.output


def bearer_story(lab, ue):
    """What the gateway has said of a UE's dedicated bearer, once that is released."""
    lab.wait_for(rf"Bearer 6 of UE {ue} is released", 5)
    lines = re.findall(rf" gateway Bearer \d+ of UE {ue} (.*?)  ", lab.output)
    return [re.sub(r" \(.*?\)| for rule .*|: no rule .*", "", line) for line in lines]


@pytest.mark.parametrize(("calling", "called"), [("udp", "udp"), ("tcp", "tcp"), ("tcp", "udp")])
def test_a_call_with_rtp_hold_and_resume(lab, calling, called):
    script = "--call sip:bob@ims.test --priority mcpttp.4 --hold-after 0.8 --resume-after 1.6 --hang-up-after 2.4"
    with softphone("bob", lab.port, f"--bind {BOB} --mcptt --transport {called}") as bob:
        bob.wait_for("is registered")
        with softphone("alice", lab.port, f"--bind {ALICE} --mcptt --transport {calling} {script}") as alice:
            assert alice.wait(15) == 0, alice.output + lab.output
        held, resumed, ended = (rtp(bob, event) for event in ("held by the other end", "is resumed", "has ended"))
        assert bob.stop(signal.SIGINT) == 0
    assert min(held) >= 10
    assert resumed[0] == held[0], "Bob is silent while he is held"
    assert min(ended[0] - resumed[0], ended[1] - resumed[1]) >= 10
    assert rtp(alice, "has ended")[1] - rtp(alice, "is resumed")[1] >= 10
    for user, ue, transport, on_hold in (("alice", ALICE, calling, "uplink"), ("bob", BOB, called, "downlink")):
        assert bearer_story(lab, ue) == [
            "is created with QCI 65, level 11, for 2 rules",
            f"now passes {on_hold} only",
            "now passes both ways",
            "is released",
        ]
        lab.wait_for(rf"pcscf +sip:{user}@ims.test at {transport}:{ue}:\d+ de-registered", 5)


def test_two_calls_share_one_bearer_and_ctrl_c_hangs_up(lab):
    call = "--mcptt --call sip:bob@ims.test --priority"
    with softphone("bob", lab.port, f"--bind {BOB} --mcptt") as bob:
        bob.wait_for("is registered")
        with softphone("alice", lab.port, f"--bind {ALICE} {call} mcpttp.4") as alice:
            alice.wait_for("is answered")
            with softphone("carol", lab.port, f"--bind {CAROL} {call} mcpttp.8 --hang-up-after 0.8") as carol:
                assert carol.wait(15) == 0, carol.output
            assert bob.stop(signal.SIGINT) == 0
            assert alice.wait(10) == 0
    assert min(rtp(alice, "has ended") + rtp(carol, "has ended")) >= 10
    assert bob.output.endswith("sip:bob@ims.test is de-registered\n")
    assert bearer_story(lab, BOB) == [
        "is created with QCI 65, level 11, for 2 rules",
        "is modified: it goes from level 11 to level 7 on QCI 65; it gains 2 rules",
        "is modified: it goes from level 7 to level 11 on QCI 65; it loses 2 rules",
        "is released",
    ]
    assert eventually(lambda: lab.output.count("the call ended: BYE") == 4), lab.output


def test_one_call_after_another_then_a_refusal_exits_with_1(lab):
    call = "--call sip:bob@ims.test"
    with softphone("bob", lab.port, "--hang-up-after 0.5") as bob:
        bob.wait_for("is registered")
        for _ in range(2):
            with softphone("alice", lab.port, call) as alice:
                assert alice.wait(10) == 0, alice.output
            assert min(rtp(alice, "has ended")) >= 5
    with softphone("alice", lab.port, call) as alice:
        assert alice.wait(10) == 1
    assert re.search(r"de-registered\nprioshare: cannot call sip:bob@ims.test: 480 .*\n\Z", alice.output)


def test_a_uri_that_only_pjsua2_refuses_exits_with_1(lab):
    with softphone("alice", lab.port, "--call tel:%%") as alice:
        assert alice.wait(10) == 1
    assert "de-registered\nprioshare: cannot call tel:%%: " in alice.output


def test_it_touches_only_loopback_and_asks_no_dns(lab, tmp_path):
    trace = tmp_path / "trace"
    strace = (require("strace"), "-f", "-o", trace, "-e", "trace=bind,connect,sendto,sendmsg,sendmmsg")
    flags = f"--pcscf 127.0.0.1:{lab.port} --call sip:group@ims.test --hang-up-after 0".split()
    with Child(*strace, *PRIOSHARE, "ue", "sip:alice@ims.test", *flags) as alice:
        assert alice.wait(20) == 0, alice.output
    assert alice.output.startswith("sip:alice@ims.test is registered")
    assert set(re.findall(r'inet_addr\("(.*?)"', trace.read_text())) == {"127.0.0.1"}
    assert not re.search(r"htons\(53\)|connect\(", trace.read_text())


def test_a_port_in_use_is_named():
    with socket.socket(type=socket.SOCK_DGRAM) as taken:
        taken.bind(("127.0.0.1", 0))
        port = taken.getsockname()[1]
        with softphone("alice", port, f"--bind 127.0.0.1:{port}") as alice:
            assert alice.wait(10) == 1
    assert re.fullmatch(rf"prioshare: cannot bind udp:127.0.0.1:{port}: .*in use.*\n", alice.output)


def without_pjsua2(*arguments):
    code = "import sys; sys.modules['pjsua2'] = None; from prioshare.cli import main; main()"
    with Child(sys.executable, "-c", code, "ue", *arguments) as ue:
        return ue.wait(), ue.output


def test_without_pjsua2_one_line_says_how_to_get_it():
    status, output = without_pjsua2("sip:alice@ims.test")
    assert (status, output.count("\n")) == (2, 1)
    assert "pip install '.[ue]'" in output


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("alice", "like sip:alice@ims.test"),
        ("sip:a@ims.test --call sip:b@ims.test>;x", "--call: "),
        ("sip:a@ims.test --pcscf localhost", "is not one IP address"),
        ("sip:a@ims.test --pcscf [::1]", "without IPv6"),
        pytest.param(f"sip:{'a' * 200}@ims.test", "at most 128 characters", id="long"),
        ("sip:a@ims.test --priority mcpttp.16", "not a known Resource-Priority"),
        ("sip:a@ims.test --resume-after 1", "needs --hold-after"),
        ("sip:a@ims.test --hold-after 2 --hang-up-after 1", "--hang-up-after must be at least 2"),
    ],
)
def test_bad_usage_exits_with_2(arguments, cause):
    status, output = without_pjsua2(*arguments.split())
    assert status == 2
    assert cause in output
