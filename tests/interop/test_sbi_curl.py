"""curl drives N5 and N7 of a real `prioshare policy --sbi`."""

import json
import os
import re
import subprocess

import pytest

from ims_stack.sbi import n5, n7, trace
from tests.policy_core.five_g import check_body
from tests.support import openapi
from tests.support.programs import ROOT, free_port, prioshare, require

CONTEXT = {
    "supi": "imsi-001010000000001",
    "pduSessionId": 1,
    "pduSessionType": "IPV4",
    "dnn": "ims",
    "sliceInfo": {"sst": 1},
    "ipv4Address": "10.45.0.2",
    "notificationUri": "about:blank",
}


@pytest.fixture
def policy():
    require("curl")
    place = f"127.0.0.1:{free_port()}"
    with prioshare("policy", "--listen", "127.0.0.1:0", "--sbi", place, "--set=policy.bearer_wait=0.2") as child:
        child.wait_for(f"is listening on .*{place}")
        child.root = f"http://{place}"
        yield child
        assert (child.stop(), "Traceback" in child.output) == (0, False)


def curl(method, url, body=None):
    """The status, the Location and the body."""
    command = [require("curl"), "--http2-prior-knowledge", "--noproxy", "*", "-sS", "-X", method, url]
    command += ["-w", "\n%{http_code} %header{location}"]
    if body is not None:
        kind = "merge-patch+json" if method == "PATCH" else "json"
        command += ["-H", f"content-type: application/{kind}", "-d", json.dumps(body)]
    text, _, last = subprocess.run(command, capture_output=True, text=True, timeout=20, check=True).stdout.rpartition(
        "\n"
    )
    status, location = last.split(" ")
    answer = json.loads(text or "null")
    if answer is not None and openapi.PRESENT:
        check_body(trace.Message(1, method, "/" + url.split("/", 3)[3], int(status), {}, b""), answer)
    return int(status), location, answer


def call(priority, port, uri):
    flow = {"fNum": 1, "fDescs": [f"permit out 17 from 192.0.2.9 to 10.45.0.2 {port}"]}
    audio = {"medCompN": 1, "medType": "AUDIO", "prioSharingInd": "ENABLED", "preemptCap": "MAY_PREEMPT"}
    data = {"notifUri": uri, "suppFeat": "D10", "ueIpv4": "10.45.0.2", "preemptControlInfo": "MOST_RECENT"}
    return {"ascReqData": data | {"resPrio": priority, "medComponents": {"1": audio | {"medSubComps": {"1": flow}}}}}


def levels(shown):
    return {name: qos["arp"]["priorityLevel"] for name, qos in shown["policy"].get("qosDecs", {}).items()}


def test_the_script_in_the_manual(policy):
    (script,) = re.findall(r"```bash\n(PCF=.*?)```", (ROOT / "docs/5g.md").read_text(), re.S)
    env = os.environ | {"PCF": policy.root, "no_proxy": "*"}
    run = subprocess.run(["bash", "-ec", script], env=env, capture_output=True, text=True, timeout=60, check=True)
    shared, _, raised, alone = map(json.loads, run.stdout.splitlines())
    assert [list(levels(each).values()) for each in (shared, raised, alone)] == [[7, 7], [1, 1], [7]]
    policy.wait_for("the SMF ended its N7 session")


def test_a_whole_life_cycle_with_preemption(policy):
    calls = policy.root + n5.APP_SESSIONS
    status, _, problem = curl("POST", calls, call("PRIO_5", 4000, "about:blank"))
    assert (status, problem["cause"]) == (500, "PDU_SESSION_NOT_AVAILABLE")
    status, session, decision = curl("POST", policy.root + n7.POLICIES, CONTEXT)
    assert (status, decision["sessRules"]["default"]["authDefQos"]["5qi"]) == (201, 5)
    (_, low, _), (status, high, made) = (
        curl("POST", calls, call(*each, "about:blank")) for each in (("PRIO_5", 4000), ("PRIO_9", 4002))
    )
    assert (status, made["ascRespData"], curl("GET", high)) == (201, {"suppFeat": "D10"}, (200, "", made))
    events = {"events": [{"event": "FAILED_RESOURCES_ALLOCATION"}]}
    assert curl("PUT", f"{high}/events-subscription", events) == (201, f"{high}/events-subscription", events)
    assert curl("DELETE", f"{high}/events-subscription")[0] == 204
    report = {"ruleStatus": "INACTIVE", "failureCode": "RES_ALLO_FAIL"}
    names = list(levels(curl("GET", session)[2]))
    assert curl("POST", f"{session}/update", {"ruleReports": [report | {"pccRuleIds": names[1:]}]})[0] == 200
    policy.wait_for(f"Rule {names[0]} .* is pre-empted")
    assert levels(curl("GET", session)[2]) == {names[1]: 7}
    assert curl("PATCH", high, {"ascReqData": {"medComponents": {"1": None}}})[0] == 200
    assert levels(curl("GET", session)[2]) == {}
    assert [curl("POST", f"{url}/delete", {})[0] for url in (low, high, session)] == [204] * 3
    assert [curl("GET", url)[0] for url in (low, high, session)] == [404] * 3


def test_a_callback_url_at_which_nobody_listens(policy):
    nobody = f"http://127.0.0.1:{free_port()}"
    session = curl("POST", policy.root + n7.POLICIES, CONTEXT | {"notificationUri": nobody})[1]
    for priority, port in (("PRIO_5", 4000), ("PRIO_9", 4002)):
        assert curl("POST", policy.root + n5.APP_SESSIONS, call(priority, port, nobody))[0] == 201
    assert list(levels(curl("GET", session)[2]).values()) == [7, 7]
    policy.wait_for(f"did not confirm the rules .*no connection to {nobody}")
