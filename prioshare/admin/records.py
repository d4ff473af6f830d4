"""The store of calls and registrations, with their raw messages and events. It is bounded in count and bytes."""

from __future__ import annotations

import itertools
from collections import OrderedDict, deque
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Literal, TypeVar

from ims_stack.events import Event, Packet
from ims_stack.service import ServiceInfo
from prioshare.admin.why import Verdicts

Kind = Literal["call", "registration"]
KEPT_AT_EACH_END = 250
MAX_KEYS = 128
MAX_CALL_IDS = 8
MAX_NAME = 256
_OVERHEAD = 500
"""About what Python needs for a packet or an event, beside its bytes or its text."""

K = TypeVar("K")
V = TypeVar("V")


def remember(table: OrderedDict[K, V], key: K, value: V, limit: int) -> None:
    table[key] = value
    table.move_to_end(key)
    if len(table) > limit:
        table.popitem(last=False)


@dataclass(eq=False, slots=True)
class Traced:
    """One message, though two nodes of this process may have seen it."""

    id: int
    packet: Packet
    receiver: str | None
    """The node of this process that got it, if one did."""
    holders: int = 0


@dataclass(eq=False, slots=True)
class Record:
    id: int
    kind: Kind
    started: float
    updated: float
    state: str
    call_ids: list[str] = field(default_factory=list)
    caller: str = ""
    callee: str = ""
    status: int | None = None
    priority: str = ""
    authorised_priority: str | None = None
    """The word of our AS, which counts for more than the headers on the way to it."""
    emergency: bool = False
    emergency_asked: tuple[object, bool] | None = None
    """A request that would change `emergency`, until it succeeds."""
    first_tag: str | None = None
    """The From tag of the request that began it; None while no SIP was seen."""
    attempt: int = -1
    """That request's CSeq."""
    branch: str = ""
    """That request's top Via branch, which tells the responses that its sender gets from those of other hops."""
    leaving: bool = False
    """Whether the latest REGISTER removes its contacts."""
    verdicts: Verdicts = field(default_factory=Verdicts)
    first: list[Traced | Event] = field(default_factory=list)
    last: deque[Traced | Event] | None = None
    omitted: int = 0
    keys: dict[Hashable, None] = field(default_factory=dict)

    @property
    def finished(self) -> bool:
        return self.state in ("ended", "failed")

    @property
    def items(self) -> list[Traced | Event]:
        return [*self.first, *(self.last or ())]

    def take_service(self, service: ServiceInfo) -> None:
        """What the AF says of the call, where no SIP tells."""
        self.caller = self.caller or (service.subscriber or service.ue_address or "")[:MAX_NAME]
        self.emergency |= service.service_urn is not None


class Records:
    def __init__(self, max_records: int, max_bytes: int) -> None:
        self.by_id: OrderedDict[int, Record] = OrderedDict()
        """The one that has been quiet longest is first."""
        self.messages: dict[int, Traced] = {}
        self.size = 0
        self.complete = True
        """Whether nothing has been dropped yet."""
        self._max_records = max_records
        self._max_bytes = max_bytes
        self._by_key: dict[Hashable, Record] = {}
        self._ids = itertools.count(1)

    def find(self, *key: Hashable) -> Record | None:
        return self._by_key.get(key)

    def by_call_id(self, call_id: str) -> Record | None:
        """SIPp gives a scenario's REGISTER and its INVITE the same Call-ID, so each kind has keys of its own."""
        return self.find("call", call_id[:MAX_NAME]) or self.find("registration", call_id[:MAX_NAME])

    def open(self, kind: Kind, call_id: str, time: float) -> Record:
        record = Record(next(self._ids), kind, time, time, "calling" if kind == "call" else "registering")
        self.by_id[record.id] = record
        if call_id:
            self.name(record, call_id)
        if len(self.by_id) > self._max_records:
            self._drop_oldest()
        return record

    def name(self, record: Record, call_id: str) -> None:
        self.link(record, record.kind, call_id[:MAX_NAME])
        if len(record.call_ids) < (MAX_CALL_IDS if record.kind == "call" else 1):
            record.call_ids.append(call_id[:MAX_NAME])

    def link(self, record: Record, *key: Hashable) -> None:
        """Make `find(*key)` give this record. Its first key stays, and of the others the latest."""
        if record.id in self.by_id:
            self._by_key[key] = record
            if key != next(iter(record.keys), None):
                record.keys.pop(key, None)
            record.keys[key] = None
            if len(record.keys) > MAX_KEYS:
                self._unlink(record, next(itertools.islice(record.keys, 1, None)))

    def add(self, record: Record, item: Traced | Event) -> None:
        if record.id not in self.by_id:
            return
        self.by_id.move_to_end(record.id)
        if isinstance(item, Traced):
            record.updated = item.packet.time
            item.holders += 1
            self.messages[item.id] = item
        else:
            record.updated = item.time
        self.size += _size(item)
        if len(record.first) < KEPT_AT_EACH_END:
            record.first.append(item)
        else:
            record.last = record.last or deque()
            record.last.append(item)
            if len(record.last) > KEPT_AT_EACH_END:
                record.omitted += 1
                self._release(record.last.popleft())
        while self.size > self._max_bytes:
            self._drop_oldest()

    def _drop_oldest(self) -> None:
        _, record = self.by_id.popitem(last=False)
        self.complete = False
        for key in list(record.keys):
            self._unlink(record, key)
        for item in record.items:
            self._release(item)
        record.first, record.last = [], None

    def _unlink(self, record: Record, key: Hashable) -> None:
        del record.keys[key]
        if self._by_key.get(key) is record:
            del self._by_key[key]

    def _release(self, item: Traced | Event) -> None:
        self.size -= _size(item)
        if isinstance(item, Traced):
            item.holders -= 1
            if not item.holders:
                del self.messages[item.id]


def _size(item: Traced | Event) -> int:
    return _OVERHEAD + (len(item.packet.data) if isinstance(item, Traced) else 2 * len(item.text) + len(item.call_id))
