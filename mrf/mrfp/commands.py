"""Carries out the actions of a transaction, in order and up to the first failure (H.248.1 clause 8)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase

from ims_stack.events import Level, Reporter
from ims_stack.h248.errors import Code, H248Error
from ims_stack.h248.message import (
    ALL,
    CHOOSE,
    HIGHEST_PRIORITY,
    NULL,
    ROOT,
    Action,
    AuditItem,
    Command,
    ContextItem,
    Event,
    Events,
    Media,
    Method,
    Stream,
    Verb,
)
from ims_stack.offer_answer import connection
from mrf.mrfp import descriptors
from mrf.mrfp.contexts import Context, Contexts, Termination
from mrf.mrfp.settings import MrfpSettings

_AUDITS = (Verb.AUDIT_VALUE, Verb.AUDIT_CAPABILITY)


class Commands:
    def __init__(self, settings: MrfpSettings, contexts: Contexts, report: Reporter, now: Callable[[], float]) -> None:
        self.root_events = Events()
        self.mrfc_left = False
        """Set by the MRFC's own ServiceChange, for the node to act on once the reply has gone."""
        self._settings = settings
        self._contexts = contexts
        self._report = report
        self._now = now

    def execute(self, actions: Sequence[Action]) -> list[Action]:
        replies: list[Action] = []
        for action in actions:
            try:
                self._check(action)
                go_on = self._in_all(action, replies) if action.context == ALL else self._in_one(action, replies)
            except H248Error as error:
                self._refused("an action", error)
                replies.append(Action(action.context, error=error.error))
                go_on = False
            if not go_on:
                break
        return replies

    def _check(self, action: Action) -> None:
        if not self._settings.priority and (action.priority is not None or ContextItem.PRIORITY in action.audit):
            raise H248Error(Code.NOT_IMPLEMENTED, "priority is not supported")
        if action.priority is not None and action.priority > HIGHEST_PRIORITY:
            raise H248Error(Code.BAD_VALUE, f"priority is {action.priority}; it must be from 0 to {HIGHEST_PRIORITY}")
        if action.context in (NULL, ALL) and (action.priority is not None or action.emergency is not None):
            raise H248Error(Code.ILLEGAL_ACTION, f"context {action.context} takes no priority or emergency")
        if not action.commands and action.context in (CHOOSE, ALL):
            raise H248Error(Code.ILLEGAL_ACTION, f"context {action.context} needs a command")

    def _in_one(self, action: Action, replies: list[Action]) -> bool:
        context = self._contexts.by_id.get(action.context) if isinstance(action.context, int) else Context()
        if context is None:
            raise H248Error(Code.UNKNOWN_CONTEXT, f"there is no context {action.context}")
        before = context.priority, context.emergency
        context.priority = context.priority if action.priority is None else action.priority
        context.emergency = context.emergency if action.emergency is None else action.emergency
        done: list[Command] = []
        go_on = True
        for command in action.commands:
            try:
                if action.context == NULL:
                    done.append(self._on_root(command))
                    continue
                results = self._in_context(context, command)
                done += [Command(command.verb, command.termination)] if _one_reply(command) else results
            except H248Error as error:
                done.append(self._failed(command, error))
                if not command.optional:
                    go_on = False
                    break
        if done and all(command.error for command in done):
            context.priority, context.emergency = before
        # The null context has no priority of its own, so its audit tells the highest that can be given.
        priority = HIGHEST_PRIORITY if action.context == NULL else context.priority
        # A reply needs some content. Wireshark cannot read an EmergencyOff after a lone Priority, so that is spared.
        needs_filling = not done and action.priority is None
        replies.append(
            Action(
                context.id or action.context,
                tuple(done),
                priority if self._settings.priority and (ContextItem.PRIORITY in action.audit or not done) else None,
                context.emergency if ContextItem.EMERGENCY in action.audit or needs_filling else None,
            )
        )
        return go_on

    def _in_all(self, action: Action, replies: list[Action]) -> bool:
        for command in action.commands:
            try:
                if command.verb not in (Verb.SUBTRACT, *_AUDITS):
                    raise H248Error(Code.ILLEGAL_ACTION, f"{command.verb} needs one context")
                results = [
                    Action(each.context.id, (self._on_termination(each, command),))
                    for each in self._matching(command.termination, None)
                ]
                whole = Action(ALL, (Command(command.verb, command.termination),))
                replies += [whole] if command.wildcard_reply else results
            except H248Error as error:
                replies.append(Action(ALL, (self._failed(command, error),)))
                if not command.optional:
                    return False
        return True

    def _in_context(self, context: Context, command: Command) -> list[Command]:
        name = command.termination
        if context.id and not context.terminations:
            raise H248Error(Code.UNKNOWN_CONTEXT, f"context {context.id} ended with its last termination")
        if name == ROOT:
            raise H248Error(Code.INCORRECT_IDENTIFIER, "ROOT is in the null context")
        if command.verb is Verb.ADD:
            if name in self._contexts.terminations:
                raise H248Error(Code.ALREADY_IN_CONTEXT, f"{name} is in a context already; use Modify")
            if not name.endswith(CHOOSE):
                raise H248Error(Code.UNKNOWN_TERMINATION, f"there is no termination {name}; write $ for a new one")
            return [self._result(self._contexts.add(context, command), command)]
        if command.verb not in (Verb.MODIFY, Verb.SUBTRACT, *_AUDITS):
            raise H248Error(Code.NOT_IMPLEMENTED, f"{command.verb} of a termination is not supported")
        found = self._matching(name, context)
        if command.verb is Verb.MODIFY:
            self._contexts.modify(found, command)
            return [self._result(each, command) for each in found]
        return [self._on_termination(each, command) for each in found]

    def _matching(self, name: str, context: Context | None) -> list[Termination]:
        scope = context.terminations if context else self._contexts.terminations
        if ALL in name:
            if found := [each for each in scope.values() if fnmatchcase(each.name, name)]:
                return found
            raise H248Error(Code.NO_WILDCARD_MATCH, f"no termination matches {name}")
        if name in scope:
            return [scope[name]]
        if name in self._contexts.terminations:
            raise H248Error(Code.NOT_IN_CONTEXT, f"{name} is in another context")
        raise H248Error(Code.UNKNOWN_TERMINATION, f"there is no termination {name}")

    def _on_termination(self, termination: Termination, command: Command) -> Command:
        if command.verb is Verb.AUDIT_CAPABILITY:
            return self._capabilities(termination.name, command)
        result = self._result(termination, command)
        if command.verb is Verb.SUBTRACT:
            self._contexts.subtract(termination, "the MRFC subtracted it")
        else:
            self._contexts.restart_heartbeat(termination)
        return result

    def _result(self, termination: Termination, command: Command) -> Command:
        """The Local and Remote that the command set, and what its Audit asks for."""
        default = (AuditItem.STATISTICS,) if command.verb is Verb.SUBTRACT else ()  # H.248.1 7.2.3
        items = default if command.audit is None else command.audit
        asked = {each.id: each for each in command.media.streams} if command.media else {}
        streams = []
        for number, plan in termination.plans.items():
            local = plan.local_text(termination.streams[number].pair[0].place[1])
            if AuditItem.MEDIA in items:
                streams.append(Stream(number, plan.control, local, plan.remote_text))
            elif number in asked and (asked[number].local or asked[number].remote):
                streams.append(Stream(number, None, local, plan.remote_text))
        return Command(
            command.verb,
            termination.name,
            media=Media(tuple(streams)) if streams else None,
            events=termination.events if AuditItem.EVENTS in items else None,
            packages=descriptors.packages(self._settings) if AuditItem.PACKAGES in items else None,
            statistics=self._statistics(termination) if AuditItem.STATISTICS in items else None,
        )

    def _statistics(self, termination: Termination) -> dict[str, str]:
        streams = termination.streams.values()
        return {
            "nt/dur": str(round(1000 * (self._now() - termination.added_at))),
            "nt/os": str(sum(each.octets_out for each in streams)),
            "nt/or": str(sum(each.octets_in for each in streams)),
        }

    def _on_root(self, command: Command) -> Command:
        if command.termination != ROOT:
            if command.verb in (Verb.ADD, Verb.SUBTRACT):
                raise H248Error(Code.ILLEGAL_ACTION, f"{command.verb} needs a context")
            code = Code.NO_WILDCARD_MATCH if ALL in command.termination else Code.UNKNOWN_TERMINATION
            raise H248Error(code, "only ROOT is in the null context")
        if command.verb is Verb.AUDIT_CAPABILITY:
            return self._capabilities(ROOT, command)
        if command.verb is Verb.SERVICE_CHANGE:
            if command.services is None or command.services.method not in (Method.RESTART, Method.FORCED):
                raise H248Error(Code.NOT_IMPLEMENTED, "only the methods Restart and Forced are supported")
            self.mrfc_left = True
        elif command.verb is Verb.MODIFY:
            if command.media:
                raise H248Error(Code.DESCRIPTOR_NOT_LEGAL, "ROOT has no streams, and its properties are read-only")
            if command.events is not None:
                descriptors.check_events(command.events, self._settings, root=True)
                self.root_events = command.events
        elif command.verb is not Verb.AUDIT_VALUE:
            raise H248Error(Code.INCORRECT_IDENTIFIER, f"{command.verb} cannot be done to ROOT")
        items = command.audit or ()
        return Command(
            command.verb,
            ROOT,
            media=self._limits() if AuditItem.MEDIA in items else None,
            events=self.root_events if AuditItem.EVENTS in items else None,
            packages=descriptors.packages(self._settings) if AuditItem.PACKAGES in items else None,
        )

    def _capabilities(self, name: str, command: Command) -> Command:
        items = command.audit or ()
        if AuditItem.PACKAGES in items:
            raise H248Error(Code.DESCRIPTOR_NOT_LEGAL, "Packages are audited by AuditValue")
        events = Events(0, tuple(map(Event, descriptors.events_of(self._settings, root=name == ROOT))))
        result = Command(command.verb, name, events=events if AuditItem.EVENTS in items else None)
        if AuditItem.MEDIA not in items:
            return result
        if name == ROOT:
            return replace(result, media=self._limits())
        local = "".join(
            f"v=0\r\nc={connection(host)}\r\nm=* $ {protocol} *\r\n"
            for host in self._settings.media_hosts
            for protocol in descriptors.RTP_PROFILES
        )
        return replace(result, media=Media((Stream(local=local),)))

    def _limits(self) -> Media:
        most = str(self._settings.capacity)
        return Media(state={"root/maxnumberofcontexts": most, "root/maxterminationspercontext": most})

    def _failed(self, command: Command, error: H248Error) -> Command:
        self._refused(f"{command.verb} of {command.termination}", error)
        return Command(command.verb, command.termination, error=error.error)

    def _refused(self, what: str, error: H248Error) -> None:
        kind = "resources-refused" if error.code == Code.INSUFFICIENT_RESOURCES else "command-refused"
        # An MRFC clears an MRFP that has just registered, and finding nothing there is no trouble.
        level: Level = "debug" if error.code == Code.NO_WILDCARD_MATCH else "warning"
        self._report(kind, f"Refused {what} with {error.error}", level=level, code=int(error.code))


def _one_reply(command: Command) -> bool:
    return command.wildcard_reply and ALL in command.termination and command.verb is not Verb.ADD
