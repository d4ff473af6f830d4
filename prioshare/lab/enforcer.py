"""What a gateway does with decisions, whichever protocol brings them: bearers, their log, and the emergency timer."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from ims_stack.events import Reporter
from ims_stack.pcc import Arp, Decision, Qos, Rule, RuleFailure, RuleReport, call_id_of
from ims_stack.terms import Terms
from ims_stack.timers import Timer, Timers
from prioshare.lab.bearers import DEFAULT_BEARER_ID, BearerTable, Change
from prioshare.lab.cell import Cell, guaranteed
from prioshare.lab.gateway_settings import GatewaySettings

_SUBSCRIBED_QOS = Qos(5, Arp(15))
"""The default bearer's, where the policy core gives none."""


@dataclass(eq=False, slots=True)
class Connection:
    """One UE's way to one APN."""

    address: str
    session_id: str
    emergency: bool
    table: BearerTable = field(default_factory=lambda: BearerTable(_SUBSCRIBED_QOS))
    pcc_rules: dict[str, Rule] = field(default_factory=dict)
    """Only where bearers are bound from QoS rules, to which these add the gate and the call."""
    is_new: bool = True
    inactivity: Timer | None = None


class Enforcer:
    """`on_inactive` is told of an emergency connection that has gone too long with no dedicated bearer."""

    def __init__(
        self,
        settings: GatewaySettings,
        timers: Timers,
        report: Reporter,
        on_inactive: Callable[[Connection], object],
        terms: Terms,
    ) -> None:
        self.cell = Cell(settings.gbr_budget, settings.max_bearers, settings.max_rules_per_ue)
        self._settings = settings
        self._terms = terms
        self._timers = timers
        self._report = report
        self._on_inactive = on_inactive

    def apply(self, connection: Connection, decision: Decision) -> list[RuleReport]:
        """Bind rules to bearers. Returns the failures, and the successes of which the decision asks to hear."""
        table = connection.table
        install = tuple(_completed(rule, connection.pcc_rules.get(rule.name)) for rule in decision.install)
        changes, refusals = self.cell.apply(table, decision._replace(install=install))
        if connection.is_new:
            connection.is_new, qos = False, table.default_qos
            created = Change("created", DEFAULT_BEARER_ID, qos, qos, len(table.default_rules()), [], [])
            changes = [created, *(change for change in changes if not change.is_default)]
        self._tell(connection, changes)
        for rules, _, reason in refusals:
            self.refused(connection, [rule.name for rule in rules], reason, next(iter(_calls(rules)), ""))
        self._watch(connection)
        reports = [report for refusal in refusals for report in refusal.reports]
        failed = {name for report in reports for name in report.names}
        confirmed = tuple(rule.name for rule in decision.install if rule.notify and rule.name not in failed)
        return [*reports, RuleReport(confirmed, True)] if confirmed else reports

    def keep_pcc_rules(self, connection: Connection, decision: Decision) -> list[RuleReport]:
        """The part of a PCEF whose BBERF binds the bearers."""
        rules, table, surplus = connection.pcc_rules, connection.table, []
        for name in decision.remove:
            rules.pop(name, None)
        for rule in decision.install:
            if rule.name in rules or len(rules) < self._settings.max_rules_per_ue:
                rules[rule.name] = rule
            else:
                surplus.append(rule.name)
        bound = (_completed(own, rule) for rule in decision.install if (own := table.rule(rule.name)))
        self._tell(connection, self.cell.apply(table, Decision(tuple(bound)))[0])
        if not surplus:
            return []
        self.refused(connection, surplus, f"max_rules_per_ue ({self._settings.max_rules_per_ue}) is reached")
        return [RuleReport(tuple(surplus), False, RuleFailure.RESOURCE_LIMIT)]

    def drop(self, connection: Connection, bearer_id: int, why: str) -> RuleReport | None:
        """Lose a dedicated bearer. Returns None if there is no such bearer."""
        bearer = next((each for each in connection.table.snapshot().dedicated if each.id == bearer_id), None)
        if bearer is None:
            return None
        text = f"{self._terms.title()} {bearer_id} of UE {connection.address} is dropped: {why}"
        call_id = next(iter(bearer.call_ids), "")
        self._report("bearer-dropped", text, level="warning", call_id=call_id, ue=connection.address, bearer=bearer_id)
        names = tuple(rule.name for rule in bearer.rules)
        self.apply(connection, Decision(remove=names))
        return RuleReport(names, False, RuleFailure.RESOURCE_ALLOCATION)

    def set_budget(self, budget: int | None, connections: Iterable[Connection]) -> dict[Connection, list[RuleReport]]:
        """Drop bearers until the rest fit: the worst level first, then the vulnerable, then a UE's newest."""
        self.cell.budget = budget
        bearers = [(bearer, each) for each in connections for bearer in each.table.snapshot().dedicated]
        bearers.sort(key=lambda pair: (pair[0].priority_level, pair[0].vulnerable, pair[0].id), reverse=True)
        lost: dict[Connection, list[RuleReport]] = {}
        for bearer, connection in bearers:
            helps = self.cell.is_relieved_by(guaranteed(connection.table.rule(rule.name) for rule in bearer.rules))
            if helps and (report := self.drop(connection, bearer.id, f"gbr_budget has shrunk to {budget} bit/s")):
                lost.setdefault(connection, []).append(report)
        return lost

    def close(self, connection: Connection) -> None:
        if connection.inactivity:
            connection.inactivity.cancel()
        changes = self.cell.clear(connection.table)
        if not connection.is_new:
            self._tell(connection, changes)

    def refused(self, connection: Connection, names: list[str], reason: str, call_id: str = "") -> None:
        text = f"{len(names)} of the rules for UE {connection.address} cannot be installed: {reason}"
        session, ue = connection.session_id, connection.address
        self._report("rule-refused", text, level="warning", call_id=call_id, session=session, ue=ue, rules=names)

    def _watch(self, connection: Connection) -> None:
        """TS 23.203 6.1.10.3."""
        seconds = self._settings.emergency_inactivity

        def expire() -> None:
            connection.inactivity = None
            text = f"UE {connection.address} has had no emergency {self._terms.bearer} for {seconds:g} s"
            self._report("emergency-inactive", text, session=connection.session_id, ue=connection.address)
            self._on_inactive(connection)

        if connection.emergency and not connection.table.dedicated_count:
            connection.inactivity = connection.inactivity or self._timers.after(seconds, expire)
        elif connection.inactivity:
            connection.inactivity.cancel()
            connection.inactivity = None

    def _tell(self, connection: Connection, changes: list[Change]) -> None:
        for change in changes:
            joined, left = _calls(change.joined), _calls(change.left)
            gated = _calls([change.gated] if change.gated else [])
            bearer = f"{self._terms.title(default=change.is_default)} {change.bearer_id}"
            self._report(
                f"bearer-{change.what}",
                f"{bearer} of UE {connection.address} {change.told(self._terms)}",
                call_id=next(iter(joined + left + gated), ""),
                session=connection.session_id,
                ue=connection.address,
                bearer=change.bearer_id,
                default=change.is_default,
                qci=change.qos.qci,
                rules=change.rule_count,
                joined=joined,
                left=left,
                joined_rules={rule.name: call_id_of(rule.charging_id) for rule in change.joined},
                left_rules=[rule.name for rule in change.left],
                arp=change.qos.arp.as_json(),
            )


def _completed(rule: Rule, pcc_rule: Rule | None) -> Rule:
    if pcc_rule:
        rule = rule._replace(status=pcc_rule.status, charging_id=pcc_rule.charging_id)
    return rule._replace(notify=False) if rule.notify else rule


def _calls(rules: list[Rule]) -> list[str]:
    return list(filter(None, map(call_id_of, dict.fromkeys(rule.charging_id for rule in rules))))
