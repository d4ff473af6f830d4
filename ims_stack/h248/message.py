"""H.248 messages as values (H.248.1 clauses 6 to 8).

The reader gives the names of terminations, packages, properties, events and parameters in lower case, apart from
ROOT. Values keep their case, which H.248 ignores: compare them so. None stands for an absent descriptor.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Final, Literal

from ims_stack.h248.errors import Error

CHOOSE: Final = "$"
ALL: Final = "*"
NULL: Final = "-"
ROOT: Final = "ROOT"
HIGHEST_PRIORITY: Final = 15
HIGHEST_ID: Final = 2**32 - 1
MAX_BYTES: Final = 65507
"""Of a message: what fits in a datagram."""

ContextId = int | Literal["$", "*", "-"]


class Verb(StrEnum):
    ADD = "Add"
    MODIFY = "Modify"
    SUBTRACT = "Subtract"
    NOTIFY = "Notify"
    SERVICE_CHANGE = "ServiceChange"
    AUDIT_VALUE = "AuditValue"
    AUDIT_CAPABILITY = "AuditCapability"
    MOVE = "Move"
    """Read only to be refused."""


class Mode(StrEnum):
    """Seen from the termination: SendOnly sends to the remote end, and takes nothing from it."""

    SEND_RECEIVE = "SendReceive"
    SEND_ONLY = "SendOnly"
    RECEIVE_ONLY = "ReceiveOnly"
    INACTIVE = "Inactive"
    LOOPBACK = "Loopback"


class Method(StrEnum):
    RESTART = "Restart"
    FORCED = "Forced"
    GRACEFUL = "Graceful"
    DISCONNECTED = "Disconnected"
    FAILOVER = "Failover"
    HANDOFF = "HandOff"


class AuditItem(StrEnum):
    MEDIA = "Media"
    EVENTS = "Events"
    PACKAGES = "Packages"
    STATISTICS = "Statistics"
    OBSERVED_EVENTS = "ObservedEvents"
    SIGNALS = "Signals"
    EVENT_BUFFER = "EventBuffer"
    DIGIT_MAP = "DigitMap"
    MODEM = "Modem"
    MUX = "Mux"


class ContextItem(StrEnum):
    PRIORITY = "Priority"
    EMERGENCY = "Emergency"


@dataclass(frozen=True, slots=True)
class LocalControl:
    mode: Mode | None = None
    reserved_value: bool | None = None
    reserved_group: bool | None = None
    properties: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class Stream:
    """`local` and `remote` are SDP, which may hold `$`. As read, each of its lines ends in CRLF."""

    id: int = 1
    control: LocalControl | None = None
    local: str | None = None
    remote: str | None = None


@dataclass(frozen=True, slots=True)
class Media:
    streams: tuple[Stream, ...] = ()
    state: Mapping[str, str] = field(default_factory=dict)
    """The package properties of TerminationState."""


@dataclass(frozen=True, slots=True)
class Event:
    """One that is asked for, or one that was observed."""

    name: str
    parameters: Mapping[str, str] = field(default_factory=dict)
    stream: int | None = None


@dataclass(frozen=True, slots=True)
class Events:
    """An Events or ObservedEvents descriptor. `Events()` asks for none any more."""

    request_id: int = 0
    events: tuple[Event, ...] = ()

    def named(self, name: str) -> Event | None:
        return next((event for event in self.events if event.name == name), None)


@dataclass(frozen=True, slots=True)
class Services:
    """A request needs `method` and `reason`; a reply has neither, and no `delay`."""

    method: Method | None = None
    reason: str | None = None
    profile: str | None = None
    """As read, it is in upper case."""
    version: int | None = None
    delay: int | None = None
    address: str | None = None
    mgc_id: str | None = None


@dataclass(frozen=True, slots=True)
class Command:
    """A command, or the reply to one. A reply with `error` holds nothing else."""

    verb: Verb
    termination: str
    media: Media | None = None
    events: Events | None = None
    observed: Events | None = None
    audit: tuple[AuditItem, ...] | None = None
    services: Services | None = None
    packages: Mapping[str, int] | None = None
    """Each package's version."""
    statistics: Mapping[str, str] | None = None
    error: Error | None = None
    optional: bool = False
    """`O-`: its failure does not end the transaction."""
    wildcard_reply: bool = False
    """`W-`: one reply will do for all the terminations that match."""


@dataclass(frozen=True, slots=True)
class Action:
    """What is asked of one context, or the reply. A reply needs a command, a priority, emergency or an error."""

    context: ContextId
    commands: tuple[Command, ...] = ()
    priority: int | None = None
    emergency: bool | None = None
    audit: tuple[ContextItem, ...] = ()
    error: Error | None = None

    @property
    def errors(self) -> list[Error]:
        """Those of its commands, then its own."""
        return list(filter(None, [*(command.error for command in self.commands), self.error]))


@dataclass(frozen=True, slots=True)
class Request:
    """The reader leaves each fault in the `error` of the request, action or command that has it."""

    id: int
    actions: tuple[Action, ...] = ()
    error: Error | None = None


@dataclass(frozen=True, slots=True)
class Reply:
    id: int
    actions: tuple[Action, ...] = ()
    error: Error | None = None
    ack_required: bool = False

    @property
    def commands(self) -> tuple[Command, ...]:
        return tuple(command for action in self.actions for command in action.commands)

    @property
    def first_error(self) -> Error | None:
        """The first error at any level."""
        inner = (error for action in self.actions for error in action.errors)
        return self.error or next(inner, None)


@dataclass(frozen=True, slots=True)
class Pending:
    id: int


@dataclass(frozen=True, slots=True)
class Ack:
    """A TransactionResponseAck: the first and last id of each range."""

    ranges: tuple[tuple[int, int], ...]


@dataclass(frozen=True, slots=True)
class BadReply:
    """A reply of which only the id could be read."""

    id: int
    error: Error


Transaction = Request | Reply | Pending | Ack | BadReply


@dataclass(frozen=True, slots=True)
class Message:
    mid: str
    """The sender's name, such as `[192.0.2.1]:2944`."""
    transactions: tuple[Transaction, ...] = ()
    error: Error | None = None
    version: int = 2
