import io
import json

import pytest
from rich.console import Console

from ims_stack.events import Packet
from prioshare.demo import DemoError, run_demo
from prioshare.ladder.arrows import Arrow, arrows_of
from prioshare.ladder.drawing import Ladder
from prioshare.ladder.reading import Reading
from prioshare.settings import Settings


def demo(net, settings=None, width=100, encoding="utf-8", **options):
    file = io.TextIOWrapper(io.BytesIO(), encoding=encoding, write_through=True)
    try:
        console = Console(file=file, width=width, color_system=None)
        net.wait(run_demo(Settings.model_validate(settings or {}), net.runtime, console=console, **options))
    finally:
        assert (net.ports, net.getDelayedCalls(), net.runtime.bus.taps) == ({}, [], [])
    return file.buffer.getvalue().decode(encoding)


@pytest.mark.parametrize("signalling", ["feature-caps", "header"])
@pytest.mark.parametrize(
    ("sharing", "expected"),
    [
        (True, [[], [(11, 3)], [(7, 6)], [(1, 6)], [(7, 3)]]),
        (False, [[], [(11, 3)], [(11, 3), (7, 3)], [(1, 3), (7, 3)], [(7, 3)]]),
    ],
)
def test_json_gives_the_gateways_bearers(net, signalling, sharing, expected):
    steps = json.loads(demo(net, {"as": {"signalling": signalling}}, sharing=sharing, as_json=True))["steps"]
    found = [[(each["priority_level"], len(each["rules"])) for each in step["dedicated_bearers"]] for step in steps]
    assert found == expected
    assert {tuple(step) for step in steps} == {("name", "default_bearer", "dedicated_bearers")}
    assert steps[3]["default_bearer"] == {"qci": 5, "priority_level": 1 if sharing else 9, "rules": []}


@pytest.mark.parametrize("width", [80, 100, 200])
def test_the_story_fits_the_terminal(net, width):
    text = demo(net, width=width)
    assert max(map(len, text.splitlines())) <= min(width, 110)
    for phrase in ("2 calls share bearer 6, at level 1.", "rose from 7", "fell from 1", "200 UPDATE ◆", "gateway"):
        assert phrase in text
    assert [line for line in text.splitlines() if "◆" in line[:15] and "sharing" not in line] == []


def test_without_sharing_no_aar_is_marked(net):
    text = demo(net, sharing=False)
    assert "2 calls take 2 bearers, at levels 11 and 7." in text
    assert {"◆" in line for line in text.splitlines() if " AAR " in line} == {False}


def test_what_is_shown_follows_the_gateway_and_not_the_story(net):
    assert "2 calls take 2 bearers" in demo(net, {"policy": {"sharing": False}})


def test_a_terminal_without_unicode_gets_ascii(net):
    assert "- REGISTER * -" in demo(net, encoding="ascii")


def test_a_failed_run_names_its_cause(net):
    with pytest.raises(DemoError, match=r"504 .* the AS at sip:127\.0\.0\.1:5070 did not answer"):
        demo(net, {"lab": {"application_server": "sip:127.0.0.1:5070"}})
    with pytest.raises(DemoError, match="choose from sharing"):
        demo(net, story="other")


def test_wire_text_stays_text():
    arrow = Arrow("ue", "gateway", "sip", Reading("[red]x[/]\x1b[2J\x9b"))
    assert " [red]x[/]?[2J? " in Ladder(100).draw([arrow])[-1].plain


def test_a_long_label_is_cut_and_keeps_its_mark():
    line = Ladder(80).draw([Arrow("pcscf", "ue", "sip", Reading("X" * 200, sharing=False))])[-1].plain
    assert line.startswith(" │◀XXXXXXXXXXXX◇┤ ")


def test_a_peer_outside_the_process_is_drawn_both_ways():
    here, there = ("127.0.0.1", 1), ("127.0.0.1", 2)
    packets = [Packet(0, "scscf", outgoing, "sip", "udp", here, there, b"junk") for outgoing in (True, False)]
    assert [(each.source, each.destination, each.reading.label) for each in arrows_of(packets)] == [
        ("scscf", "as", "not SIP"),
        ("as", "scscf", "not SIP"),
    ]
