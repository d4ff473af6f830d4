"""A quiet call is packed small, and must then do all that it did before."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ims_stack.service import FlowStatus, FlowUsage, MediaComponent, MediaType, ServiceInfo, SubComponent
from ims_stack.sip.finished import PACK_AFTER
from pcscf.call import QUIET_SECONDS
from pcscf.packing import MediaSet, PackedService, packed, unpacked
from tests.pcscf.rig import CORE_SDP, INDICATOR, UE_SDP, on_rx_and_n5, sdp

RATES = st.none() | st.integers(0, 2**32 - 1)
TEXTS = st.lists(st.text(max_size=9), max_size=2).map(tuple)
STATUSES = st.none() | st.sampled_from(FlowStatus)
USAGES = st.none() | st.sampled_from(FlowUsage)
FLOW = st.tuples(st.integers(1, 2), st.none() | TEXTS, STATUSES, USAGES, RATES, RATES).map(SubComponent._make)
FLOWS = st.lists(FLOW, max_size=2).map(tuple)
KINDS = st.none() | st.sampled_from(MediaType)
FIELDS = st.tuples(st.integers(1, 9), KINDS, STATUSES, FLOWS, *[RATES] * 4, TEXTS, st.none() | st.booleans())
COMPONENTS = FIELDS.map(lambda fields: MediaComponent(*fields))


@given(st.lists(COMPONENTS, max_size=3).map(tuple))
def test_components_come_back_with_their_types(components):
    media = MediaSet(components)
    media.pack()
    assert repr(media.read()) == repr(media.components) == repr(components)
    assert media.components is media.components


def test_a_service_that_says_more_than_the_media_is_kept_whole():
    media = MediaSet((MediaComponent(1, MediaType.AUDIO),))
    same = ServiceInfo("10.0.0.1", (MediaComponent(1, MediaType.AUDIO, sharing=True),), priority=4)
    more = same._replace(components=(*same.components, MediaComponent(2, status=FlowStatus.REMOVED)))
    assert isinstance(packed(same, media), PackedService)
    assert [unpacked(packed(each, media)) for each in (same, more)] == [same, more]


def is_packed(rig):
    [call] = rig.node._context.usages
    kept = (call.dialogs[0].granted, call.authoriser.session.service, call.authoriser.session.asked)
    media = call.dialogs[0].terms.media_set
    return all(isinstance(each, PackedService) for each in kept) and media.read() is not media.read()


def quiet_call(rig):
    leg = rig.call(INDICATOR)
    assert not is_packed(rig)
    rig.net.advance(QUIET_SECONDS + 0.1)
    assert is_packed(rig)
    return leg


@on_rx_and_n5
def test_a_refresh_that_changes_nothing_is_no_news_and_the_call_is_packed_again(rig):
    leg = quiet_call(rig)
    leg.exchange(rig.ue, "UPDATE", body=UE_SDP, answer=[INDICATOR], answer_body=CORE_SDP)
    rig.net.advance(QUIET_SECONDS + 0.1)
    assert (rig.shared, is_packed(rig)) == ([True], True)
    leg.hang_up()


@on_rx_and_n5
def test_a_withdrawal_repeats_the_media_as_they_were(rig):
    leg = quiet_call(rig)
    leg.exchange(rig.core, "UPDATE")
    first, second = rig.services
    assert rig.shared == [True, False]
    assert [each[:9] for each in second.components] == [each[:9] for each in first.components]
    leg.hang_up()


@on_rx_and_n5
def test_a_change_that_fails_after_the_call_was_packed_is_taken_back(make_rig):
    rig = make_rig(authorise_offers=True)
    leg = rig.call(INDICATOR)
    leg.send(rig.ue, "INVITE", body=sdp("127.0.0.2", 40000, more=["m=video 40010 RTP/AVP 99"]))
    request = rig.core.take("INVITE")
    rig.core.reply(request, 100)
    rig.net.advance(QUIET_SECONDS + 0.1)
    assert is_packed(rig)
    rig.core.reply(request, 488)
    assert [each.components[2].status for each in rig.services[1:]] == [FlowStatus.DISABLED, FlowStatus.REMOVED]
    leg.hang_up()


@on_rx_and_n5
@pytest.mark.parametrize(("lost", "ends"), [(2, False), (1, True)])
def test_a_lost_bearer_is_matched_to_its_media(rig, lost, ends):
    leg = quiet_call(rig)
    rig.lose(lost)
    assert bool(rig.ue.find("BYE")) is ends
    if not ends:
        leg.hang_up()


def test_a_renewal_says_the_same_and_leaves_it_packed(make_rig):
    rig = make_rig(rx={"reauthorise_every": 10})
    leg = quiet_call(rig)
    rig.net.advance(10)
    first, second = rig.services
    assert (second, is_packed(rig)) == (first, True)
    leg.hang_up()


def test_a_late_repeat_gets_its_own_response_again(rig, net):
    leg, pairs = rig.call(), []
    for count in range(70):  # more than two packs, and one response that is too long for any
        start = len(net.datagrams)
        leg.exchange(rig.ue, "INFO", answer=[f"Subject: {'x' * (3000 if count == 5 else count)}"])
        pairs.append((net.datagrams[start][2], net.datagrams[-1][2]))
    net.advance(PACK_AFTER + 0.1)
    leg.hang_up()
    kept = [each for shard in rig.node._context.stack.finished._shards for each in shard.values()]
    assert sum(isinstance(each, bytes) and b" INFO" in each for each in kept) == 1
    for request, response in pairs:
        rig.ue.send(request)
        assert net.datagrams[-1][2] == response
    assert rig.core.find("INFO") == []
