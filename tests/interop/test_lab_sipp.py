"""SIPp against the lab's stand-ins, with no provisioning."""

import pytest

from tests.support.nodes import ready_lab
from tests.support.programs import Child, free_port, require

HEAD = """Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
Max-Forwards: 70
From: <sip:bob@ims.test>;tag=bob
Call-ID: [call_id]"""
REPLY = """[last_Via:]
[last_From:]
[last_Call-ID:]
[last_CSeq:]"""
CALLED_BACK = f"""<?xml version="1.0"?>
<scenario name="called back">
<send retrans="500"><![CDATA[
REGISTER sip:ims.test SIP/2.0
{HEAD}
To: <sip:bob@ims.test>
CSeq: 1 REGISTER
Contact: <sip:bob@[local_ip]:[local_port]>
Content-Length: 0
]]></send>
<recv response="200"/>
<send retrans="500"><![CDATA[
MESSAGE sip:group-police@ims.test SIP/2.0
{HEAD}
To: <sip:group-police@ims.test>
CSeq: 2 MESSAGE
Content-Type: text/plain
Content-Length: [len]

call mcpttp.8 plain
]]></send>
<recv response="200"/>
<recv request="INVITE"><action>
<ereg regexp="mcpttp.8" search_in="hdr" header="Resource-Priority:" check_it="true" assign_to="1"/>
</action></recv>
<send retrans="500"><![CDATA[
SIP/2.0 200 OK
{REPLY}
[last_To:];tag=callee
[last_Record-Route:]
Contact: <sip:bob@[local_ip]:[local_port]>
Content-Type: application/sdp
Content-Length: [len]

v=0
o=- 1 1 IN IP4 [local_ip]
s=-
c=IN IP4 [local_ip]
t=0 0
m=audio [media_port] RTP/AVP 0
m=application 0 udp MCPTT
]]></send>
<recv request="ACK"/>
<Reference variables="1"/>
</scenario>
"""


@pytest.fixture(params=["4g", "5g"])
def lab(request):
    require("sipp")
    five_g = ["--5g", "--set=policy.sbi=127.0.0.1:0"] if request.param == "5g" else []
    with ready_lab("--set=pcscf.allow_unregistered=true", *five_g) as lab:
        lab.bearer = (
            r"QoS flow 6 of UE 127\.0\.0\.1 .*5QI" if request.param == "5g" else r"Bearer 6 of UE 127\.0\.0\.1 .*QCI"
        )
        yield lab


def sipp(lab, folder, *scenario):
    pcscf = lab.wait_for(r"P-CSCF +sip:(\S+)")[1]
    sockets = ("-i", "127.0.0.1", "-p", free_port(), "-mp", free_port(), "-ci", "127.0.0.1", "-cp", free_port())
    with Child(
        require("sipp"), pcscf, *scenario, *sockets, "-m", 1, "-timeout", 10, "-timeout_error", cwd=folder
    ) as ue:
        assert ue.wait() == 0, ue.output + lab.output


def test_the_built_in_caller_gets_a_bearer(lab, tmp_path):
    sipp(lab, tmp_path, "-sn", "uac")
    lab.wait_for(rf"{lab.bearer} 1\b", 5)
    lab.wait_for("the other end hung up", 5)


def test_one_scenario_asks_for_a_call_and_answers_it(lab, tmp_path):
    (tmp_path / "called.xml").write_text(CALLED_BACK)
    sipp(lab, tmp_path, "-sf", "called.xml")
    lab.wait_for(rf"{lab.bearer} 65.*level 7", 5)
