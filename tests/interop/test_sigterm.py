"""SIGTERM in the middle of a call: STR, then DPR, then exit status 0."""

import re
from contextlib import ExitStack

from tests.support.nodes import running_gateway, running_policy
from tests.support.sipp import BearerLog, Sipp, core_side, eventually, running_lab, running_pcscf

PCSCF_LEFT = r"peer pcscf.prioshare.test \S+ \S+ is down: it took leave"


def long_call(folder, pcscf):
    return Sipp("ue-originating", folder, f"127.0.0.1:{pcscf.port}", "-d", 15000)


def test_a_pcscf_and_then_a_policy_core(tmp_path):
    with ExitStack() as stack:
        policy = stack.enter_context(running_policy())
        gateway = stack.enter_context(running_gateway(policy))
        pcscf = stack.enter_context(running_pcscf(policy.port))
        log = BearerLog(gateway)
        stack.enter_context(core_side("originating", tmp_path, port=pcscf.core_port))
        stack.enter_context(long_call(tmp_path, pcscf))
        pcscf.wait_for(" authorised at ")
        assert pcscf.stop() == 0
        policy.wait_for(PCSCF_LEFT, timeout=2)
        assert re.search(f"(?s)The AF ended the Rx session.*{PCSCF_LEFT}", policy.output)
        assert eventually(lambda: log.dedicated() == ["A 11 x3", "A released"])
        assert policy.stop() == 0
        gateway.wait_for("peer pcrf.prioshare.test .* is down: it took leave", timeout=2)


def test_a_lab(tmp_path):
    with running_lab() as lab, long_call(tmp_path, lab):
        lab.wait_for(" authorised at ")
        assert lab.stop() == 0
    gateway_left = PCSCF_LEFT.replace("pcscf", "gateway")
    assert re.search(f"(?s)The AF ended the Rx session.*{PCSCF_LEFT}.*is detached.*{gateway_left}", lab.output)
