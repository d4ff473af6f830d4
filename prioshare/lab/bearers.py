"""Bearer binding, as a PCEF does it: rules with the same QCI and ARP ride one bearer (TS 23.203 6.1.1.4)."""

from __future__ import annotations

import itertools
from collections import Counter
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from ims_stack.pcc import Decision, Qos, Rule, call_id_of
from ims_stack.service import FlowStatus
from ims_stack.terms import Terms

DEFAULT_BEARER_ID = 5
_PASSES = {FlowStatus.ENABLED: "both ways", FlowStatus.UPLINK: "uplink only", FlowStatus.DOWNLINK: "downlink only"}


class BoundRule(NamedTuple):
    name: str
    call_id: str
    """Empty where the AF gave none."""


class Bearer(NamedTuple):
    id: int
    qci: int
    priority_level: int
    capable: bool
    vulnerable: bool
    rules: tuple[BoundRule, ...]

    @property
    def call_ids(self) -> tuple[str, ...]:
        """The calls that ride this bearer, oldest first."""
        return tuple(dict.fromkeys(rule.call_id for rule in self.rules if rule.call_id))


class Bearers(NamedTuple):
    """One UE's bearers at one moment."""

    default: Bearer
    dedicated: tuple[Bearer, ...]


class Change(NamedTuple):
    """What one decision did to one bearer."""

    what: Literal["created", "modified", "released", "gated"]
    bearer_id: int
    qos: Qos
    before: Qos
    rule_count: int
    joined: list[Rule]
    left: list[Rule]
    gated: Rule | None = None
    """The rule whose gate has moved. That is the gateway's own affair, and does not modify the bearer."""

    @property
    def is_default(self) -> bool:
        return self.bearer_id == DEFAULT_BEARER_ID

    def told(self, terms: Terms) -> str:
        qci, arp = self.qos
        if self.gated:
            return f"now passes {_PASSES.get(self.gated.status, 'nothing')} for rule {self.gated.name}"
        if self.what == "released":
            return "is released: " + (f"its UE has no {terms.session}" if self.is_default else "no rule is left on it")
        if self.what == "created":
            rules = f", for {_rules(self.rule_count)}" if self.rule_count else ""
            return f"is created with {terms.qci} {qci}, {arp}{rules}"
        move = f"it goes from level {self.before.arp.level} to {arp} on {terms.qci} {qci}"
        parts = [move] if self.qos != self.before else []
        if self.joined:
            parts.append(f"it gains {_rules(len(self.joined))}")
        if self.left:
            parts.append(f"it loses {_rules(len(self.left))}")
        return f"is modified: {'; '.join(parts)}"


def _rules(count: int) -> str:
    return "1 rule" if count == 1 else f"{count} rules"


@dataclass(eq=False, slots=True)
class _Bearer:
    id: int
    qos: Qos
    rules: dict[str, Rule] = field(default_factory=dict)

    def snapshot(self) -> Bearer:
        rules = tuple(BoundRule(name, call_id_of(rule.charging_id)) for name, rule in self.rules.items())
        return Bearer(self.id, self.qos.qci, *self.qos.arp, rules)


class BearerTable:
    """One UE's bearers. Ids are never used again, so an equal id means the same bearer."""

    def __init__(self, default: Qos) -> None:
        self._default = _Bearer(DEFAULT_BEARER_ID, default)
        self._dedicated: dict[Qos, _Bearer] = {}
        self._homes: dict[str, _Bearer] = {}
        self._ids = itertools.count(DEFAULT_BEARER_ID + 1)

    @property
    def rule_count(self) -> int:
        return len(self._homes)

    @property
    def dedicated_count(self) -> int:
        return len(self._dedicated)

    def rule(self, name: str) -> Rule | None:
        home = self._homes.get(name)
        return home.rules[name] if home else None

    @property
    def default_qos(self) -> Qos:
        return self._default.qos

    def rules(self) -> list[Rule]:
        return [home.rules[name] for name, home in self._homes.items()]

    def default_rules(self) -> list[Rule]:
        return list(self._default.rules.values())

    def dedicated_qos(self, name: str) -> Qos | None:
        """That of a rule's bearer, if it is a dedicated one."""
        home = self._homes.get(name)
        return home.qos if home and home is not self._default else None

    def occupancy(self) -> Counter[Qos]:
        """How many rules each dedicated bearer has."""
        return Counter({qos: len(bearer.rules) for qos, bearer in self._dedicated.items()})

    def snapshot(self) -> Bearers:
        return Bearers(self._default.snapshot(), tuple(sorted(each.snapshot() for each in self._dedicated.values())))

    def clear(self) -> list[Change]:
        """Release every bearer, the default one last."""
        changes = [change for change in self.apply(Decision(remove=tuple(self._homes))) if not change.is_default]
        return [*changes, Change("released", DEFAULT_BEARER_ID, self._default.qos, self._default.qos, 0, [], [])]

    def apply(self, decision: Decision) -> list[Change]:
        """Carry out a decision as one step, in time that depends only on the rules that it names."""
        changes: dict[_Bearer, Change] = {}

        def change_of(bearer: _Bearer) -> Change:
            if bearer not in changes:
                changes[bearer] = Change("modified", bearer.id, bearer.qos, bearer.qos, 0, [], [])
            return changes[bearer]

        for name in decision.remove:
            if home := self._homes.pop(name, None):
                change_of(home).left.append(home.rules.pop(name))
        install = {rule.name: rule for rule in decision.install}
        if decision.default_bearer and decision.default_bearer != self._default.qos:
            change_of(self._default)
            self._default.qos = decision.default_bearer
            install = self._default.rules | install
        for bearer, qos in self._followers(install):
            change_of(bearer)
            bearer.qos = qos
        gates: list[Change] = []
        for name, rule in install.items():
            home, old = self._homes.get(name), self.rule(name)
            if home is None or home.qos != rule.qos:
                if home:
                    change_of(home).left.append(home.rules.pop(name))
                home = self._dedicated.get(rule.qos) or (self._default if rule.qos == self._default.qos else None)
                if home is None:
                    home = self._dedicated[rule.qos] = _Bearer(next(self._ids), rule.qos)
                    changes[home] = change_of(home)._replace(what="created")
                self._homes[name] = home
                change_of(home).joined.append(rule)
            home.rules[name] = rule
            if rule.status != (old.status if old else FlowStatus.ENABLED):
                gates.append(Change("gated", home.id, home.qos, home.qos, len(home.rules), [], [], rule))
        return [*(self._conclude(bearer, change) for bearer, change in changes.items()), *gates]

    def _followers(self, install: dict[str, Rule]) -> list[tuple[_Bearer, Qos]]:
        """File each bearer whose rules all change ARP under its new one, unless another bearer is staying there."""
        moves: dict[_Bearer, Counter[Qos]] = {}
        for name, rule in install.items():
            home = self._homes.get(name)
            if home and home is not self._default and home.qos != rule.qos:
                moves.setdefault(home, Counter())[rule.qos] += 1
        vacated = {bearer: targets for bearer, targets in moves.items() if targets.total() == len(bearer.rules)}
        followers: dict[Qos, _Bearer] = {}
        for bearer in sorted(vacated, key=lambda each: each.id):
            for qos, _ in vacated[bearer].most_common():
                holder = self._dedicated.get(qos)
                taken = (
                    qos in followers or qos == self._default.qos or (holder and holder.rules and holder not in vacated)
                )
                if qos.qci == bearer.qos.qci and not taken:
                    followers[qos] = bearer
                    break
        for bearer in followers.values():
            del self._dedicated[bearer.qos]
        self._dedicated.update(followers)
        return [(bearer, qos) for qos, bearer in followers.items()]

    def _conclude(self, bearer: _Bearer, change: Change) -> Change:
        if bearer.rules or bearer is self._default:
            return change._replace(qos=bearer.qos, rule_count=len(bearer.rules))
        if self._dedicated.get(bearer.qos) is bearer:
            del self._dedicated[bearer.qos]
        return change._replace(what="released")
