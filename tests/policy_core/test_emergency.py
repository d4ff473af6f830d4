import pytest
from pydantic import ValidationError

from ims_stack.diameter import gx, gx_qos, rx
from ims_stack.pcc import Access, Arp, Attachment, BearerMode, BitRates, Qos, RuleReport, Trigger, UeRequest
from policy_core import PolicySettings
from tests.policy_core.five_g import both_cores
from tests.policy_core.wire import voice

EMERGENCY = Arp(1, True, False)
DIALECTS = pytest.mark.parametrize("dialect", [gx.GX, gx.GXX], ids=["Gx", "Gxx"])


def sos(name="sos", urn="sos.fire"):
    return voice(name, 2)._replace(service_urn=urn)


def has_flags(avps):
    arp = avps.group(gx_qos.DEFAULT_EPS_BEARER_QOS)
    if arp is None:
        install = avps.group(gx.GX.install) or avps.group(gx.GXX.install)
        arp = (install.group(gx.GX.definition) or install.group(gx.GXX.definition)).group(gx_qos.QOS_INFORMATION)
    arp = arp.group(gx_qos.ALLOCATION_RETENTION_PRIORITY)
    assert (rx.PREEMPTION_CAPABILITY in arp) == (rx.PREEMPTION_VULNERABILITY in arp)
    return rx.PREEMPTION_CAPABILITY in arp


@DIALECTS
def test_a_restricted_session_needs_no_subscriber_and_admits_only_the_servers(wire, dialect):
    servers = {"pcscf": ["10.0.0.1", "2001:db8::/64"], "dhcp": "10.0.0.2", "dns": "10.0.0.3", "supl": "10.0.0.4"}
    wire.reload(subscribers="001", emergency=servers | {"ambr_uplink": 1000, "ambr_downlink": 2000})
    assert wire.cell(apn="ims", dialect=dialect).cca.code == 5030
    opening = wire.cell(apn="sos", dialect=dialect).opening
    assert (opening.default_bearer, opening.ambr) == (Qos(5, EMERGENCY), BitRates(1000, 2000))
    assert (opening.mode, {rule.qos for rule in opening.install}) == (BearerMode.UE_AND_NETWORK, {Qos(5, EMERGENCY)})
    assert [each.description for rule in opening.install for each in rule.filters] == [
        f"permit out ip from {address} to any"
        for address in ("10.0.0.1", "2001:db8::/64", "10.0.0.2", "10.0.0.3", "10.0.0.4")
    ]


@pytest.mark.parametrize(
    ("apn", "restricted"),
    [("SOS", True), ("sos.mnc001.mcc001.gprs", True), ("sos.example", False), ("sosa", False), ("", False)],
)
@both_cores
def test_which_apns_are_for_emergencies(wire, apn, restricted):
    assert bool(wire.cell(apn=apn).rules) == restricted


@pytest.mark.parametrize(
    ("access", "on_gx", "on_gxx"), [(Access.EPS, True, True), (Access.GPRS, True, False), (6, False, False)]
)
def test_the_flags_depend_on_the_access(wire, access, on_gx, on_gxx):
    pcef, bberf = (wire.cell(apn="sos", access=access, dialect=dialect) for dialect in (gx.GX, gx.GXX))
    assert wire.aar("sos", sos()) == 2001
    for cell, flags in ((pcef, on_gx), (bberf, on_gxx)):
        assert (has_flags(cell.cca.avps), has_flags(cell.pushes[0])) == (flags, flags)
        assert cell.rules["af1-1-1"].qos == Qos(1, EMERGENCY if flags else Arp(1))


def test_the_flags_follow_a_change_of_access(wire):
    cell = wire.cell(apn="sos", access=Access.NON_3GPP_EPS)
    cell.update(attachment=Attachment(access=Access.EPS), triggers=(Trigger.ACCESS_CHANGE,))
    wire.aar("sos", sos())
    assert has_flags(cell.pushes[0])


@pytest.mark.parametrize("urn", [None, "counseling", "sosx"])
@both_cores
def test_any_other_call_is_refused_there(wire, urn):
    cell = wire.cell(apn="sos")
    assert (wire.aar("a", sos("a", urn)), cell.pushes) == (5066, [])


@DIALECTS
@pytest.mark.parametrize("tft", [False, True])
def test_the_ues_own_request_is_refused_there_only(wire, dialect, tft):
    request = UeRequest(qci=1, tft=tft)
    assert wire.cell(apn="sos", dialect=dialect).update(ue_request=request).code == 5144
    ordinary = wire.cell("10.45.0.9", dialect)
    answer = ordinary.update(ue_request=request)
    assert (answer.code, ordinary.read(answer.avps).install) == (2001, ())


@both_cores
def test_a_ue_with_no_subscription_makes_an_emergency_call_and_can_ask_for_nothing_else(wire):
    wire.reload(subscribers="001010000000001", emergency={"ambr_uplink": 1000, "ambr_downlink": 2000})
    assert wire.cell(apn="ims").cca.code == 5030
    ordinary = wire.cell("10.45.0.9", apn="ims", subscribers=("001010000000001",))
    cell = wire.cell(apn="sos", access=Access.FIVE_GS)
    assert (cell.default, cell.opening.ambr) == (Qos(5, EMERGENCY), BitRates(1000, 2000))
    assert wire.aar("sos", sos()) == 2001
    assert {name: rule.qos for name, rule in cell.rules.items()} == {
        "emergency-pcscf": Qos(5, EMERGENCY),
        "af1-1-1": Qos(1, EMERGENCY),
    }
    assert [each.update(ue_request=UeRequest(qci=1)).code for each in (cell, ordinary)] == [5144, 2001]


def test_in_ue_only_mode_the_ue_fetches_the_rules_of_its_emergency_call(wire):
    cell = wire.cell(apn="sos", network_requests=False)
    assert (cell.opening.mode, cell.update(ue_request=UeRequest()).code) == (BearerMode.UE_ONLY, 5144)
    wire.aar("sos", sos())
    answer = cell.update(ue_request=UeRequest())
    assert (answer.code, cell.read(answer.avps).install) == (2001, (cell.rules["af1-1-1"],))


@pytest.mark.parametrize(
    ("setting", "code", "levels"),
    [("emergency", 2001, {"sos": 1}), ("ordinary", 2001, {"sos": 13}), ("refuse", 5063, {})],
)
@both_cores
def test_an_emergency_call_on_an_ordinary_apn_never_shares(wire, setting, code, levels):
    wire.reload(emergency={"on_ordinary_apn": setting})
    cell = wire.cell()
    wire.aar("a", voice("a", 4))
    assert (wire.aar("sos", sos()), cell.levels()) == (code, {"a": 11} | levels)


def test_new_emergency_settings_reach_open_sessions(wire):
    cell = wire.cell(apn="sos")
    wire.aar("sos", sos())
    wire.reload(emergency={"pcscf": [], "dns": "10.0.0.3", "level": 2, "ambr_uplink": 5})
    assert (cell.levels(), cell.default.arp.level) == ({"sos": 2, "emergency-dns": 2}, 2)
    assert cell.read(cell.pushes[-1]).ambr.uplink == 5


@both_cores
def test_a_restriction_that_the_gateway_lacks_is_an_error(net, wire):
    cell = wire.cell(apn="sos")
    cell.update(reports=(RuleReport(("emergency-pcscf",), False, 4),))
    assert ([event.level for event in net.kinds("restriction-failed")], cell.pushes) == (["error"], [])


@pytest.mark.parametrize("servers", ["pcscf.example", "fe80::1%eth0", [f"10.0.0.{n}" for n in range(17)]])
def test_servers_must_fit_a_filter(servers):
    with pytest.raises(ValidationError, match="dns"):
        PolicySettings(emergency={"dns": servers})
