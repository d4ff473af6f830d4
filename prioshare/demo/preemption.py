"""A full cell, in which an emergency group call takes the room of the least important call (TS 23.203 6.1.19)."""

from __future__ import annotations

from ims_stack.pcc import RuleFailure
from prioshare.demo.stage import DemoError, Stage
from prioshare.lab.endpoint import LabCall
from prioshare.ladder.diameter import failure_note
from prioshare.ladder.reading import printable

# The least important is neither the oldest nor the newest, so only its priority can single it out.
_CALLS = {"group-fire": "mcpttp.6", "group-depot": "mcpttp.2", "group-police": "mcpttp.8"}
_VICTIM = "group-depot"


async def play(stage: Stage) -> None:
    lab, terms = stage.lab, stage.lab.terms
    alice = lab.add_ue("alice")
    calls: dict[str, LabCall] = {}

    def expect_ended(*names: str) -> None:
        ended = tuple(name for name, call in calls.items() if call.sip.ended)
        if ended != names:
            raise DemoError(
                f"{' and '.join(ended) or 'no call'} ended, where {' and '.join(names) or 'none'} should have"
            )

    def full() -> list[str]:
        expect_ended()
        return [f"The cell has {lab.gateway.budget} bit/s to guarantee, and {max(lab.gateway.gbr_in_use)} are in use."]

    def refused(name: str, why: str) -> list[str]:
        expect_ended()
        stage.expect_message("RES_ALLO_FAIL" if lab.is_5g else failure_note(RuleFailure.RESOURCE_ALLOCATION))
        code = "failureCode RES_ALLO_FAIL" if lab.is_5g else "Rule-Failure-Code 10"
        return [
            f"The {terms.gateway} has no room for {name} ({code}), {why}.",
            f"Alice gets {stage.refusal(name)}",
        ]

    def evicted() -> list[str]:
        if not stage.goes_on("group-rescue"):
            raise DemoError(
                f"the emergency call evicted too little or nothing: Alice got {stage.refusal('group-rescue')}"
            )
        expect_ended(_VICTIM)
        bye = calls[_VICTIM].bye
        reason = bye.get("reason") if bye else None
        if reason is None:
            raise DemoError(f"the call with {_VICTIM} ended with no BYE that has a Reason")
        return [
            f"The call with {_VICTIM}, at {_CALLS[_VICTIM]}, has the lowest priority of its own, and is evicted.",
            f"Alice gets a BYE with Reason: {printable(reason)}",
        ]

    await alice.register()
    await stage.step("register", "Alice registers", alice)

    for name, priority in _CALLS.items():
        calls[name] = await alice.call(stage.group(name), priority, preconditions=False)
        stage.follow(calls[name], name)
        await stage.settle(alice)
    lab.gateway.set_budget(max(lab.gateway.gbr_in_use))
    priorities = ", ".join(_CALLS.values())
    await stage.step("full-cell", f"Three group calls, at {priorities}, fill the cell", alice, full)

    await stage.attempt("group-medics", alice.call(stage.group("group-medics"), "mcpttp.10"))
    title = "An ordinary call, at mcpttp.10, finds no room"
    await stage.step("refused", title, alice, lambda: refused("group-medics", "and an ordinary call may not pre-empt"))

    await stage.attempt("group-rescue", alice.call(stage.group("group-rescue"), emergency=True))
    if stage.sharing:
        await stage.step("emergency", "An emergency group call makes room", alice, evicted)
    else:
        why = f"and the {terms.policy} pre-empts only among calls that share"
        await stage.step("emergency", "An emergency group call finds none", alice, lambda: refused("group-rescue", why))

    await stage.leave(alice)
