"""What follows when a gateway cannot carry a rule: pre-emption and another try, or word to the AF."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

from ims_stack.events import Reporter
from ims_stack.pcc import RuleFailure
from policy_core.af import AfSession, Notice
from policy_core.preemption import Candidate, Choice, choose_victim
from policy_core.provisioning import Failure, Provisioner
from policy_core.sessions import AccessSession

Abort = Callable[[AfSession, Notice, str], None]


class Trouble(NamedTuple):
    """One answer or report of one gateway.

    Each further try follows the removal of a rule, or has fewer calls or rules in it, so the tries come to an end.
    """

    access: AccessSession
    gateway: Provisioner
    cause: str
    pushed: bool
    """Whether it answers a push, and is not a later report."""
    local_rule: bool
    report: Reporter
    abort: Abort

    def settle(self, failures: list[Failure]) -> None:
        """Nothing is pushed yet."""
        no_room: dict[AfSession, list[Failure]] = {}
        faults: dict[AfSession, list[Failure]] = {}
        for failure in filter(self._matters, failures):
            lacks_room = failure.report and failure.report.failure == RuleFailure.RESOURCE_ALLOCATION
            (no_room if lacks_room else faults).setdefault(self.access.flows[failure.name].owner, []).append(failure)
        for session, own in faults.items():
            self._give_up(session, own, Notice.FAILED if self.pushed else Notice.RELEASED, "")
        calls = sorted(no_room.items(), key=lambda call: min(map(self._level, call[1])))
        if self.pushed and len(calls) > 1:
            # We put these calls in one push, and one of them may fit by itself.
            self.gateway.take_turns([failure.name for failure in own] for _, own in calls)
            text = (
                f"{len(calls)} calls of UE {self.access.ue} were refused together; each is tried alone, the best first"
            )
            self.report("reservation-retried", text, session=self.access.id, ue=self.access.ue)
            return
        for session, own in calls:
            if own := list(filter(self._matters, own)):  # A call before it may have evicted them.
                self._find_room(session, own)

    def _matters(self, failure: Failure) -> bool:
        """Not if the AF has asked for something else since, or if the rule only failed to follow the shared ARP."""
        flow = self.access.flows.get(failure.name)
        return flow is not None and failure.sent == flow.grant and failure.kept != flow.grant

    def _level(self, failure: Failure) -> int:
        return self.access.flows[failure.name].grant.rule.qos.arp.level

    def _find_room(self, session: AfSession, failures: list[Failure]) -> None:
        if not (session.controls_preemption or self.local_rule):
            self._give_up(session, failures, Notice.FAILED, "its AF has no pre-emption control")
            return
        control = self.access.control if session.controls_preemption else None
        making_room = bool(self.gateway.leaving)
        hopeless: dict[str, list[Failure]] = {}
        hopeful: list[str] = []
        choices: dict[int, Choice | None] = {}
        for failure in failures:
            arp = session.flows[failure.name].grant.rule.qos.arp
            if arp.capable and not making_room and arp.level not in choices:
                choices[arp.level] = choose_victim(arp.level, self._candidates(session), control)
            if not arp.capable:
                hopeless.setdefault("it is not capable of pre-emption", []).append(failure)
            elif making_room or choices[arp.level] or self._awaits_candidate(session, arp.level):
                hopeful.append(failure.name)
            else:
                whom = "lower or equal" if control else "lower"
                hopeless.setdefault(f"no other call has a vulnerable rule of {whom} priority", []).append(failure)
        for why, own in hopeless.items():
            self._give_up(session, own, Notice.FAILED, why)
        if not hopeful:
            return
        # Nobody is evicted while the rules may fit as things stand.
        if not hopeless and choices and (choice := choices[min(choices)]):
            self._evict(choice, session)
        else:
            why = "it now asks for less" if hopeless else "other rules are being removed or installed"
            text = f"The rules of {session.name} are tried again, with no pre-emption: {why}"
            self.report("reservation-retried", text, call_id=session.call_id, session=session.id, ue=self.access.ue)
        self.gateway.try_again(hopeful)

    def _candidates(self, claimant: AfSession) -> Iterator[Candidate]:
        for name, flow in self.access.flows.items():
            grant = None if flow.owner is claimant else self.access.in_force(name)
            if grant and grant.shares and grant.rule.qos.arp.vulnerable:
                bandwidth = sum(grant.rule.maximum or ())
                yield Candidate(name, grant.rule.qos.arp.level, flow.age, bandwidth)

    def _awaits_candidate(self, claimant: AfSession, level: int) -> bool:
        """A late report can cross a push that gives the room to a worse rule, which can be evicted once it is in."""
        others = (each for each in self.gateway.on_its_way() if each.shares and each.rule.name not in claimant.flows)
        return any(each.rule.qos.arp.vulnerable and each.rule.qos.arp.level > level for each in others)

    def _evict(self, choice: Choice, claimant: AfSession) -> None:
        name = choice.victim.name
        victim, grant = self.access.flows[name].owner, self.access.flows[name].grant
        self.report(
            "preempted",
            f"Rule {name} ({grant.kind}) of {victim.name} is pre-empted for {claimant.name}: {choice.reason}",
            level="warning",
            call_id=victim.call_id,
            session=victim.id,
            ue=self.access.ue,
            rule=name,
            step=choice.step,
            by_call_id=claimant.call_id,
            by_session=claimant.id,
        )
        self.access.change_rules({}, (name,), f"it is pre-empted for {claimant.name}")
        if victim.flows:
            victim.tell(Notice.PREEMPTED, (grant,))
        else:
            self.abort(victim, Notice.PREEMPTED, f"its last rule is pre-empted for {claimant.name}")

    def _give_up(self, session: AfSession, failures: list[Failure], notice: Notice, no_victim: str) -> None:
        """Rules that the gateway does not carry must not lend their ARP to others."""
        kept = {failure.name: failure.kept for failure in failures if failure.kept}
        lost = {failure.name: session.flows[failure.name].grant for failure in failures if not failure.kept}
        gateway = self.access.terms.gateway
        why = f"the {gateway} {'refused' if self.pushed else 'reports the loss of'} it ({self.cause})"
        why += f", and {no_victim}" if no_victim else ""
        text = f"The {'media' if lost else 'change'} of {session.name} has no resources: {why}"
        self.report(
            "reservation-failed",
            text + ("; the earlier rules stay in force" if kept else ""),
            level="warning",
            call_id=session.call_id,
            session=session.id,
            ue=self.access.ue,
            lost=list(lost),
            kept=list(kept),
        )
        self.access.change_rules(kept, lost, why)
        if session.flows or (no_victim and session.link.wants(notice)):
            session.tell(Notice.CHANGE_FAILED, kept.values())
            session.tell(notice, lost.values())
        else:
            self.abort(session, notice, f"the {gateway} carries none of its media")
