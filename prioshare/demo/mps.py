"""Multimedia Priority Service at a full media server."""

from __future__ import annotations

from twisted.internet.defer import Deferred
from twisted.python.failure import Failure

from as_app.settings import Rule
from ims_stack.sip.agent_wait import CallError
from mrf.mrfp.settings import PortRange
from mrf.mrfp.sockets import NoPorts, Pair, PortPool
from prioshare.demo.rtp import Handset
from prioshare.demo.stage import DemoError, Heard, Load, MediaState, Stage
from prioshare.lab.endpoint import LabCall
from prioshare.lab.ue import Ue
from prioshare.ladder.arrows import Arrow
from prioshare.ladder.reading import printable
from prioshare.settings import Settings

_SIZE = {"capacity": 3, "reserve": 1}
_PRIORITIES = {"chief": "wps.2", "medic": "wps.1", "mayor": "wps.0"}
_HANDSET_PORTS = PortRange(30000, 32767)
_PACKETS = 5
_PATIENCE = 3.0


def prepare(settings: Settings) -> Settings:
    """Small MRFPs, and an AS that allows three users their wps values."""
    size = {key: value for key, value in _SIZE.items() if key not in settings.mrfp.model_fields_set}
    rules = [
        Rule.model_validate({"users": f"sip:{user}@{settings.lab.domain}", "max_priority": priority})
        for user, priority in _PRIORITIES.items()
    ]
    policy = settings.as_.policy.model_copy(update={"rules": (*settings.as_.policy.rules, *rules)})
    server = settings.as_.model_copy(update={"policy": policy})
    return settings.model_copy(update={"mrfp": settings.mrfp.model_copy(update=size), "as_": server})


class _Caller:
    def __init__(self, name: str, ue: Ue, handset: Handset, conference: str) -> None:
        self.name, self.ue, self.handset = name, ue, handset
        self.priority = _PRIORITIES.get(name)
        self.conference = conference
        self.call: LabCall | None = None
        self.failure: BaseException | None = None

    def dial(self) -> None:
        def done(outcome: LabCall | Failure) -> None:
            if isinstance(outcome, Failure):
                self.failure = outcome.value
            else:
                self.call = outcome

        calling = self.ue.call(self.conference, self.priority, preconditions=False, rtp_port=self.handset.port)
        Deferred.fromCoroutine(calling).addBoth(done)

    @property
    def queued(self) -> bool:
        return self.call is None and any(call.queued for call in self.ue.calls)

    def served(self) -> LabCall:
        if self.call is None:
            raise DemoError(f"{self.name} was to be served, but {self.failure or 'is still waiting'}")
        return self.call


class _Story:
    def __init__(self, stage: Stage) -> None:
        self.pool = PortPool(stage.lab.runtime.reactor, _HANDSET_PORTS)
        self.pairs: list[Pair] = []
        self._stage, self._lab = stage, stage.lab
        self._callers: list[_Caller] = []

    async def play(self) -> None:
        stage, size = self._stage, self._lab.settings.mrfp
        await stage.rest()
        stage.forget()
        alice, bob = await self._dial("alice", "depot"), await self._dial("bob", "depot")
        carol, dave = await self._dial("carol", "yard"), await self._dial("dave", "yard")
        for each in (alice, bob, carol, dave):
            each.served()
        await self._expect_load(2, 2)
        stage.keep_only("mrfc")
        note = f"Each MRFP has {size.capacity} terminations, and keeps the last {size.reserved} for priority calls."
        await self._show("fill", "Four ordinary calls fill both MRFPs up to their reserve", dave, note)

        erin = await self._dial("erin", "office")
        refusal = erin.failure.response if isinstance(erin.failure, CallError) else None
        if refusal is None:
            raise DemoError(f"erin's ordinary call was to be refused, but {erin.failure or 'it was not'}")
        await self._expect_load(2, 2)
        self._expect_flow(("mrfp1", "Error 510"), ("mrfp2", "Error 510"), ("mrfc", "503 INVITE"))
        sent, got = stage.sent_by("mrfc", 503).get("retry-after"), refusal.get("retry-after")
        if sent is None or sent != got:
            raise DemoError(f"the MRFC's Retry-After ({sent}) did not reach erin, who got {got}")
        notes = (
            f"Both MRFPs answer 510, and the MRFC sends 503 with Retry-After: {printable(sent)}.",
            f"A proxy does not pass on a 503 (RFC 3261 16.7): erin gets {refusal.status}, with the same Retry-After.",
        )
        await self._show("refused", "An ordinary call is refused", erin, *notes)

        chief = await self._dial("chief", "depot")
        chief.served()
        await self._expect_load(3, 2)
        heard = await self._talk(alice, bob, chief)
        note = "The AS allows the chief wps.2, and MRFP 1 gives the call its reserve."
        await self._show("reserve", "A priority call is served from the reserve", chief, note, heard=heard)

        medic = await self._dial("medic", "rescue")
        medic.served()
        await self._expect_load(3, 3)
        self._expect_flow(("mrfp1", "Error 510"), ("mrfp2", "Reply"), ("mrfc", "200 INVITE"))
        note = "MRFP 1 has nothing left and answers 510, so the medic's new conference opens on MRFP 2."
        await self._show("moved", "Another moves to the second MRFP", medic, note)

        mayor = await self._dial("mayor", "depot")
        if not mayor.queued:
            raise DemoError(f"mayor's call was to be queued, but {mayor.failure or 'it was not'}")
        await self._expect_load(3, 3)
        self._expect_flow(("mrfp1", "Error 510"), ("mrfc", "182"), ("pcscf", "182"))
        note = "The mayor's conference is on MRFP 1, which is full. The call gets 182 Queued, and waits."
        await self._show("queued", "A third is queued", mayor, note)

        await bob.served().hang_up()
        await self._lab.until(lambda: mayor.call or mayor.failure, _PATIENCE)
        mayor.served()
        await self._expect_load(3, 3)
        self._expect_flow(("mrfc", "Subtract"), ("mrfc", "Add"), ("mrfc", "200 INVITE"))
        heard = await self._talk(alice, chief, mayor)
        note = "The termination that bob gives up goes to the mayor."
        await self._show("served", "Bob hangs up, and the queued call is served", mayor, note, heard=heard)

        for each in self._callers:
            if each.call:
                await each.call.hang_up()
        await self._expect_load(0, 0)
        for each in self._callers:
            await each.ue.register(0)

    async def _dial(self, name: str, conference: str) -> _Caller:
        ue = self._lab.add_ue(name)
        await ue.register()
        self._stage.forget_registrations()
        try:
            self.pairs.append(self.pool.take(ue.address.host))
        except NoPorts as error:
            raise DemoError(f"{name} has no port for RTP: {error}") from None
        uri = self._stage.group(f"{self._lab.settings.mrfc.conference_prefix}-{conference}")
        caller = _Caller(name, ue, Handset(self.pairs[-1][0]), uri)
        self._callers.append(caller)
        caller.dial()
        await self._lab.until(lambda: caller.call or caller.failure or caller.queued, ue.agent.patience)
        return caller

    async def _talk(self, *callers: _Caller) -> list[Heard]:
        """Each sends a few packets, which the MRFP passes to the others."""
        for each in callers:
            each.handset.heard.clear()
            each.handset.talk(each.served().media_peer, _PACKETS)
        due = _PACKETS * (len(callers) - 1)
        await self._lab.until(lambda: all(each.handset.heard.total() >= due for each in callers), _PATIENCE)
        settings, found = self._lab.settings.mrfc, []
        for each in callers:
            heard, wanted = each.handset.heard, settings.priority_dscp if each.priority else settings.ordinary_dscp
            if heard != {wanted: due}:
                got = ", ".join(f"{count} with DSCP {dscp}" for dscp, count in heard.items()) or "none"
                raise DemoError(f"{each.name} was to get {due} RTP packets with DSCP {wanted}, and got {got}")
            found += [Heard(each.name, each.priority, count, dscp) for dscp, count in heard.items()]
        return found

    def _loads(self) -> list[Load]:
        size, loads = self._lab.settings.mrfp, []
        for name, mrfp in self._lab.mrfps.items():
            tables = mrfp.tables()
            used = tables["terminations"]
            of_reserve = max(0, used - size.capacity + size.reserved)
            loads.append(Load(name, tables["contexts"], used, size.capacity, of_reserve, size.reserved))
        return loads

    async def _expect_load(self, *wanted: int) -> None:
        def found() -> tuple[int, ...]:
            return tuple(load.terminations for load in self._loads())

        if not await self._lab.until(lambda: found() == wanted, _PATIENCE):
            raise DemoError(f"the MRFPs hold {found()} terminations, where the story needs {wanted}")
        await self._stage.rest()

    def _expect_flow(self, *wanted: tuple[str, str]) -> None:
        """Each is a sender and a label, in the order in which they must have been sent."""
        arrows: list[Arrow] = self._stage.arrows()
        flow = ((arrow.source, arrow.reading.label) for arrow in arrows)
        for sender, label in wanted:
            if (sender, label) not in flow:
                raise DemoError(f"the story needs {label} from {sender}, and there was none")

    async def _show(
        self, name: str, title: str, caller: _Caller, *notes: str, heard: list[Heard] | None = None
    ) -> None:
        media = MediaState(self._loads(), self._lab.mrfc.tables()["queued_calls"], heard or [])
        await self._stage.step(name, title, caller.ue, lambda: list(notes), media)


async def play(stage: Stage) -> None:
    story = _Story(stage)
    try:
        await story.play()
    finally:
        for pair in story.pairs:
            story.pool.give_back(pair)
        await story.pool.closed()
