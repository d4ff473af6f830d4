"""A call to urn:service:sos on the emergency APN, which is good for nothing else (TS 29.212 4.5.15)."""

from __future__ import annotations

from ims_stack.diameter import results
from ims_stack.pcc import Direction
from prioshare.demo.stage import DemoError, Stage
from prioshare.ladder.reading import printable

_SOS = "urn:service:sos"
_NOT_AN_EMERGENCY = "UNAUTHORIZED_NON_EMERGENCY_SESSION"


async def play(stage: Stage) -> None:
    lab, terms = stage.lab, stage.lab.terms
    alice = lab.add_ue("alice")
    address = alice.address.host

    def restricted() -> list[str]:
        apn = lab.gateway.apn(address)
        filters = [each for rule in lab.gateway.rules(address) for each in rule.filters]
        if not filters:
            raise DemoError(
                f"the session on the {terms.apn} {apn} has no rules that restrict it. See [policy.emergency]"
            )
        admitted = dict.fromkeys(text for text, way in filters if way is not Direction.UPLINK)
        return [
            f"Alice is on the {terms.apn} {apn}, whose rules admit only:",
            *(f"  {printable(text)}" for text in admitted),
        ]

    def at_emergency_level() -> list[str]:
        level = lab.settings.policy.emergency.level
        own = [each for each in lab.gateway.bearers(address).dedicated if call.call_id in each.call_ids]
        if not own or any(bearer.priority_level != level for bearer in own):
            raise DemoError(f"the call with {_SOS} has no dedicated {terms.bearer} at the emergency level, {level}")
        flags = f"{'may' if own[0].capable else 'may not'} pre-empt and {'can' if own[0].vulnerable else 'cannot'}"
        notes = [f"{terms.title()} {own[0].id} has the emergency level, {level}. It {flags} be pre-empted."]
        return (
            notes if stage.sharing else [*notes, "An emergency session never shares, so the AS's no changes nothing."]
        )

    def refused() -> list[str]:
        code = results.NON_EMERGENCY_SESSION
        refusal = stage.refusal("group-fire")
        stage.expect_message(_NOT_AN_EMERGENCY if lab.is_5g else f"AAA {code}")
        if call.sip.ended:
            raise DemoError(f"the call with {_SOS} has ended early: {call.sip.ended}")
        answer = f"403, {_NOT_AN_EMERGENCY}" if lab.is_5g else f"{code}, {results.meaning(code)}"
        return [f"The {terms.policy} answers {answer}.", f"Alice gets {refusal}"]

    await alice.register(emergency=True)
    await stage.step("register", "Alice registers for emergency service", alice, restricted)

    call = await alice.call(_SOS)
    stage.follow(call, _SOS)
    await stage.step("emergency-call", f"Alice calls {_SOS}", alice, at_emergency_level)

    await stage.attempt("group-fire", alice.call(stage.group("group-fire"), "mcpttp.4"))
    await stage.step("refused", f"An ordinary call is refused on the emergency {terms.apn}", alice, refused)

    await call.hang_up()
    await stage.step("emergency-ends", "The emergency call ends", alice)
    await stage.leave(alice)
