"""Kamailio's dispatcher between two P-CSCFs and SIPp, which plays the UE and the core."""

import re
import signal
import socket
from contextlib import ExitStack

from tests.support.kamailio import running_kamailio
from tests.support.programs import ROOT, free_port, prioshare, require
from tests.support.sip import wire
from tests.support.sipp import Sipp, as_flags, core_side, eventually

CONFIG = (ROOT / "conf/kamailio-dispatcher.cfg").read_text()
UE = "127.0.0.2"


def test_a_ue_keeps_to_one_node_under_its_own_address_and_moves_when_that_dies(tmp_path):
    require("kamailio")
    front, core_port, ue_port, ports = free_port(), free_port(), free_port(), [free_port(), free_port()]
    (tmp_path / "pcscfs.list").write_text("".join(f"1 sip:127.0.0.1:{port}\n" for port in ports))
    defines = {"LISTEN": f"udp:127.0.0.1:{front}", "PCSCFS": f'"{tmp_path}/pcscfs.list"'}

    def play(story):
        with core_side(story, tmp_path, port=core_port) as core:
            with Sipp(f"ue-{story}", tmp_path, f"127.0.0.1:{front}", host=UE, port=ue_port) as ue:
                run = ue.result()
            assert run.passed == 1, run.errors + kamailio.output + "".join(node.output for node in nodes)
            run = core.result()
            assert run.passed == 1, run.errors

    with ExitStack() as stack:
        policy = stack.enter_context(prioshare("policy", "--listen", "127.0.0.1:0"))
        pcrf = policy.wait_for(r"listening on .*?(127.0.0.1:\d+)")[1]
        settings = as_flags(f"pcscf.balancers=127.0.0.1:{front}", "pcscf.on_policy_failure=continue")
        nodes = []
        for port in ports:
            listen = f"udp:127.0.0.1:{port} advertise 127.0.0.1:{front}"
            flags = ("--listen", listen, "--next-hop", f"sip:127.0.0.1:{core_port}", "--pcrf", pcrf)
            nodes.append(stack.enter_context(prioshare("pcscf", *flags, *settings)))
        for node in nodes:
            node.wait_for("Diameter peer .* is up")
        kamailio = stack.enter_context(running_kamailio(CONFIG, tmp_path, port=front, defines=defines))
        play("originating")
        assert eventually(lambda: any("the call ended" in node.output for node in nodes))
        other, first = sorted(nodes, key=lambda node: "the call ended" in node.output)
        assert f"registered from udp:{UE}:{ue_port}" in first.output
        assert "registered" not in other.output
        first.stop(signal.SIGKILL)
        play("originating")  # The UE repeats its REGISTER until the probes have failed.
        other.wait_for(f"registered from udp:{UE}:{ue_port}")
        play("terminating")
        assert "ERROR" not in kamailio.output
        assert not re.search("dropped|Traceback", first.output + other.output)


def test_messages_keep_their_order(tmp_path):
    require("kamailio")
    front = free_port()
    with socket.socket(type=socket.SOCK_DGRAM) as node, socket.socket(type=socket.SOCK_DGRAM) as ue:
        node.bind(("127.0.0.1", 0))
        node.settimeout(10)
        ue.bind((UE, 0))
        (tmp_path / "pcscfs.list").write_text(f"1 sip:127.0.0.1:{node.getsockname()[1]}\n")
        defines = {"LISTEN": f"udp:127.0.0.1:{front}", "PCSCFS": f'"{tmp_path}/pcscfs.list"'}
        heard = []
        with running_kamailio(f"children=8\n{CONFIG}", tmp_path, port=front, defines=defines):  # Kamailio's default
            for number in range(1, 301):
                ends = ["From: <sip:a@ims.test>;tag=a", "To: <sip:b@ims.test>;tag=b", "Call-ID: c"]
                via = f"Via: SIP/2.0/UDP {UE};branch=z9hG4bK{number}"
                ue.sendto(
                    wire("INFO sip:b@ims.test SIP/2.0", [via, *ends, f"CSeq: {number} INFO"]), ("127.0.0.1", front)
                )
                while number % 50 == 0 and len(heard) < number:
                    heard += map(int, re.findall(rb"CSeq: (\d+) INFO", node.recv(65535)))
    assert heard == list(range(1, 301))
