"""The N5 bodies, against 3GPP's schemas and with faults in them."""

import pytest

from ims_stack.sbi import n5, values
from ims_stack.sbi.fields import Field
from ims_stack.sbi.problem import Problem
from ims_stack.service import FlowStatus, MediaComponent, SubComponent
from tests.support.diameter import CALL
from tests.support.openapi import needs_schemas, validate

CREATE = n5.Create(
    CALL, "http://af.test/a", n5.Feature(0xD10), n5.Subscription((n5.ALLOCATION_FAILED,), "http://af.test")
)
FIRST = "/ascReqData/medComponents/1"


def changed(body, pointer, value):
    for name in reversed(pointer.split("/")[1:]):
        value = {name: value}
    return values.merge_patch(body, value)


@needs_schemas
@pytest.mark.parametrize(
    "service",
    [
        CALL,
        CALL._replace(ue_address="2001:db8::7", subscriber="tel:+15551234", service_urn="sos", mps_id="x", priority=0),
    ],
)
def test_a_create_fits_the_schema_and_reads_back(service):
    create = CREATE._replace(service=service)
    body = n5.write_create(create)
    validate(n5.write_created(body, create.features), "AppSessionContext")
    assert n5.read_create(Field(body)) == create


@needs_schemas
@pytest.mark.parametrize(
    ("pointer", "value"), [(f"{FIRST}/prioSharingIndicator", "ENABLED"), (f"{FIRST}/marBwUl", "41 kbps"), (FIRST, 1)]
)
def test_the_judge_can_fail(pointer, value):
    with pytest.raises(AssertionError, match="medComponents"):
        validate(changed(n5.write_create(CREATE), pointer, value), "AppSessionContext")


@pytest.mark.parametrize(
    ("pointer", "value"),
    [
        ("/ascReqData/notifUri", None),
        ("/ascReqData/suppFeat", None),
        ("/ascReqData/suppFeat", "xyz"),
        ("/ascReqData/ueIpv4", None),
        ("/ascReqData/ueIpv4", "::1"),
        ("/ascReqData/ueIpv6", "::1"),
        ("/ascReqData/resPrio", "PRIO_0"),
        ("/ascReqData/medComponents/x", {"medCompN": 3}),
        (f"{FIRST}/medCompN", 2),
        (f"{FIRST}/marBwUl", "41 kbps"),
        (f"{FIRST}/medSubComps/1/fDescs", ["a", "b", "c"]),
    ],
)
def test_a_fault_is_named(pointer, value):
    with pytest.raises(Problem) as caught:
        n5.read_create(Field(changed(n5.write_create(CREATE), pointer, value)))
    assert (caught.value.status, caught.value.param) == (400, pointer)


def test_null_removes_where_the_schema_lets_it():
    component = {"medCompN": 1, "marBwUl": None, "preemptCap": None, "medSubComps": {"2": None}}
    data = {"medComponents": {"1": component, "2": None}, "preemptControlInfo": None, "evSubsc": None}
    update = n5.read_update(Field({"ascReqData": data}))
    assert update.service.components == (
        MediaComponent(1, flows=(SubComponent(2, status=FlowStatus.REMOVED),), capable=False),
        MediaComponent(2, status=FlowStatus.REMOVED),
    )
    assert update.subscription is None
    component["prioSharingInd"] = None
    with pytest.raises(Problem, match="prioSharingInd cannot be removed"):
        n5.read_update(Field({"ascReqData": data}))


@pytest.mark.parametrize(("forked", "entry"), [(False, None), (True, {"medCompN": 1, "fStatus": "REMOVED"})])
def test_one_fork_does_not_remove_the_media_of_another(forked, entry):
    service = CALL._replace(components=(MediaComponent(1, status=FlowStatus.REMOVED),), forked=forked)
    assert n5.write_update(service)["ascReqData"]["medComponents"] == {"1": entry}


@pytest.mark.parametrize(("bps", "text"), [(0, "0 bps"), (41000, "41 Kbps"), (41001, "41001 bps"), (2000000, "2 Mbps")])
def test_bit_rates(bps, text):
    assert (values.write_rate(bps), values.read_rate(Field(text))) == (text, bps)
