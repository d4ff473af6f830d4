"""SIPp over TCP, over IPv6 and with loss, and Python's ssl module as a UE on TLS."""

import json
import re
import socket
import ssl
import sys

import pytest

from tests.interop.test_sipp import STORIES, assert_bearers, assert_passed
from tests.support.certificates import tls_settings
from tests.support.nodes import as_flags, ready_lab, running_policy
from tests.support.programs import ROOT, Child, free_port, prioshare, require
from tests.support.sip import wire
from tests.support.sipp import BearerLog, Sipp, eventually, run_ue


def has_ipv6():
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        return False
    return True


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    """The core is on UDP and IPv4, so each UE here is on something else."""
    require("sipp")
    port, tls_port = free_port(), free_port()
    files = tls_settings(tmp_path_factory.mktemp("tls"))
    listen = [f"tcp:127.0.0.1:{port}", f"tls:127.0.0.1:{tls_port}"]
    listen += [f"udp:[::1]:{port}", f"tcp:[::1]:{port}"] if has_ipv6() else []
    settings = as_flags(
        f"pcscf.listen={json.dumps(listen)}",
        *(f"pcscf.sip.tls.{name}={path}" for name, path in files.items()),
        "as.policy.share_on_hold=false",
    )
    with ready_lab(*settings) as lab:
        lab.port, lab.tls_port, lab.files = port, tls_port, files
        yield lab


@pytest.mark.parametrize("story", STORIES)
@pytest.mark.parametrize(("mode", "host"), [("t1", "127.0.0.1"), ("u1", "::1"), ("t1", "::1")])
def test_each_story(lab, tmp_path, story, mode, host):
    if host == "::1" and not has_ipv6():
        pytest.skip("this machine has no IPv6 loopback")
    log = BearerLog(lab)
    assert_passed(run_ue(story, tmp_path, lab.port, "-t", mode, host=host))
    assert_bearers(log, story)


def test_sipp_on_tcp_on_both_sides(tmp_path):
    require("sipp")
    port = free_port()
    with Sipp("core-register", tmp_path, "-t", "t1") as core, running_policy() as policy:
        wiring = ("--next-hop", f"sip:127.0.0.1:{core.port};transport=tcp")
        with prioshare("pcscf", "--listen", f"tcp:127.0.0.1:{port}", *wiring, "--pcrf", policy.address) as pcscf:
            pcscf.wait_for("Diameter peer .* is up")
            assert_passed(run_ue("register", tmp_path, port, "-t", "t1"))
            assert_passed(core.result())


def test_a_ue_registers_over_tls(lab):
    context = ssl.create_default_context(cafile=lab.files["authorities"])
    plain = socket.create_connection(("127.0.0.1", lab.tls_port), timeout=10)
    with context.wrap_socket(plain, server_hostname="localhost") as ue:
        ue.sendall(b"\r\n\r\n")
        assert ue.recv(10) == b"\r\n"
        headers = [
            "Via: SIP/2.0/TLS 127.0.0.1:5999;branch=z9hG4bKtls;rport",
            *("From: <sip:tina@ims.test>;tag=1", "To: <sip:tina@ims.test>", "Call-ID: tls", "CSeq: 1 REGISTER"),
            "Contact: <sip:tina@127.0.0.1:5999;transport=tls>;expires=60",
        ]
        ue.sendall(wire("REGISTER sip:ims.test SIP/2.0", headers))
        assert ue.recv(9999).startswith(b"SIP/2.0 200 ")
        lab.wait_for("tina@ims.test registered from tls:")


def deregister(ue_port, port):
    """The scenario leaves its UE registered."""
    user = f"<sip:alice-{ue_port}@ims.test>"
    headers = [f"Via: SIP/2.0/UDP 127.0.0.1:{ue_port};branch=z9hG4bKend", f"From: {user};tag=1", f"To: {user}"]
    headers += ["Call-ID: end", "CSeq: 1 REGISTER", "Contact: *", "Expires: 0"]
    with socket.socket(type=socket.SOCK_DGRAM) as ue:
        ue.bind(("127.0.0.1", ue_port))
        ue.sendto(wire("REGISTER sip:ims.test SIP/2.0", headers), ("127.0.0.1", port))


def test_nothing_is_left_after_500_calls_with_loss(tmp_path):
    require("sipp")
    with Child(sys.executable, "-m", "tests.support.counted_lab", cwd=ROOT) as lab:
        port = int(lab.wait_for(r"^port (\d+)")[1])
        # The answer to a repeated UPDATE may come while SIPp pauses. Each call must still reach its end.
        flags = ("-m", 500, "-l", 500, "-lost", 5, "-timeout", 50, "-default_behaviors", "all,-abortunexp")
        with Sipp("ue-originating", tmp_path, f"127.0.0.1:{port}", *flags) as ue:
            assert_passed(ue.result(), 500)
        deregister(ue.port, port)

        def tables():
            return [json.loads(text) for text in re.findall("^tables (.*)\n", lab.output, re.MULTILINE)]

        assert any(each.get("pcscf.calls") for each in tables())
        eventually(lambda: tables()[-1] == {}, 40)
        assert tables()[-1] == {}
