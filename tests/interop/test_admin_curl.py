"""curl and `prioshare status` against real processes."""

import json
import os
import subprocess

from tests.support.nodes import free_lab_ports
from tests.support.programs import PRIOSHARE, Child, free_port, prioshare, require

TOKEN = "a-token-for-this-test"


def status(*arguments, **env):
    command = [*PRIOSHARE, "status", *arguments]
    return subprocess.run(command, capture_output=True, text=True, timeout=60, env=os.environ | env)


def test_curl_drives_the_lab_and_status_shows_it():
    plain = [require("curl"), "-q", "-sS", "--noproxy", "*", "--max-time", "60"]
    bearer = ["-H", f"Authorization: Bearer {TOKEN}"]

    def curl(*arguments):
        done = subprocess.run([*plain, "-w", "%{http_code}", *arguments], capture_output=True, text=True, check=True)
        return int(done.stdout[-3:]), done.stdout[:-3]

    with prioshare("lab", "--admin=127.0.0.1:0", *free_lab_ports(), env={"PRIOSHARE_ADMIN_TOKEN": TOKEN}) as lab:
        url, place = lab.wait_for(r"(http://(\S+))/").groups()
        assert curl(f"{url}/healthz")[0] == 401
        assert curl(*bearer, f"{url}/healthz") == (200, '{"ok": true, "causes": []}\n')
        post = [*bearer, "-H", "Content-Type: application/json", f"{url}/api/v1/lab/calls", "-d"]
        with Child(*plain, *bearer, "-N", f"{url}/api/v1/events") as stream:
            stream.wait_for("retry")
            code, answer = curl(*post, '{"user": "alice", "group": "group-fire", "priority": "mcpttp.4"}')
            assert code == 200
            assert json.loads(stream.wait_for(r'data: (.*"authorised".*)')[1])["call"] == json.loads(answer)["call"]
        assert curl(*post, " " * 5000)[0] == 413
        assert curl(*post, "{")[0] == 400
        assert curl(*post, "{}", "-H", "Origin: http://other.test")[0] == 403
        assert 'prioshare_table_entries{node="pcscf",table="calls"} 1.0' in curl(*bearer, f"{url}/metrics")[1]

        shown = status("--admin", place, PRIOSHARE_ADMIN_TOKEN=TOKEN, http_proxy=f"http://127.0.0.1:{free_port()}")
        assert shown.returncode == 0, shown.stderr
        assert "the 183 carried the indicator" in shown.stdout
        assert "needs its token" in status("--admin", place).stderr
        assert lab.stop() == 0
    assert TOKEN not in lab.output
    assert "Traceback" not in lab.output
    gone = status("--admin", place)
    assert (gone.returncode, f"nothing listens on {place}" in gone.stderr) == (1, True)


def test_a_lone_node_loads_the_web_server_only_for_admin():
    pcrf = f"127.0.0.1:{free_port()}"
    command, timed = ("pcscf", "--listen=udp:127.0.0.1:0", f"--pcrf={pcrf}"), {"PYTHONPROFILEIMPORTTIME": "1"}
    heavy = ("klein", "twisted.web", "prometheus_client")
    with prioshare(*command, env=timed) as node:
        node.wait_for("is listening on")
    assert [name for name in heavy if name in node.output] == []
    with prioshare(*command, "--admin=127.0.0.1:0", env=timed) as node:
        place = node.wait_for(r"web page at http://(\S+)/")[1]
        assert "," not in node.wait_for("is listening on (.*)")[1]
        shown = status("--admin", place, "--json")
    assert all(name in node.output for name in heavy)
    assert shown.returncode == 1
    assert json.loads(shown.stdout)["status"]["peers"] == [{"node": "pcscf", "peer": "", "address": pcrf, "up": False}]
