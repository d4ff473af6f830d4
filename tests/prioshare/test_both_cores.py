"""Each story has one outcome, on Rx and Gx and on N5 and N7."""

import json
import re

import pytest

from prioshare.demo import STORIES
from prioshare.demo.stage import Stage
from prioshare.testing import Lab, LabError
from tests.prioshare.cores import on, validate_bodies
from tests.prioshare.labs import assert_lab_is_clean, start_lab
from tests.prioshare.test_demo import demo
from tests.support.network import Network
from tests.support.openapi import needs_schemas

stories = pytest.mark.parametrize("story", [name for name in STORIES if name != "mps"])  # That needs real RTP.
either_way = pytest.mark.parametrize("sharing", [True, False])


def outcome(core, story, sharing):
    """The notes are for people, and so in each core's own words."""
    steps = json.loads(demo(Network(), on(core), story=story, sharing=sharing, as_json=True))["steps"]
    return [step | {"notes": len(step.get("notes", ()))} for step in steps]


@stories
@either_way
def test_the_json_is_equal(story, sharing):
    assert outcome("5g", story, sharing) == outcome("4g", story, sharing)


@needs_schemas
@stories
@either_way
@pytest.mark.parametrize("reports", ["answer", "update"])
def test_every_body_is_valid_and_nothing_is_left(net, story, sharing, reports):
    packets = []
    net.runtime.bus.taps.append(packets.append)
    lab = start_lab(
        net, on("5g", {"as": {"priority_sharing": sharing}, "lab": {"gateway": {"report_failures": reports}}})
    )
    seen = []
    net.runtime.bus.taps.append(seen.append)
    net.wait(STORIES[story].play(Stage(lab, seen, lambda step: None, sharing=sharing)))
    net.advance(5)
    assert (lab.gateway.ues, any(lab.policy.tables().values())) == ([], False)
    assert_lab_is_clean(net, lab)
    assert "diameter" not in {packet.protocol for packet in packets}
    expected = {"AppSessionContext", "SmPolicyContextData", "SmPolicyDecision", "SmPolicyNotification"}
    assert set(validate_bodies(packets)) >= expected


@pytest.mark.parametrize(
    ("story", "phrases"),
    [
        ("sharing", ("2 calls share QoS flow 6, at level 1.", "5QI", "PCF", "SMF", "POST PRIO_5 ◆", "notify ARP 7")),
        ("preemption", ("200 RES_ALLO_FAIL", "delete")),
        ("emergency", ("the DNN sos", "403, UNAUTHORIZED_NON_EMERGENCY_SESSION")),
    ],
)
def test_people_read_the_words_of_5g(net, story, phrases):
    text = demo(net, on("5g"), story=story, width=110)
    assert [phrase for phrase in phrases if phrase not in text] == []
    own = re.sub(r'(?s)text=".*?"', "", text)  # A Reason header is quoted as it came.
    assert [word for word in ("earer", "QCI", "APN", "gateway", "policy core", "AVP") if word in own] == []


@stories
@either_way
def test_the_pcf_logs_in_the_words_of_5g(net, story, sharing):
    demo(net, on("5g"), story=story, sharing=sharing)
    lines = [event.text for event in net.events if event.node == "policy"]
    assert any("default QoS flow gets 5QI 5" in line for line in lines)
    assert [line for line in lines if re.search("earer|QCI|APN|gateway", line)] == []


def test_without_sharing_no_n5_request_is_marked(net):
    lines = demo(net, on("5g"), sharing=False).splitlines()
    assert {"◆" in line for line in lines if " POST " in line or " PATCH " in line} == {False}


def test_the_testing_api_has_the_setting():
    with Lab(settings={"lab.core": "5g"}) as lab:
        alice = lab.register()
        assert alice.call("group-fire", "mcpttp.4").bearer.id == alice.call("group-police", "mcpttp.8").bearer.id
        assert "QoS flow 6 of UE" in lab.log
    with pytest.raises(LabError, match="a 5G core has no BBERF"):
        Lab(settings={"lab.core": "5g", "lab.gateway.bberf": True})
