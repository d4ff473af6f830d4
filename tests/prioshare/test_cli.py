import json
import os
import re
import signal
import socket
import subprocess
import sys
import tomllib

import pytest

from prioshare.admin.settings import token_of
from prioshare.cli import main
from prioshare.settings import Settings
from tests.support.nodes import ready_lab, running_policy
from tests.support.programs import PRIOSHARE, ROOT, Child, prioshare

EXAMPLES = sorted((ROOT / "conf").glob("*.toml"))
SCENARIOS = sorted((ROOT / "sip_scenarios").glob("*.xml"))


@pytest.fixture
def run(capfd, monkeypatch, tmp_path):
    """Run a command that needs no reactor in this process. Gives its status, stdout and stderr."""
    monkeypatch.chdir(tmp_path)

    def command(*arguments):
        monkeypatch.setattr(sys, "argv", ["prioshare", *map(str, arguments)])
        with pytest.raises(SystemExit) as end:
            main()
        return end.value.code, *capfd.readouterr()

    return command


def test_version_and_help(run):
    assert re.fullmatch(r"prioshare \d+\.\d+\.\d+\n", run("--version")[1])
    status, out, _ = run()
    assert status == 0
    assert {"as", "config", "demo", "lab", "pcscf", "policy", "scenarios"} <= set(re.findall(r"^  (\w+)", out, re.M))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("pcsf", "No such command"),
        ("pcscf --nexthop x", "--next-hop"),
        ("pcscf --listen 5060", "--listen: pcscf.listen: '5060' does not begin with a transport"),
        ("pcscf --pcrf 127.0.0.1:1 --pcrf nope", "--pcrf: pcscf.pcrf: 'nope' has no port"),
        ("pcscf --set policy.next_hop=x", "--set: there is no key 'next_hop' in [policy]. It belongs in [pcscf]"),
        ("policy --listen 127.0.0.1:1 --listen 127.0.0.1:2", "--listen: policy.listen takes one value"),
        ("policy --log-level loud", "--log-level: log.level must be 'debug', 'info', 'warning' or 'error'"),
        ("policy --set policy.arp.levels=[1,2]", "policy.arp.levels has 2 items, and needs at least 16"),
        ("as --config none.toml", "none.toml: No such file"),
        ("lab --as nonsense", "--as: lab.application_server: 'nonsense' is not a SIP URI"),
        ("demo nonsense", "there is no story 'nonsense'. Choose from: "),
        ("scenarios ../setup.cfg --export out", "there is no scenario '../setup.cfg'"),
    ],
)
def test_bad_usage_is_a_line_or_two_and_status_2(run, arguments, message):
    status, out, err = run(*arguments.split())
    assert (status, out) == (2, "")
    assert message in err
    assert len(err.splitlines()) <= 2


def test_an_unexpected_error_is_no_traceback(run, monkeypatch):
    monkeypatch.setattr("ims_stack.settings_text.as_toml", lambda _: 1 / 0)
    status, _, err = run("config")
    assert status == 1
    assert re.fullmatch(r"prioshare: unexpected ZeroDivisionError.* at prioshare/test_cli.py:\d+\n.*\n", err)


def test_flags_win_over_set_and_set_over_files(run, tmp_path):
    (tmp_path / "a.toml").write_text("[log]\nlevel = 'debug'\nmax_warnings = 1\n[pcscf]\nmax_idle = 7")
    sets = ["--set", "log.level=info", "--set", "log.max_warnings=2"]
    printed = tomllib.loads(run("config", "--log-level", "ERROR", *sets, "--config", "a.toml")[1])
    assert (printed["log"]["level"], printed["log"]["max_warnings"]) == ("error", 2)
    assert printed["pcscf"]["max_idle"] == 7


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.name)
def test_each_example_loads_and_its_printed_form_loads_unchanged(run, tmp_path, example):
    assert run("config", "--example", example.stem)[1] == example.read_text()
    status, printed, _ = run("config", "--config", example)
    assert status == 0
    assert Settings.model_validate(tomllib.loads(printed)) == Settings.model_validate(
        tomllib.loads(example.read_text())
    )
    (tmp_path / "again.toml").write_text(printed, encoding="utf-16", newline="\r\n")
    assert run("config", "--config", "again.toml")[1] == printed


def test_the_admin_token_is_not_printed_and_its_mask_is_no_token(run):
    status, printed, _ = run("config", "--set", "admin.token=a-secret-of-some-length")
    assert (status, tomllib.loads(printed)["admin"]["token"]) == (0, "***")
    assert "a-secret" not in printed
    with pytest.raises(ValueError, match="at least 16"):
        token_of(Settings.model_validate(tomllib.loads(printed)).admin)


def test_every_setting_has_a_comment(run):
    lines = run("config")[1].splitlines()
    bare = [line for above, line in zip(lines, lines[1:], strict=False) if " = " in line and above[:1] != "#"]  # noqa: RUF007
    assert not bare


def test_scenarios_are_listed_with_their_own_names(run):
    listed = dict(line.split(maxsplit=1) for line in run("scenarios")[1].splitlines())
    assert list(listed) == [path.stem for path in SCENARIOS]
    assert listed[SCENARIOS[0].stem] in SCENARIOS[0].read_text().replace("&apos;", "'")


def test_an_export_keeps_the_users_changes_unless_forced(run, tmp_path):
    first = SCENARIOS[0]
    copy = tmp_path / "a/b" / first.name
    for _ in range(2):
        assert run("scenarios", first.name, "--export", "a/b")[0] == 0
    copy.write_text("mine")
    status, _, err = run("scenarios", "--export", "a/b")
    assert status == 1
    assert first.name in err
    assert [path.read_text() for path in copy.parent.iterdir()] == ["mine"]
    assert run("scenarios", "--export", "a/b", "--force")[0] == 0
    assert copy.read_bytes() == first.read_bytes()
    assert {path.name for path in copy.parent.iterdir()} >= {"README.md", *(path.name for path in SCENARIOS)}


@pytest.mark.parametrize(
    ("node", "scheme", "how"),
    [("pcscf", "udp:", signal.SIGINT), ("as", "udp:", signal.SIGTERM), ("policy", "", signal.SIGTERM)],
)
def test_a_node_says_its_port_holds_it_and_stops_on_a_signal(node, scheme, how):
    with prioshare(node, "--listen", f"{scheme}127.0.0.1:0") as first:
        port = first.wait_for(rf"^prioshare {node} is listening on .*127\.0\.0\.1:([1-9]\d*)")[1]
        place = f"{scheme}127.0.0.1:{port}"
        with prioshare(node, "--listen", place) as second:
            assert second.wait() == 1
        assert re.fullmatch(rf"prioshare: cannot listen on {place}: the port is in use.*\n", second.output)
        assert first.stop(how) == 0
    assert "Traceback" not in first.output


@pytest.mark.parametrize("node", ["pcscf", "as"])
def test_every_listener_is_announced_and_logs(node):
    with prioshare(node, *["--listen", "udp:127.0.0.1:0"] * 2) as child, socket.socket(type=socket.SOCK_DGRAM) as ue:
        ports = re.findall(r"udp:127\.0\.0\.1:(\d+)", child.wait_for("is listening on .*")[0])
        assert len(set(ports)) == 2
        ue.sendto(b"not SIP\r\n\r\n", ("127.0.0.1", int(ports[1])))
        child.wait_for("warning: dropped a message")


def test_the_pcscf_connects_to_the_policy_core_from_flags_alone():
    with (
        running_policy() as policy,
        prioshare("pcscf", "--listen", "udp:127.0.0.1:0", "--pcrf", policy.address) as pcscf,
    ):
        policy.wait_for(r"pcscf\.prioshare\.test")
        assert pcscf.stop() == 0


SLOW_NODE = """
import sys
from twisted.internet.task import deferLater
from prioshare.cli import process
from prioshare.logs import LogSettings
process.STOP_WITHIN = float(sys.argv[1])
running = process.Process(LogSettings())
class Node:
    def start(self): pass
    def stop(self):
        print("stopping", flush=True)
        return deferLater(running.runtime.reactor, float(sys.argv[2]), print, "said goodbye")
async def announce(): print("up", flush=True)
running.serve(Node(), announce)
"""


@pytest.mark.parametrize(
    ("limit", "needs", "second", "outcome"),
    [(60, 0.3, None, "said goodbye"), (0.1, 60, None, "after waiting 0.1 s"), (60, 60, signal.SIGINT, "at once")],
)
def test_stopping_is_awaited_but_not_for_ever(limit, needs, second, outcome):
    with Child(sys.executable, "-c", SLOW_NODE, limit, needs) as child:
        child.wait_for("^up")
        child.process.terminate()
        child.wait_for("^stopping")
        if second:
            child.process.send_signal(second)
        assert (child.wait() == 0) == (outcome == "said goodbye")
        assert outcome in child.output


@pytest.mark.parametrize("command", ["config", "demo", "demo --json", "policy --listen 127.0.0.1:0"])
def test_a_closed_pipe_is_quiet(command):
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([*PRIOSHARE, *command.split()], stdout=writer, stderr=subprocess.PIPE, timeout=60)
    os.close(writer)
    assert (done.returncode, done.stderr) == (1, b"")


def test_the_demo_prints_json_and_nothing_else():
    done = subprocess.run([*PRIOSHARE, "demo", "--json", "--no-sharing"], capture_output=True, timeout=60)
    assert (done.returncode, done.stderr) == (0, b"")
    assert max(len(step["dedicated_bearers"]) for step in json.loads(done.stdout)["steps"]) == 2


@pytest.mark.parametrize(
    ("command", "last", "unwanted"),
    [
        ("--help", "Commands:", {"twisted", "pydantic", "rich", "ims_stack"}),
        ("pcscf --listen udp:127.0.0.1:0", "is listening", {"as_app", "policy_core", "rich"}),
    ],
)
def test_a_command_loads_only_what_it_needs(command, last, unwanted):
    with prioshare(*command.split(), env={"PYTHONPROFILEIMPORTTIME": "1"}) as child:
        child.wait_for(last)
    loaded = set(re.findall(r"^import time:.*\| +(\w+)", child.output, re.MULTILINE))
    assert "click" in loaded
    assert not loaded & unwanted


def test_the_lab_prints_its_ports_and_stops_on_a_signal():
    with ready_lab() as lab:
        assert len(re.findall(r"^  \S.*127\.0\.0\.1:[1-9]", lab.output, re.MULTILINE)) == 9
        assert lab.stop(signal.SIGINT) == 0


def test_an_interrupted_demo_stops_its_lab():
    with socket.socket(type=socket.SOCK_DGRAM) as silent:
        silent.bind(("127.0.0.1", 0))
        silent.settimeout(30)
        server = f"lab.application_server=sip:127.0.0.1:{silent.getsockname()[1]}"
        with prioshare("demo", "--set", server, "--set", "lab.as_timeout=30") as demo:
            silent.recv(65535)
            assert demo.stop(signal.SIGINT) == 1
    assert demo.output.endswith("prioshare: interrupted\n")
    assert "Traceback" not in demo.output
