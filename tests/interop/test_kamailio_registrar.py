"""Kamailio as the registrar and next hop, with digest authentication and Path, behind our P-CSCF and policy core."""

import re
import signal
from contextlib import contextmanager

import pytest

from tests.support.kamailio import running_kamailio
from tests.support.nodes import running_gateway, running_policy
from tests.support.programs import ROOT, require
from tests.support.sipp import BearerLog, eventually, running_pcscf
from tests.support.softphone import require_pjsua2, rtp, softphone

CONFIG = (ROOT / "conf/kamailio-registrar.cfg").read_text()
PASSWORD = "--password secret"


@pytest.fixture(scope="module")
def policy():
    require("kamailio")
    require_pjsua2()
    with running_policy() as policy, running_gateway(policy) as policy.gateway:
        yield policy


@contextmanager
def network(policy, folder, *options):
    with running_pcscf(policy.port) as pcscf:
        defines = {"LISTEN": f"udp:127.0.0.1:{pcscf.core_port}"} | dict.fromkeys(options)
        with running_kamailio(CONFIG, folder, port=pcscf.core_port, defines=defines) as kamailio:
            yield pcscf, kamailio
            assert "ERROR" not in kamailio.output
    assert "Traceback" not in pcscf.output


def assert_bob_is_unknown(pcscf):
    with softphone("alice", pcscf.port, f"{PASSWORD} --call sip:bob@ims.test") as alice:
        assert alice.wait(10) == 1
    assert "cannot call sip:bob@ims.test: 404" in alice.output


def test_a_challenged_register_brings_path_and_the_indicator_and_is_undone(policy, tmp_path):
    with network(policy, tmp_path) as (pcscf, kamailio):
        with softphone("bob", pcscf.port, f"{PASSWORD} --verbose") as bob:
            pcscf.wait_for("sip:bob@ims.test registered from .* priority sharing announced", 10)
            bob.wait_for("sip:bob@ims.test is registered")
            assert bob.stop(signal.SIGINT) == 0
        assert "SIP/2.0 401" in bob.output
        assert not re.search("(?m)^(Service-Route|P-Associated-URI):", bob.output)
        path, caps = kamailio.wait_for(
            r"saved REGISTER from sip:bob@\S+ with Path (\S+) and Feature-Caps (.*)"
        ).groups()
        assert re.fullmatch(rf"<sip:\S+@127.0.0.1:{pcscf.port};lr.*>", path)
        assert caps == "*;+g.3gpp.priority-share"
        pcscf.wait_for("sip:bob@ims.test at .* de-registered", 5)
        assert_bob_is_unknown(pcscf)


@pytest.mark.parametrize("flags", ["--password wrong", ""])
def test_a_wrong_password_does_not_bind(policy, tmp_path, flags):
    with network(policy, tmp_path) as (pcscf, kamailio):
        with softphone("bob", pcscf.port, flags) as bob:
            assert bob.wait(10) == 1
        assert re.fullmatch(r"prioshare: sip:bob@ims.test cannot register .*: 401 .* Check --password\n", bob.output)
        assert_bob_is_unknown(pcscf)
        assert "sip:alice@ims.test registered" in pcscf.output
        assert "sip:bob@ims.test registered" not in pcscf.output
        assert "saved REGISTER from sip:bob" not in kamailio.output


@pytest.mark.parametrize(
    ("options", "who_hangs_up"),
    [
        ("", "alice"),
        ("NO_RECORD_ROUTE", "alice"),
        ("CHALLENGE_CALLS", "bob"),
        ("CHALLENGE_CALLS NO_RECORD_ROUTE", "bob"),
    ],
)
def test_a_call_follows_the_path_and_each_leg_has_an_rx_session(policy, tmp_path, options, who_hangs_up):
    rx, bearers = BearerLog(policy), BearerLog(policy.gateway)
    flags = {"alice": f"{PASSWORD} --call sip:bob@ims.test --hold-after 0.5 --resume-after 0.7", "bob": PASSWORD}
    flags[who_hangs_up] += " --hang-up-after 1.3"
    with network(policy, tmp_path, *options.split()) as (pcscf, kamailio):
        with softphone("bob", pcscf.port, flags["bob"]) as bob:
            bob.wait_for("is registered")
            with softphone("alice", pcscf.port, flags["alice"]) as alice:
                assert alice.wait(10) == 0, alice.output + pcscf.output + kamailio.output
            for phone in (alice, bob):
                assert rtp(phone, "has ended")[1] - rtp(phone, "is resumed")[1] >= 5
            # While Bob is still registered, so that it is the BYE that ends his session.
            assert eventually(lambda: bearers.dedicated()[-1:] == ["A released"]), bearers.text + pcscf.output
        assert pcscf.output.count("the call ended: BYE") == 2
        path = kamailio.wait_for(r"saved REGISTER from sip:bob@\S+ with Path <(\S+)>")[1]
        assert kamailio.wait_for(r"INVITE from sip:alice@ims.test goes to sip:bob@\S+ by (\S+)")[1] == path
        assert ("challenged INVITE" in kamailio.output) == ("CHALLENGE_CALLS" in options)
        assert ("BYE follows its route set" in kamailio.output) == ("NO_RECORD_ROUTE" not in options)
    bound, ended = (re.findall(rf"{what}.*session=(\S+)", rx.text) for what in ("is bound to", "The AF ended"))
    assert len(set(bound)) == 2
    assert sorted(ended) == sorted(bound)
    assert bearers.dedicated() == ["A 15 x2", "A 15 x4", "A 15 x2", "A released"]
