"""One UE's IP-CAN session, the AF sessions bound to it, and the ARP that each of their rules gets."""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Iterable

from ims_stack.events import Reporter
from ims_stack.pcc import Arp, Qos, Rule
from ims_stack.service import PreemptionControl
from ims_stack.terms import Terms
from policy_core.af import AfSession, Flow
from policy_core.derive import Grant, regrade
from policy_core.legs import Leg
from policy_core.provisioning import Provisioner
from policy_core.settings import PolicySettings
from policy_core.sharing import SharingGroup


class AccessSession:
    """A change costs in proportion to the rules that it alters, not to those that the UE has."""

    def __init__(self, pcef: Leg, settings: PolicySettings, report: Reporter) -> None:
        self.id = pcef.id
        self.ue = pcef.attachment.address
        self.terms = pcef.terms
        self.pcef = pcef
        self.bberf: Leg | None = None
        self.af_sessions: dict[str, AfSession] = {}
        self.flows: dict[str, Flow] = {}
        self.control: PreemptionControl | None = None
        """The latest that any of its AF sessions gave."""
        self._default_follows = settings.default_bearer.follows_sharing
        self._groups: dict[int, SharingGroup] = {}
        self._mps = SharingGroup()
        self._free_precedences: list[int] = []
        self._ages = itertools.count()
        self._report = report

    @property
    def gateways(self) -> tuple[Provisioner, ...]:
        return (self.pcef.gateway, self.bberf.gateway) if self.bberf else (self.pcef.gateway,)

    def flush(self) -> None:
        for gateway in self.gateways:
            gateway.flush()

    def link(self, bberf: Leg) -> None:
        """From now on the BBERF gets whatever the PCEF does. Nothing is pushed yet."""
        self.bberf = bberf
        for name in self.flows:
            bberf.gateway.put(*self.pcef.gateway.wanted[name])
        bberf.gateway.default_bearer = self.pcef.gateway.default_bearer

    def unlink(self) -> None:
        bberf, self.bberf = self.bberf, None
        if bberf:
            for name in self.flows:
                bberf.gateway.drop(name)
            bberf.gateway.default_bearer = bberf.own_default

    def in_force(self, name: str) -> Grant | None:
        """The grant behind a rule that every gateway has confirmed."""
        grants = [gateway.in_force(name) for gateway in self.gateways]
        return grants[-1] if all(grants) else None

    def reconfigure(self, settings: PolicySettings) -> None:
        self._default_follows = settings.default_bearer.follows_sharing
        graded = ((flow, regrade(flow.grant, settings)) for flow in self.flows.values())
        self.change_rules({flow.grant.rule.name: grant for flow, grant in graded if grant != flow.grant})

    def set_grants(self, owner: AfSession, grants: dict[str, Grant], why_gone: str) -> None:
        """Make these the AF session's rules, and derive again whatever that bears on. Nothing is pushed yet."""
        for name in [name for name in owner.flows if name not in grants]:
            self._remove(name, why_gone)
        changed, age = {}, next(self._ages)
        for name, grant in grants.items():
            flow = owner.flows.get(name)
            if flow is None:
                free = self._free_precedences
                precedence = heapq.heappop(free) if free else len(self.flows) + 1
                flow = owner.flows[name] = self.flows[name] = Flow(owner, grant, precedence, age)
            elif flow.grant == grant:
                continue
            else:
                self._leave_groups(flow.grant)
            changed[name] = self._join_groups(flow, grant)
        self._share(changed)

    def change_rules(self, grants: dict[str, Grant], remove: Iterable[str] = (), why_gone: str = "") -> None:
        """Give some rules other grants and remove others, as one step."""
        for name in remove:
            self._remove(name, why_gone)
        for name in grants:
            self._leave_groups(self.flows[name].grant)
        self._share({name: self._join_groups(self.flows[name], grant) for name, grant in grants.items()})

    def _remove(self, name: str, why: str) -> None:
        flow = self.flows.pop(name)
        del flow.owner.flows[name]
        heapq.heappush(self._free_precedences, flow.precedence)
        self._leave_groups(flow.grant)
        for gateway in self.gateways:
            gateway.drop(name)
        self._report(
            "rule-removed",
            f"Rule {name} ({flow.grant.kind}) of UE {self.ue} is removed: {why}",
            call_id=flow.owner.call_id,
            session=flow.owner.id,
            ue=self.ue,
            rule=name,
            qci=flow.grant.rule.qos.qci,
        )

    def _join_groups(self, flow: Flow, grant: Grant) -> Flow:
        flow.grant, flow.announced = grant, False
        name, (qci, arp) = grant.rule.name, grant.rule.qos
        if grant.shares:
            self._groups.setdefault(qci, SharingGroup()).add(name, arp)
        if grant.ask.mps:
            self._mps.add(name, arp)
        return flow

    def _leave_groups(self, grant: Grant) -> None:
        name, (qci, arp) = grant.rule.name, grant.rule.qos
        if grant.shares:
            self._groups[qci].remove(name, arp)
        if grant.ask.mps:
            self._mps.remove(name, arp)

    def _share(self, changed: dict[str, Flow]) -> None:
        followers: list[str] = []
        for qci, group in list(self._groups.items()):
            if not group:
                del self._groups[qci]
            elif (arp := group.shared_arp()) != group.provisioned:
                group.provisioned = arp
                followers += (name for name in group if name not in changed)
        for flow in changed.values():
            self._provision(flow)
        for name in followers:
            self._provision(self.flows[name])
        self._set_default_bearer()

    def _provision(self, flow: Flow) -> None:
        grant = flow.grant
        name, (qci, original) = grant.rule.name, grant.rule.qos
        shared = self._groups[qci].provisioned if grant.shares else None
        rule = grant.rule._replace(qos=Qos(qci, shared or original), precedence=flow.precedence)
        entry = self.pcef.gateway.wanted.get(name)
        before = entry.rule if entry else None
        for gateway in self.gateways:
            gateway.put(rule, grant)
        change = _change(before, rule, self.terms)
        self._report(
            "rule-changed" if before else "rule-added",
            f"Rule {name} ({grant.kind}) of UE {self.ue} {change}: {self._reason(grant, shared)}",
            call_id=flow.owner.call_id,
            session=flow.owner.id,
            ue=self.ue,
            rule=name,
            qci=qci,
            original_arp=original.as_json(),
            shared_arp=shared.as_json() if shared else None,
        )

    def _reason(self, grant: Grant, shared: Arp | None) -> str:
        qci, original = grant.rule.qos
        if grant.ask.emergency:
            return "that is the emergency ARP, and an emergency call never shares"
        source = "no priority was asked" if grant.ask.priority is None else f"from priority {grant.ask.priority}"
        if shared is None:
            return f"that is its own ARP ({source}), and it does not share"
        if shared == original:
            return f"that is its own ARP ({source}), and no rule that shares with it has a better one"
        if shared.level == original.level:
            return f"its own flags are {original.flags}, but it shares with rules that have stronger ones"
        leader = self._name_leader(self._groups[qci])
        return f"its own level is {original.level} ({source}), but it shares with {leader}"

    def _name_leader(self, group: SharingGroup) -> str:
        name = group.leader()
        call_id = self.flows[name].owner.call_id
        return f"rule {name} of call {call_id}" if call_id else f"rule {name}"

    def _set_default_bearer(self) -> None:
        qci, own = self.pcef.own_default
        arp, leading = own, None
        if self._default_follows:
            for group in self._groups.values():
                if group.provisioned and group.provisioned.level < arp.level:
                    arp, leading = own._replace(level=group.provisioned.level), group
        if self._mps:  # TS 23.203 6.1.11.2
            mps = self._mps.shared_arp()
            raised = Arp(min(arp.level, mps.level), arp.capable or mps.capable, arp.vulnerable)
            if raised != arp:
                arp, leading = raised, self._mps
        before = self.pcef.gateway.default_bearer
        for gateway in self.gateways:
            gateway.default_bearer = Qos(qci, arp)
        if before == (qci, arp):
            return
        leader = self.flows[leading.leader()].owner if leading else None
        what = "MPS priority" if leading is self._mps else "shared level"
        reason = f"it follows the {what} of {self._name_leader(leading)}" if leading else "that is its own level"
        level_only = before == (qci, arp._replace(level=before.arp.level))
        now = arp.level if level_only else f"{arp} on {self.terms.qci} {qci}"
        self._report(
            "default-bearer-changed",
            f"The default {self.terms.bearer} of UE {self.ue} goes from level {before.arp.level} to {now}: {reason}",
            call_id=leader.call_id if leader else "",
            session=leader.id if leader else self.id,
            ue=self.ue,
            qci=qci,
            original_arp=own.as_json(),
            shared_arp=arp.as_json() if leading else None,
        )


def _change(before: Rule | None, rule: Rule, terms: Terms) -> str:
    qci, arp = rule.qos
    if before is None or before.qos.qci != qci:
        return f"gets {terms.qci} {qci}, {arp}"
    if before.qos.arp != arp:
        return f"goes from level {before.qos.arp.level} to {arp} on {terms.qci} {qci}"
    return f"{'keeps' if before == rule else 'has new filters, gate or rates, and keeps'} {terms.qci} {qci}, {arp}"
