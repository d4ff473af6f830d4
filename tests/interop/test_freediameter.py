"""freeDiameter as a relay between our P-CSCF and our policy core, over TCP and over TLS."""

import signal
import socket
import subprocess
from contextlib import ExitStack, contextmanager

import pytest
import trustme

from tests.support.certificates import tls_settings
from tests.support.nodes import running_gateway, running_policy
from tests.support.programs import Child, free_port, require
from tests.support.sipp import BearerLog, Sipp, core_side, eventually, run_ue, running_pcscf

RELAY, PCSCF, PCRF = "relay.test", "pcscf.prioshare.test", "pcrf.prioshare.test"
# freeDiameter ignores 127.0.0.1 in ListenOn and then listens everywhere. It heeds this spelling, but can bind it
# only with a preloaded library that drops IPV6_V6ONLY. If that is not loaded, it fails to start.
LOOPBACK = "::ffff:127.0.0.1"
DUAL_STACK = """
void *dlsym(void *, const char *);
int setsockopt(int fd, int level, int name, const void *value, unsigned size) {
    int (*real)(int, int, int, const void *, unsigned) = dlsym((void *)-1, "setsockopt");
    return level == LEVEL && name == NAME ? 0 : real(fd, level, name, value, size);
}
"""


@pytest.fixture(autouse=True)
def _loopback_only(tmp_path):
    require("freeDiameterd")
    require("sipp")
    try:
        socket.create_server((LOOPBACK, 0), family=socket.AF_INET6, dualstack_ipv6=True).close()
    except (OSError, ValueError):
        pytest.skip("without IPv6 sockets, freeDiameter cannot be kept to loopback")
    option = (f"-DLEVEL={socket.IPPROTO_IPV6}", f"-DNAME={socket.IPV6_V6ONLY}")
    build = (require("gcc"), "-shared", "-fPIC", "-nostdlib", *option, "-o", tmp_path / "dual.so", "-xc", "-")
    subprocess.run(build, input=DUAL_STACK, text=True, check=True)


@contextmanager
def running_relay(folder, port, policy_port, *, realm="prioshare.test", tls=None):
    """It calls the policy core. It also calls the P-CSCF, at a closed port, which is how it comes to know it."""
    plain = "" if tls else "No_TLS;"
    lines = [
        f'Identity = "{RELAY}"; Realm = "{realm}"; ListenOn = "{LOOPBACK}"; No_SCTP; TcTimer = 1;',
        f"Port = {0 if tls else port}; SecPort = {port if tls else 0};",
        f'ConnectPeer = "{PCRF}" {{ ConnectTo = "127.0.0.1"; Port = {policy_port}; {plain} }};',
        f'ConnectPeer = "{PCSCF}" {{ ConnectTo = "127.0.0.1"; Port = {free_port()}; {plain} }};',
    ]
    if tls:
        lines.append(f'TLS_Cred = "{tls["certificate"]}", "{tls["key"]}"; TLS_CA = "{tls["authorities"]}";')
    (folder / "relay.conf").write_text("\n".join(lines) + "\n")
    preload = {"LD_PRELOAD": str(folder / "dual.so")}
    with Child(require("freeDiameterd"), "-c", folder / "relay.conf", env=preload) as relay:
        try:
            relay.wait_for(f"Local endpoints.*{LOOPBACK}")
            relay.wait_for(f"-> 'STATE_OPEN'.*{PCRF}", timeout=8)
            yield relay
        finally:
            relay.stop(signal.SIGKILL)


def call(folder, pcscf):
    with core_side("originating", folder, port=pcscf.core_port) as core:
        for run in (run_ue("originating", folder, pcscf.port), core.result()):
            assert (run.status, run.passed) == (0, 1), run.errors + pcscf.output


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL], ids=["stopped", "killed"])
def test_calls_outlive_a_restart_of_the_relay_and_leave_no_bearer(tmp_path, how):
    port = free_port()
    with ExitStack() as stack:
        policy = stack.enter_context(running_policy())
        log = BearerLog(stack.enter_context(running_gateway(policy)))
        relay = stack.enter_context(running_relay(tmp_path, port, policy.port))
        pcscf = stack.enter_context(running_pcscf(port, "pcscf.rx.reconnect=0.5"))
        with (
            core_side("originating", tmp_path, "-m", 3, port=pcscf.core_port) as core,
            Sipp("ue-originating", tmp_path, f"127.0.0.1:{pcscf.port}", "-m", 3, "-d", 2000) as ue,
        ):
            assert eventually(lambda: log.dedicated()[-1:] == ["A 11 x9"]), log.text + pcscf.output + relay.output
            assert eventually(lambda: pcscf.output.count(" authorised at ") == 6)  # the 183 and the UPDATE of each
            relay.process.send_signal(how)
            pcscf.wait_for(f"peer {RELAY} .* is down: it {'took leave' if how == signal.SIGTERM else 'closed'}")
            assert [(run.status, run.passed) for run in (ue.result(), core.result())] == [(0, 3)] * 2
        assert "ended the Rx session" not in policy.output, "the calls were to end while the relay was away"
        relay.stop(signal.SIGKILL)

        stack.enter_context(running_relay(tmp_path, port, policy.port))
        assert eventually(lambda: policy.output.count("The AF ended the Rx session") == 3), pcscf.output
        assert eventually(lambda: log.dedicated()[-1] == "A released")
        call(tmp_path, pcscf)
        assert eventually(lambda: log.dedicated()[-2:] == ["B 11 x3", "B released"]), log.text
        assert pcscf.stop() == 0
        assert "not released" not in pcscf.output


def test_a_relay_of_another_realm_needs_one_setting_and_the_log_names_it(tmp_path):
    port = free_port()
    with running_policy() as policy, running_gateway(policy) as gateway:
        log = BearerLog(gateway)
        with (
            running_relay(tmp_path, port, policy.port, realm="transit.test"),
            running_pcscf(port, "pcscf.on_policy_failure=continue") as pcscf,
        ):
            call(tmp_path, pcscf)
            pcscf.wait_for("realm transit.test .* set pcscf.rx.destination_realm", timeout=1)
        assert log.dedicated() == []
        with (
            running_relay(tmp_path, port, policy.port, realm="transit.test"),
            running_pcscf(port, "pcscf.rx.destination_realm=prioshare.test") as pcscf,
        ):
            call(tmp_path, pcscf)
            assert eventually(lambda: log.dedicated() == ["A 11 x3", "A released"])


def test_it_takes_our_tls_as_a_client_and_as_a_server(tmp_path):
    authority, port = trustme.CA(), free_port()

    def secured(table, name):
        files = tls_settings(tmp_path / name, name, authority=authority)
        return [f"{table}.transport=tls", *(f"{table}.tls.{key}={path}" for key, path in files.items())]

    files = tls_settings(tmp_path / RELAY, RELAY, "127.0.0.1", authority=authority)
    with (
        running_policy(*secured("policy", PCRF), "policy.tls.verify_client=true") as policy,
        running_relay(tmp_path, port, policy.port, tls=files) as relay,
        running_pcscf(port, *secured("pcscf.rx", PCSCF), "pcscf.on_policy_failure=continue") as pcscf,
    ):
        call(tmp_path, pcscf)
        # With no gateway, the policy core's own refusal is the proof that both hops carry Rx.
        pcscf.wait_for("5065 .*no gateway has opened a Gx session", timeout=1)
        assert (pcscf.stop(), policy.stop()) == (0, 0)
        for name in (PCSCF, PCRF):
            relay.wait_for(f"'{name}' sent a DPR", timeout=2)
