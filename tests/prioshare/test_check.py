"""The judge is proved here: correct servers pass with the right skips, and each case fails its own fault."""

from xml.etree.ElementTree import fromstring

import pytest
from twisted.internet.defer import CancelledError, Deferred

from ims_stack.sip.layout import layout_of
from ims_stack.sip.parser import parse
from prioshare.check import output
from prioshare.check.cases import CASES
from prioshare.check.reader import read
from prioshare.check.run import Report, Result, run_check
from prioshare.settings import Settings
from tests.prioshare.model_as import CAPS, Answering, B2bua, ProxyAs, announces
from tests.support.programs import ROOT, free_port, prioshare

NAMES = {case.name for case in CASES}
ALICE = "sip:alice@ims.test"
STEPS = ("early-update", "update", "reinvite", "far-update", "far-reinvite", "emergency-upgrade")
NEGATIVE = {
    name for name in NAMES if name.startswith("not-") or name.endswith(("unannounced", "registered", "session"))
}


def both(*steps):
    return {f"{side}-{step}" for side in ("orig", "term") for step in steps}


def check(net, server="sip:127.0.0.1:5080", only=NAMES, tables=None, **settings):
    ports = set(net.ports)
    report = Report()
    settings = Settings.model_validate({"check": {"application_server": server, **settings}, **(tables or {})})
    cases = [case for case in CASES if case.name in only]
    net.wait(run_check(settings, net.runtime, cases, report, lambda result: None), 600)
    assert set(net.ports) == ports
    net.advance(300)
    assert not len(net.runtime.timers)
    return report


def named(report, verdict):
    return {result.case.name for result in report.results if result.verdict == verdict}


NO_INDICATOR = {"spelling", "syntax", "consistency", "not-in-prack-ack"}
FORMS = {
    "caps": (["Feature-Caps"], {"header-syntax"}),
    "header": (["Priority-Share"], NO_INDICATOR),
    "once": (["Priority-Share"], NO_INDICATOR),
    "both": (["Feature-Caps", "Priority-Share"], set()),
}
NO_FAR_END = {"orig-early-update", "orig-far-update", "orig-far-reinvite", "not-in-prack-ack", "not-in-refusal"}
KINDS = {
    "proxy": (ProxyAs, {}, "a record-routing proxy", set()),
    "slow proxy": (ProxyAs, {"delay": 1.5}, "a record-routing proxy", set()),
    "passing proxy": (
        ProxyAs,
        {"record": False},
        "a proxy that does not record-route",
        both(*STEPS) | {"not-in-prack-ack", "not-in-bye"},
    ),
    "b2bua": (B2bua, {}, "a B2BUA", {"other-caps-kept"}),
    "plain b2bua": (
        B2bua,
        {"reliable": False, "next_hop": "sip:127.0.0.1:6060"},
        "a B2BUA",
        both("early-update", "update", "far-update") | {"other-caps-kept"},
    ),
    "hasty b2bua": (
        Answering,
        {"calls_on": 0.3, "reliable": False},
        "a B2BUA",
        NO_FAR_END - {"not-in-prack-ack"}
        | both("early-update", "far-update", "far-reinvite")
        | {"term-emergency-upgrade", "other-caps-kept"},
    ),
    "answering": (
        Answering,
        {},
        "an AS that answers the call itself",
        NO_FAR_END | {name for name in NAMES if name.startswith("term-")} | {"not-to-far-end", "other-caps-kept"},
    ),
}


@pytest.mark.parametrize("user", [ALICE, "sip:check-*@ims.test"])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", KINDS)
def test_a_correct_as_passes_with_the_right_skips(net, kind, form, user):
    model, options, description, skips = KINDS[kind]
    server = model(net, form, **options)
    report = check(net, user=user, listen="udp:127.0.0.1:6060")
    assert report.green, output.summary(report)
    assert named(report, "skipped") == skips | FORMS[form][1]
    assert (report.kinds, report.forms) == ([description], FORMS[form][0])
    assert not server.registered
    assert not server.sessions or kind == "passing proxy"
    assert report.seconds < 5 or kind in ("slow proxy", "hasty b2bua")


def test_priority_share_may_ride_in_ack_or_in_the_200_to_prack(net):
    ProxyAs(net, "late")
    report = check(net)
    assert report.green, output.summary(report)
    assert named(report, "skipped") == NO_INDICATOR | {"term-early-update"}


@pytest.mark.parametrize("model", [ProxyAs, B2bua, Answering])
def test_an_as_on_another_host_is_reached_by_name_over_tcp(net, model):
    net.resolver.hosts["as.test"] = ["192.0.2.9"]
    net.resolver.routes["192.0.2.9"] = "192.0.2.1"
    server = model(net, host="192.0.2.9")
    server.stack.transports.listeners.reverse()  # so that its Contact names TCP
    report = check(net, "sip:as.test:5080;transport=tcp")
    assert report.green, output.summary(report)
    assert not net.datagrams


@pytest.mark.parametrize("signalling", ["feature-caps", "header", "both"])
def test_without_a_server_ours_is_checked_in_the_form_of_the_settings(net, signalling):
    report = check(net, None, tables={"as": {"signalling": signalling}}, user=ALICE)
    forms, skips = FORMS[signalling.removeprefix("feature-")]
    assert report.green
    assert (report.forms, named(report, "skipped")) == (forms, skips)


def rewriting(change, when=lambda message, session: True):
    def edit(message, session, to_user):
        if to_user and session.shares and when(message, session):
            message.lines[:] = [change(line) for line in message.lines]
            message.layout = layout_of(tuple(line.partition(":")[0].lower() for line in message.lines))

    return {"edit": edit}


def omitting(label, orig, up, emergency=False):
    def when(message, session):
        return (message.label, session.orig, session.up, session.emergency) == (label, orig, up, emergency)

    return rewriting(lambda line: line.replace(CAPS, "*"), when)


def adding(label, towards_user=True):
    def edit(message, session, to_user):
        if session.shares and message.label == label and to_user == towards_user:
            message.push("Feature-Caps", CAPS)

    return {"edit": edit}


def blind(to):
    return {"reads": lambda register: False if to(register) else announces(register)}


def spelt(text):
    return rewriting(lambda line: line.replace(CAPS, text))


def sharing_always(case):
    return {
        "decides": lambda invite, supported: (
            "sos" not in invite.uri and (supported or case in invite.get("p-served-user"))
        )
    }


# For each case: the fault, and the other cases that this one fault breaks as well.
BROKEN = {
    "register-message-sip": (blind(lambda r: r.get("content-type") == "message/sip"), set()),
    "register-multipart": (
        blind(lambda r: r.body.count(b"Content-Type:") == 2 and b"SIP/2.0 200" in r.body),
        set(),
    ),
    "register-service-info": (blind(lambda r: b"ims-3gpp" in r.body), set()),
    "register-nested": (blind(lambda r: b"multipart" in r.body), set()),
    "register-application-sip": (
        {"reads": lambda r: 500 if r.get("content-type") == "application/sip" else announces(r)},
        set(),
    ),
    "orig-18x": (omitting("183", True, False), {"consistency"}),
    "orig-2xx": (omitting("200 to INVITE", True, False), {"consistency"}),
    "consistency": (omitting("180", True, False), {"orig-18x"}),
    "orig-early-update": (omitting("200 to UPDATE", True, False), set()),
    "term-invite": (omitting("INVITE", False, False), set()),
    "term-early-update": (omitting("UPDATE", False, False), set()),
    **{
        f"{side}-{name}": (omitting(label, side == "orig", True), set())
        for side in ("orig", "term")
        for name, label in zip(STEPS[1:5], ("200 to UPDATE", "200 to INVITE", "UPDATE", "INVITE"), strict=True)
    },
    "orig-emergency-upgrade": (omitting("200 to INVITE", True, True, True), set()),
    "term-emergency-upgrade": (omitting("INVITE", False, True, True), set()),
    "not-in-prack-ack": (adding("ACK"), set()),
    "not-in-bye": (adding("BYE"), set()),
    "not-in-refusal": (adding("486 to INVITE"), set()),
    "not-to-far-end": (adding("INVITE", towards_user=False), set()),
    "orig-unannounced": (sharing_always("=orig"), {"reregistered", "deregistered"}),
    "term-unannounced": (sharing_always("=term"), set()),
    "reregistered": ({"reads": lambda r: announces(r) or (False if r.get("expires") == "0" else None)}, set()),
    "deregistered": ({"reads": lambda r: None if r.get("expires") == "0" else announces(r)}, set()),
    "emergency-session": ({"decides": lambda invite, supported: supported}, set()),
    "spelling": (spelt("*;+g.3gpp.priority-sharing"), both(*STEPS) | {"orig-18x", "orig-2xx", "term-invite"}),
    "syntax": (spelt("*;g.3gpp.priority-share"), both(*STEPS) | {"orig-18x", "orig-2xx", "term-invite"}),
    "header-syntax": ({"form": "both"} | rewriting(lambda line: line.replace(": allowed", ": yes")), set()),
    "other-caps-kept": (rewriting(lambda line: line.replace(";+g.3gpp.mid-call", "")), set()),
}


def test_every_case_has_a_broken_as_and_a_row_in_the_manual():
    assert set(BROKEN) == NAMES
    assert len(CASES) == len(NAMES) >= 15
    manual = (ROOT / "docs/check.md").read_text()
    assert [name for name in NAMES if f"`{name}`" not in manual] == []


@pytest.mark.parametrize("user", [ALICE, "sip:check-*@ims.test"])
@pytest.mark.parametrize("name", BROKEN)
def test_each_fault_fails_its_case_and_no_unrelated_one(net, name, user):
    fault, also = BROKEN[name]
    server = ProxyAs(net, **fault)
    report = check(net, user=user)
    assert named(report, "failed") == {name} | also
    assert not report.green
    assert all(result.wire for result in report.results if result.verdict == "failed")
    assert not server.registered
    assert not server.sessions


@pytest.mark.parametrize("name", BROKEN)
def test_a_case_run_alone_finds_its_fault(net, name):
    ProxyAs(net, **BROKEN[name][0])
    assert named(check(net, only={name}, user=ALICE), "failed") == {name}


def test_not_allowed_beside_the_indicator_fails(net):
    ProxyAs(net, "both", **rewriting(lambda line: line.replace(": allowed", ": not-allowed"), lambda _, s: s.emergency))
    assert named(check(net), "failed") == both("emergency-upgrade")


def test_an_as_that_never_shares_passes_nothing(net):
    ProxyAs(net, "none")
    report = check(net)
    assert not named(report, "passed")
    assert named(report, "skipped") >= NEGATIVE
    assert named(report, "failed") == both(*STEPS) | {"orig-18x", "orig-2xx", "term-invite"}


def test_an_as_that_never_forgets_does_not_spoil_other_cases(net):
    ProxyAs(net, reads=lambda register: announces(register) or None)
    report = check(net, user=ALICE)
    assert named(report, "failed") == {"reregistered", "deregistered"}
    assert "register-nested" in named(report, "skipped")


def test_an_unanswered_refresh_fails_its_case_and_the_run_goes_on(net):
    server = ProxyAs(net)
    net.lose = lambda source, destination, data: data.startswith(b"INVITE") and b"emergency-ind" in data
    report = check(net)
    assert (named(report, "failed"), report.error) == (both("emergency-upgrade"), "")
    assert not server.registered


def test_an_interrupted_run_hangs_up_and_deregisters(net):
    server = ProxyAs(net, delay=0.5)
    settings = Settings.model_validate({"check": {"application_server": "sip:127.0.0.1:5080"}})
    run = Deferred.fromCoroutine(run_check(settings, net.runtime, CASES, Report(), lambda result: None))
    net.advance(3.2)
    assert server.registered
    assert server.sessions
    run.cancel()
    with pytest.raises(CancelledError):
        net.wait(run)
    assert not server.registered
    assert not server.sessions


@pytest.mark.parametrize("contact", ["Contact: <sip:mcptt@as.internal>", "Subject: no Contact"])
def test_a_dialog_reaches_an_as_whose_contact_leads_nowhere(net, contact):
    server = Answering(net, edit=lambda message, *_: (message.remove("contact"), message.add(*contact.split(": "))))
    report = check(net)
    assert report.green, output.summary(report)
    assert "orig-reinvite" in named(report, "passed")
    assert not server.sessions


def test_udp_and_tcp_are_taken_on_one_port(net):
    ports = set()
    ProxyAs(net, edit=lambda *_: ports.update(key for key in net.ports if key[2] != 5080))
    check(net, only={"orig-2xx"})
    assert sorted(kind for kind, _, _ in ports) == ["TCP", "UDP"]
    assert len({port for _, _, port in ports}) == 1


def test_a_refused_call_proves_nothing(net):
    ProxyAs(net, refuses=403)
    report = check(net)
    assert named(report, "skipped") == NAMES
    assert not report.green
    assert "INVITE with 403" in report.error


def test_a_refused_emergency_session_is_skipped(net):
    def decides(invite, supported):
        if "sos" in invite.uri:
            invite.set("Max-Forwards", "0")
        return supported

    ProxyAs(net, decides=decides)
    assert named(check(net), "skipped") == {"emergency-session", "header-syntax"}


def test_lost_datagrams_change_no_verdict(net):
    ProxyAs(net)
    net.lose = lambda source, destination, data: len(net.datagrams) % 23 == 0 and not data.startswith(b"SIP/2.0 180")
    report = check(net)
    assert report.green, output.summary(report)


@pytest.mark.parametrize(
    ("server", "cause"),
    [
        ("sip:127.0.0.1:5080", "no response to the REGISTER came within 4 s"),
        ("sip:127.0.0.1:5080;transport=tcp", "refused"),
        ("sip:127.0.0.1:5081;transport=tcp", "no response to the REGISTER"),
        ("sip:nowhere.test", "no address was found for nowhere.test"),
    ],
)
def test_an_absent_as_fails_within_ten_seconds(net, server, cause):
    net.black_holes.add(("127.0.0.1", 5081))
    report = check(net, server)
    assert f"the AS at {server} does not answer" in report.error
    assert cause in report.error
    assert report.seconds < 10
    assert not report.green


@pytest.mark.parametrize("after", [*range(2, 64, 3), 150, 400])
def test_an_as_that_dies_ends_the_run_within_ten_seconds(net, after):
    ProxyAs(net)
    net.lose = lambda source, destination, data: len(net.datagrams) > after
    report = check(net)
    assert "does not answer" in report.error
    assert report.seconds < 10


@pytest.mark.parametrize(
    ("header", "indicator", "flawed"),
    [
        (f"Feature-Caps: {CAPS}", True, False),
        ('Feature-Caps: *;+a="<x;,y>" , * ; +G.3GPP.Priority-Share="a,b"', True, False),
        ('Feature-Caps: *;+a="<g.3gpp.priority-share>"', False, False),
        ("Feature-Caps: +g.3gpp.priority-share", False, True),
        ("Feature-Caps: *+g.3gpp.priority-share", False, True),
        ("Feature-Caps: *;+g.3gpp.priority_share", False, True),
        (f"Feature-Caps: {CAPS}=true", False, True),
        (f"Feature-Caps: {CAPS};", False, True),
        (f"Feature-Cap: {CAPS}", False, True),
        ("Priority-Share: Allowed ;x=1", False, False),
        ("Priority-Share: allowed, allowed", False, True),
        ("Priority-Sharing: allowed", False, True),
    ],
)
def test_the_reader_is_strict(header, indicator, flawed):
    head = (
        "Via: SIP/2.0/UDP a;branch=z9hG4bK1\r\nFrom: <sip:a@b>;tag=1\r\nTo: <sip:a@b>\r\nCall-ID: 1\r\nCSeq: 1 INVITE"
    )
    reading = read(parse(f"SIP/2.0 200 OK\r\n{head}\r\n{header}\r\n\r\n".encode()))
    assert (reading.indicator, bool(reading.flaws)) == (indicator, flawed)


def test_the_wire_stays_text_on_the_terminal_and_in_junit():
    wire = b"Subject: [bold]]]><a>&\x1b[2J\r\n" + bytes(range(256)) * 100
    report = Report(results=[Result(CASES[0], "failed", wire.decode("latin-1"), wire)], error="gone\0")
    text = output.summary(report) + output.line(report.results[0])
    assert text.isascii()
    assert text.replace("\n", "").isprintable()
    suite = fromstring(output.junit(report, CASES[:2]))[0]
    assert [suite.get(name) for name in ("tests", "failures", "errors", "skipped")] == ["3", "1", "1", "1"]
    assert "| Subject: [bold]]]><a>&\\x1b[2J" in suite.find("testcase/failure").text


def test_the_command_prints_plain_lines_and_writes_junit(tmp_path):
    with prioshare("check", "--case", "orig-*xx", "--case", "spelling", "--junit", tmp_path / "a/b.xml") as run:
        assert run.wait() == 0
    assert [line.split()[:2] for line in run.output.splitlines()[:2]] == [["PASS", "orig-2xx"], ["PASS", "spelling"]]
    assert "\x1b" not in run.output
    assert fromstring((tmp_path / "a/b.xml").read_bytes())[0].get("tests") == "2"


@pytest.mark.parametrize(
    ("arguments", "status", "text"),
    [
        ("--list", 0, "other-caps-kept"),
        ("--case nonsense", 2, "there is no case 'nonsense'"),
        ("--as sips:127.0.0.1", 2, "speaks UDP and TCP"),
        ("--case header-syntax", 1, "nothing was checked"),
        ("--set as.priority_sharing=false", 1, "Found:    the 183 carries neither signal"),
        ("--as sip:127.0.0.1:{port};transport=tcp", 1, "does not answer"),
    ],
)
def test_the_exit_status(arguments, status, text):
    with prioshare("check", *arguments.format(port=free_port()).split()) as run:
        assert run.wait() == status
    assert text in run.output
