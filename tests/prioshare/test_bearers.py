import pytest
from hypothesis import given
from hypothesis import strategies as st

from ims_stack.pcc import Arp, Decision, Qos, Rule
from ims_stack.service import FlowStatus
from ims_stack.terms import EPC
from prioshare.lab.bearers import BearerTable


def decision(remove="", default=None, qci=65, **levels):
    install = tuple(Rule(name, Qos(qci, Arp(level))) for name, level in levels.items())
    return Decision(install, tuple(remove), default and Qos(5, Arp(default)))


def layout(table):
    bearers = table.snapshot()
    return {
        bearer.id: (bearer.priority_level, "".join(sorted(rule.name for rule in bearer.rules)))
        for bearer in (bearers.default, *bearers.dedicated)
        if bearer.rules
    }


@pytest.mark.parametrize(
    ("before", "change", "after", "told"),
    [
        ({"a": 11}, decision(b=11), {6: (11, "ab")}, {6: "modified"}),
        ({"a": 11}, decision(b=7), {6: (11, "a"), 7: (7, "b")}, {7: "created"}),
        ({"a": 11}, decision(b=11, qci=1), {6: (11, "a"), 7: (11, "b")}, {7: "created"}),
        ({"a": 11}, decision(b=7, a=7), {6: (7, "ab")}, {6: "modified"}),
        ({"a": 7, "b": 7}, decision("b", a=11), {6: (11, "a")}, {6: "modified"}),
        ({"a": 7, "b": 7}, decision(a=11), {6: (7, "b"), 7: (11, "a")}, {6: "modified", 7: "created"}),
        ({"a": 11, "b": 7}, decision(a=7), {7: (7, "ab")}, {6: "released", 7: "modified"}),
        ({"a": 11, "b": 7}, decision(b=1, a=1), {6: (1, "ab")}, {6: "modified", 7: "released"}),
        ({"a": 11, "b": 7}, decision(a=7, b=11), {6: (7, "a"), 7: (11, "b")}, {6: "modified", 7: "modified"}),
        ({"a": 11, "b": 7}, decision("b", a=7), {6: (7, "a")}, {6: "modified", 7: "released"}),
        ({"a": 11}, decision("a", b=11), {6: (11, "b")}, {6: "modified"}),
        ({"a": 11}, decision(a=11, qci=1), {7: (11, "a")}, {6: "released", 7: "created"}),
        ({"a": 11}, decision("az"), {}, {6: "released"}),
        ({"a": 11}, decision(a=11, default=9), {6: (11, "a")}, {}),
        ({}, decision(a=9, qci=5), {5: (9, "a")}, {5: "modified"}),
    ],
)
def test_binding(before, change, after, told):
    table = BearerTable(Qos(5, Arp(9)))
    table.apply(decision(**before))
    assert {each.bearer_id: each.what for each in table.apply(change)} == told
    assert layout(table) == after


def test_a_rule_leaves_the_default_bearer_when_that_changes_without_it():
    table = BearerTable(Qos(5, Arp(9)))
    table.apply(decision(a=9, b=9, qci=5))
    table.apply(decision(a=3, qci=5, default=3))
    assert layout(table) == {5: (3, "a"), 6: (9, "b")}


def test_each_move_of_a_gate_is_told_once():
    table = BearerTable(Qos(5, Arp(9)))
    table.apply(decision(a=11))
    told = []
    for status in ("UPLINK", "UPLINK", "DISABLED", "ENABLED"):
        told += table.apply(Decision((Rule("a", Qos(65, Arp(11)), status=FlowStatus[status]),)))
    assert [each.told(EPC) for each in told] == [
        f"now passes {what} for rule a" for what in ("uplink only", "nothing", "both ways")
    ]


QOS = st.builds(Qos, st.sampled_from([5, 65]), st.builds(Arp, st.integers(1, 3), st.booleans(), st.just(True)))
NAMES = st.sampled_from("abcde")


@given(st.lists(st.tuples(st.dictionaries(NAMES, QOS), st.sets(NAMES, max_size=2), st.none() | QOS), min_size=3))
def test_every_rule_rides_a_bearer_with_its_own_qos_and_no_two_dedicated_bearers_are_alike(steps):
    table, model, told = BearerTable(Qos(5, Arp(9))), {}, {5}
    for install, remove, default in steps:
        rules = tuple(Rule(name, qos) for name, qos in install.items())
        for change in table.apply(Decision(rules, tuple(sorted(remove)), default)):
            assert (change.bearer_id in told) == (change.what != "created")
            (told.remove if change.what == "released" else told.add)(change.bearer_id)
        model = {name: qos for name, qos in model.items() if name not in remove} | install
        default_bearer, dedicated = table.snapshot()
        everything = (default_bearer, *dedicated)
        bound = [(rule.name, (each.qci, each[2:5])) for each in everything for rule in each.rules]
        assert sorted(bound) == sorted(model.items())
        assert all(each.rules for each in dedicated)
        assert len({each[1:5] for each in dedicated}) == len(dedicated)
        assert {each.id for each in everything} == told
