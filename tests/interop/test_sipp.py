"""Every shipped scenario, run by SIPp: against the lab, around a lone P-CSCF, and where it has to fail."""

import re
import socket

import pytest

from tests.support.nodes import running_gateway, running_policy
from tests.support.programs import ROOT, require
from tests.support.sipp import SCENARIOS, BearerLog, core_side, eventually, run_ue, running_lab, running_pcscf

# For each story, the changes to the dedicated bearers, and the levels that the default bearer goes through.
# An MCPTT call has three rules: voice, its RTCP and floor control.
STORIES = {
    "register": ([], []),
    "originating": (["A 11 x3", "A released"], []),
    "terminating": (["A 7 x3", "A released"], [7, 9]),
    "two-calls": (["A 11 x3", "A 7 x6", "A 11 x3", "A released"], [7, 9]),
    "emergency": (["A 11 x3", "A 7 x6", "A 1 x6", "A 11 x3", "A released"], [7, 1, 9]),
    "withdrawal": (["A 11 x3", "A 7 x6", "A 7 x3", "B 11 x3", "B released", "A 7 x6", "A 11 x3", "A released"], [7, 9]),
    "claim": (["A 7 x2", "A released"], []),  # Had it shared, the default bearer would have followed it to 7.
}
CALLS = [story for story in STORIES if story != "register"]
SHARING = "[Pp]riority-[Ss]har"


@pytest.fixture(scope="module")
def lab():
    with running_lab("as.policy.share_on_hold=false") as lab:
        yield lab


@pytest.fixture(scope="module")
def stingy_lab():
    with running_lab("as.policy.max_priority=mcpttp.2", "as.policy.emergency=mcpttp.14") as lab:
        yield lab


@pytest.fixture(scope="module")
def policy():
    require("sipp")
    with running_policy() as policy:
        yield policy


@pytest.fixture(scope="module")
def gateway(policy):
    with running_gateway(policy) as gateway:
        yield gateway


@pytest.fixture(scope="module")
def pcscf(policy, gateway):
    with running_pcscf(policy.port) as pcscf:
        yield pcscf


@pytest.fixture(scope="module")
def silent_pcscf(policy, gateway):
    with running_pcscf(policy.port, "pcscf.priority_sharing=false", "pcscf.rx.origin_host=silent.test") as pcscf:
        yield pcscf


def run_pair(story, folder, pcscf=None, *, calls=1, ue_flags=()):
    """Both sides of a story, with a P-CSCF between them or with nothing."""
    with core_side(story, folder, "-m", calls, port=pcscf and pcscf.core_port) as core:
        return run_ue(story, folder, (pcscf or core).port, "-m", calls, *ue_flags), core.result()


def assert_passed(run, calls=1):
    assert (run.status, run.passed) == (0, calls), run.errors + run.screen


def failed_checks(run):
    """The regular expressions over which SIPp failed the call."""
    assert (run.status, run.passed) == (1, 0), run.errors + run.screen
    return set(re.findall(r"with regexp '(.*?)'", run.errors))


def assert_bearers(log, story):
    eventually(lambda: (log.dedicated(), log.default_levels()) == STORIES[story])
    assert (log.dedicated(), log.default_levels()) == STORIES[story], log.text
    assert not re.search("warning:|error:", log.text), log.text


def test_every_shipped_scenario_is_run_here_and_documented():
    names = {f"{side}-{story}.xml" for side in ("ue", "core") for story in STORIES} | {"ue-queued.xml"}  # test_mps.py
    assert {path.name for path in SCENARIOS.glob("*.xml")} == names
    for name in names:
        assert f"sipp -sf {name} " in (SCENARIOS / name).read_text().partition("<scenario")[0]
    for page in (SCENARIOS / "README.md", ROOT / "docs/scenarios.md"):
        assert [story for story in STORIES if f"`{story}`" not in page.read_text()] == []


@pytest.mark.parametrize("story", STORIES)
def test_ue_against_the_lab(lab, tmp_path, story):
    log = BearerLog(lab)
    assert_passed(run_ue(story, tmp_path, lab.port))
    assert_bearers(log, story)
    assert eventually(lambda: "can share: the REGISTER carried the indicator" in log.text)


@pytest.mark.parametrize("story", STORIES)
def test_ue_and_core_around_a_lone_pcscf(pcscf, gateway, tmp_path, story):
    log = BearerLog(gateway)
    for run in run_pair(story, tmp_path, pcscf):
        assert_passed(run)
    assert_bearers(log, story)


@pytest.mark.parametrize("story", STORIES)
def test_both_sides_fail_with_no_pcscf_between_them(tmp_path, story):
    ue, core = map(failed_checks, run_pair(story, tmp_path))
    assert any(check.startswith("Path:") for check in ue)
    assert any(check.startswith("Feature-Caps:") for check in core)
    assert (SHARING in ue) == (story not in ("register", "claim")), "the core's decision reached the UE"
    assert (SHARING in core) == (story == "claim"), "the UE's claim reached the core"


@pytest.mark.parametrize("story", STORIES)
def test_core_fails_if_the_pcscf_does_not_announce_sharing(silent_pcscf, gateway, tmp_path, story):
    log = BearerLog(gateway)
    ue, core = run_pair(story, tmp_path, silent_pcscf)
    assert_passed(ue)
    assert [check.partition(":")[0] for check in failed_checks(core)] == ["Feature-Caps"]
    calls = {"register": 0, "originating": 1, "terminating": 1, "claim": 1}.get(story, 2)
    assert eventually(lambda: log.text.count(" is released") == calls), f"not one bearer for each call:\n{log.text}"
    assert log.default_levels() == []


@pytest.mark.parametrize("story", CALLS)
def test_ue_fails_if_the_as_grants_other_priorities(stingy_lab, tmp_path, story):
    expected = {"originating": {4}, "terminating": {8}, "claim": {8}, "emergency": {4, 8, 15}}.get(story, {4, 8})
    checks = failed_checks(run_ue(story, tmp_path, stingy_lab.port))
    assert checks == {f"Resource-Priority: *mcpttp[.]{value}[[:space:]]" for value in expected}


def test_a_pair_runs_with_no_gateway_if_the_pcscf_goes_on_without_qos(tmp_path):
    require("sipp")
    with running_policy() as policy, running_pcscf(policy.port, "pcscf.on_policy_failure=continue") as pcscf:
        for run in run_pair("emergency", tmp_path, pcscf):
            assert_passed(run)
        policy.wait_for("The Rx session is refused")


def test_the_longest_story_runs_over_ipv6(tmp_path):
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("this machine has no IPv6 loopback")
    with running_lab("as.policy.share_on_hold=false", host="::1") as lab:
        log = BearerLog(lab)
        assert_passed(run_ue("withdrawal", tmp_path, lab.port, host="::1"))
        assert_bearers(log, "withdrawal")


def test_the_originating_call_is_a_load_run_that_survives_loss(lab, tmp_path):
    log = BearerLog(lab)
    run = run_ue(
        "originating", tmp_path, lab.port, "-m", 60, "-l", 60, "-lost", 3, "-default_behaviors", "all,-abortunexp"
    )
    assert_passed(run, 60)
    assert eventually(lambda: log.text.count("The AF ended the Rx session") == 60)
    assert eventually(lambda: log.dedicated()[-1].endswith("released"))
