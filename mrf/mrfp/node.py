"""The MRFP as a node: its registration with the MRFC, and what it tells the MRFC unasked."""

from __future__ import annotations

from collections.abc import Callable

from twisted.internet.defer import Deferred

from ims_stack.address import Address
from ims_stack.h248 import mp
from ims_stack.h248.endpoint import Endpoint, Incoming, NoReply, Outcome
from ims_stack.h248.errors import Code, Error
from ims_stack.h248.message import NULL, ROOT, Action, Command, ContextId, Event, Events, Method, Services, Verb
from ims_stack.runtime import Runtime, StartupError
from ims_stack.timers import Timer
from ims_stack.trust import Source, SourceList
from mrf.mrfp.commands import Commands
from mrf.mrfp.contexts import Contexts, Termination
from mrf.mrfp.descriptors import INACTIVITY, MAX_INACTIVITY
from mrf.mrfp.settings import MrfpSettings
from mrf.mrfp.sockets import NoPorts

REGISTER_AGAIN = 2.0
LEAVE_WITHIN = 1.0
_FORGOT_US = (Code.UNAUTHORIZED, Code.UNAUTHORIZED_ENTITY, Code.NOT_REGISTERED)
_FORGOT_IT = (Code.UNKNOWN_CONTEXT, Code.UNKNOWN_TERMINATION, Code.NOT_IN_CONTEXT)


class Mrfp:
    """A Multimedia Resource Function Processor, under one MRFC."""

    def __init__(self, settings: MrfpSettings, runtime: Runtime, name: str = "mrfp") -> None:
        self._settings = settings
        self._timers = runtime.timers
        self._report = runtime.reporter(name)
        source = Source.of_peer(*settings.mrfc)
        self._mrfc = SourceList([source])
        self._endpoint = Endpoint(
            runtime,
            self._report,
            settings.listen,
            self._serve,
            transport=settings.transport,
            peers=[source],
            dscp=settings.control_dscp,
        )
        self._contexts = Contexts(settings, runtime, self._report, self._notify)
        self._commands = Commands(settings, self._contexts, self._report, runtime.timers.now)
        self._registered = False
        self._epoch = 0
        """Rises when a registration ends, so that what was asked under it is no longer acted on."""
        self._trouble = ""
        self._next: Timer | None = None
        """The next attempt to register, or the next check on the MRFC."""
        self._orphans: Timer | None = None
        self._congested = False
        self._told_reduction = 0
        self._telling = False

    @property
    def address(self) -> Address:
        """Where H.248 is taken, once started."""
        return self._endpoint.address

    def peers(self) -> list[tuple[str, str, bool]]:
        """The MRFC's name and address, and whether this MRFP is registered there."""
        return [("MRFC", str(self._settings.mrfc), self._registered)]

    def health(self) -> list[str]:
        """What keeps this node from its work."""
        return [] if self._registered else [f"the MRFP is not registered with the MRFC at {self._settings.mrfc}"]

    def tables(self) -> dict[str, int]:
        held = self._contexts
        ours = {"contexts": len(held.by_id), "terminations": len(held.terminations), "port_pairs": len(held.pool)}
        return ours | self._endpoint.tables()

    def start(self) -> None:
        pool = self._contexts.pool
        try:
            for host in self._settings.media_hosts:
                pool.give_back(pool.take(host))
        except NoPorts as error:
            raise StartupError(f"{error}. Check mrfp.media_address and mrfp.ports") from None
        self._endpoint.start()
        self._register()

    def stop(self) -> Deferred[None]:
        return Deferred.fromCoroutine(self._stop())

    async def _stop(self) -> None:
        registered = self._registered
        self._end_registration()
        self._free_all("the MRFP is stopping")
        if registered:
            left: Deferred[None] = Deferred()

            def leave(_: object = None) -> None:
                if not left.called:
                    left.callback(None)

            timer = self._timers.after(LEAVE_WITHIN, leave)
            self._service_change(Services(Method.FORCED, mp.OUT_OF_SERVICE), leave)
            await left
            timer.cancel()
        await self._endpoint.stop()
        await self._contexts.pool.closed()

    def _serve(self, request: Incoming) -> None:
        if not self._mrfc.includes(*request.peer):
            text = f"Refused a request from {request.peer}: the MRFC is at {self._settings.mrfc}"
            self._report("stranger-refused", text, level="warning")
            request.refuse(Error(Code.UNAUTHORIZED_ENTITY, "only this MRFP's own MRFC may command it"))
        elif not self._registered:
            request.refuse(Error(Code.NOT_REGISTERED, "this MRFP's ServiceChange has had no reply yet"))
        else:
            events = self._commands.root_events
            request.reply(self._commands.execute(request.actions))
            if self._commands.mrfc_left:
                self._free_all("the MRFC restarted or left")
                self._lose("it restarted or left")
                return
            if self._commands.root_events is not events:
                self._told_reduction = 0
            self._heard()
            self._tell_congestion()

    def _service_change(self, services: Services, on_outcome: Callable[[Outcome], None]) -> None:
        self._send(NULL, Command(Verb.SERVICE_CHANGE, ROOT, services=services), on_outcome)

    def _send(self, context: ContextId, command: Command, on_outcome: Callable[[Outcome], None]) -> None:
        epoch = self._epoch

        def if_current(outcome: Outcome) -> None:
            if epoch == self._epoch:
                on_outcome(outcome)

        self._endpoint.send(self._settings.mrfc, [Action(context, (command,))], if_current)

    def _register(self) -> None:
        reason = mp.SERVICE_RESTORED if self._epoch else mp.COLD_BOOT
        self._service_change(Services(Method.RESTART, reason, mp.PROFILE, mp.VERSION), self._on_registration)

    def _on_registration(self, outcome: Outcome) -> None:
        mrfc = self._settings.mrfc
        if isinstance(outcome, NoReply):
            trouble = outcome.reason
        elif any(command.services and command.services.mgc_id for command in outcome.commands):
            trouble = "it names another MRFC to try, and only mrfp.mrfc is obeyed"
        else:
            trouble = str(outcome.first_error or "")
        if trouble:
            if trouble != self._trouble:
                text = f"Cannot register with the MRFC at {mrfc}, and will keep trying: {trouble}"
                self._report("mrfc-unreachable", text, level="warning")
            self._then(REGISTER_AGAIN, self._register)
        else:
            self._free_all("a Restart tells the MRFC that no context is left")
            self._registered = True
            self._report("mrfc-up", f"Registered with the MRFC at {mrfc}")
            self._heard()
        self._trouble = trouble

    def _then(self, seconds: float, action: Callable[[], None]) -> None:
        if self._next:
            self._next.cancel()
        self._next = self._timers.after(seconds, action)

    def _heard(self) -> None:
        asked = self._commands.root_events.named(INACTIVITY)
        seconds = int(asked.parameters.get(MAX_INACTIVITY, 0)) / 100 if asked else 0
        self._then(seconds or self._settings.keepalive, lambda: self._notify_root(Event(INACTIVITY)))

    def _lose(self, why: str) -> None:
        self._end_registration()
        self._report("mrfc-down", f"Lost the MRFC at {self._settings.mrfc}: {why}", level="warning")
        if self._contexts.terminations:
            self._orphans = self._timers.after(self._settings.orphan_timeout, lambda: self._free_all("it has no MRFC"))
        self._register()

    def _end_registration(self) -> None:
        self._epoch += 1
        self._registered = self._telling = self._commands.mrfc_left = False
        self._commands.root_events = Events()
        if self._next:
            self._next.cancel()

    def _free_all(self, why: str) -> None:
        if self._orphans:
            self._orphans.cancel()
        self._contexts.clear(why)
        self._tell_congestion()

    def _answered(self, outcome: Outcome) -> bool:
        """Whether the MRFC is there and knows us. If not, registration begins again."""
        if isinstance(outcome, NoReply):
            self._lose(outcome.reason)
        elif (error := outcome.first_error) and error.code in _FORGOT_US:
            self._free_all("the MRFC no longer knows this MRFP")
            self._lose(f"it answered {error}")
        else:
            self._heard()
        return self._registered

    def _notify(self, termination: Termination, event: Event) -> None:
        def on_outcome(outcome: Outcome) -> None:
            if not self._answered(outcome) or isinstance(outcome, NoReply) or not self._contexts.holds(termination):
                return
            if (error := outcome.first_error) and error.code in _FORGOT_IT:
                self._contexts.subtract(termination, f"the MRFC no longer knows it, and answered {error}")
                self._tell_congestion()
            else:
                self._contexts.restart_heartbeat(termination)

        if self._registered:
            observed = Events(termination.events.request_id, (event,))
            self._send(termination.context.id, Command(Verb.NOTIFY, termination.name, observed=observed), on_outcome)

    def _notify_root(self, event: Event) -> None:
        def on_outcome(outcome: Outcome) -> None:
            if self._answered(outcome) and event.name == mp.CONGESTION:
                self._telling = False
                self._tell_congestion()

        request_id = self._commands.root_events.request_id if self._commands.root_events.named(event.name) else 0
        self._send(NULL, Command(Verb.NOTIFY, ROOT, observed=Events(request_id, (event,))), on_outcome)

    def _tell_congestion(self) -> None:
        reduction = self._contexts.reduction
        if self._congested != bool(reduction):
            self._congested = bool(reduction)
            load = f"{len(self._contexts.terminations)} of {self._settings.capacity} terminations in use"
            if reduction:
                self._report("congested", f"No room is left for ordinary calls: {load}", level="warning")
            else:
                self._report("congestion-eased", f"There is room for ordinary calls again: {load}")
        # One report at a time, so that a retransmitted old one cannot overtake a newer.
        if reduction != self._told_reduction and not self._telling and self._commands.root_events.named(mp.CONGESTION):
            self._told_reduction, self._telling = reduction, True
            self._notify_root(Event(mp.CONGESTION, {mp.REDUCTION: str(reduction)}))
