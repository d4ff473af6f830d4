"""A copy in Redis of what a node holds in memory. It is written behind the node's work, and never holds that up."""

from __future__ import annotations

import json
import logging
import secrets
import socket
from collections.abc import Callable
from functools import partial
from itertools import islice
from math import ceil
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

from pydantic import BaseModel, ValidationError
from twisted.internet.defer import Deferred, succeed

from ims_stack.events import Reporter
from ims_stack.runtime import Runtime
from ims_stack.store_link import FIND, SCAN, WRITE, Link
from ims_stack.store_url import StoreUrl
from ims_stack.timers import Timer

log = logging.getLogger(__name__)

VERSION = 1
WRITE_SECONDS = 0.05
"""How long changes gather before they are written."""
POLL_SECONDS = 0.25
"""How often an idle node asks what others have taken from it."""
FIND_SECONDS = 0.5
STOP_SECONDS = 2.0
"""How long a node that is stopping waits for each reply."""
TWIN_SECONDS = 3.0
"""How long another process with our name counts as running, after its last write."""
BATCH = 100
MAX_DELETES = 100_000
"""Deletes that may wait. Past that they are forgotten, and a sweep finds their records later."""
MAX_FINDS = 1000

R = TypeVar("R", bound=BaseModel)


class Entry(NamedTuple):
    record: BaseModel
    seconds: float
    aliases: tuple[str, ...] = ()
    """What `find` knows it by."""


class Holder(Protocol[R]):
    """The node's side."""

    def entry(self, name: str) -> Entry:
        """The present state of what was `put` under this name."""

    def read(self, name: str, data: object) -> R:
        """Raises ValueError."""

    def restore(self, name: str, record: R) -> None:
        """Bring a record to life, and `put` or `delete` it. Raises ValueError, and then has changed nothing."""

    def taken(self, name: str) -> None:
        """Another node has it now: forget it, and tell nobody."""


class Store(Generic[R]):
    """Each record's name begins with the `kind` of node and a colon."""

    def __init__(self, url: StoreUrl, kind: str, holder: Holder[R], runtime: Runtime, report: Reporter) -> None:
        self._url = url
        self._kind = kind
        self._holder = holder
        self._runtime = runtime
        self._timers = runtime.timers
        self._report = report
        self._link: Link | None = None
        self._owner = ""
        self._mark = secrets.token_hex(8)
        self._twin_until = 0.0
        self._held: set[str] = set()
        self._won: set[str] = set()
        """Those that we have taken from another node."""
        self._skipped: set[str] = set()
        """Sound records that we could not restore. They are not stale, though we lack them."""
        self._to_repeat: list[str] = []
        """The names to write again because Redis may have lost them. Changes go first."""
        self._changed: dict[str, bool] = {}
        """The names to write, each with whether we claim it from any other owner."""
        self._deleted: dict[str, bool] = {}
        self._in_flight: dict[str, bool] | None = None
        self._finds: dict[Callable[[bool], None], Timer] = {}
        self._early: list[Callable[[], None]] | None = []
        """The lookups that wait for the first attempt to connect; None once that is over."""
        self._trouble: str | None = "it is not connected yet"
        self._connected = self._loaded = self._sweeping = self._sweep_due = self._complained = self._behind = False
        self._timer: Timer | None = None
        self._hurried = False
        self._stopping: Deferred[None] | None = None

    @property
    def up(self) -> bool:
        return self._trouble is None

    @property
    def loaded(self) -> bool:
        """Whether this node has taken back all its own records."""
        return self._loaded

    def health(self) -> list[str]:
        if self._trouble is not None:
            return [f"the store at {self._url} is out of use: {self._trouble}"]
        if self._timers.now() < self._twin_until:
            return [f"another running node is also {self._owner!r} in the store: give each its own ?node=NAME"]
        if not self._loaded:
            return [f"the store at {self._url} is still being read"]
        return [f"the store at {self._url} is catching up"] if self._behind else []

    def tables(self) -> dict[str, int]:
        backlog = len(self._changed) + len(self._deleted) + len(self._to_repeat) + len(self._in_flight or ())
        return {"store_backlog": backlog, "store_lookups": len(self._finds)}

    def start(self, place: object) -> None:
        """`place` tells this node from others on its machine. Raises StartupError."""
        self._owner = f"{self._kind} {self._url.node or f'{socket.gethostname()} {place}'}"
        self._link = Link(self._url, self._runtime, self._on_connected, self._on_down)
        self._link.start()

    def stop(self) -> Deferred[None]:
        """Write what has changed, as it is at this moment, and wait a bounded time for that."""
        link = self._link
        if link is None or self._stopping is not None:
            return succeed(None)
        stopping = self._stopping = Deferred()

        def give_up() -> None:
            text = f"stopping with changes not stored: the store has not answered for {STOP_SECONDS:g} s"
            self._report("store-down", text, level="warning")
            link.stop()

        if self._connected:
            while self._changed or self._deleted or self._to_repeat:
                link.run(WRITE, self._batch({}), lambda _: self._plan(STOP_SECONDS, give_up))
            link.run(FIND, [], lambda _: link.stop())
            self._plan(STOP_SECONDS, give_up)
        else:
            link.stop()
        return stopping

    def put(self, name: str) -> None:
        """Have this written soon. What we did not hold before, we claim."""
        claim = name not in self._held
        if claim:
            self._held.add(name)
            self._skipped.discard(name)
            self._deleted.pop(name, None)
        if claim or name not in self._changed:
            self._changed[name] = claim
            self._hurry()

    def delete(self, name: str) -> None:
        if self._stopping is not None:
            return
        claim = self._changed.pop(name, name not in self._held)
        self._held.discard(name)
        if len(self._deleted) < MAX_DELETES:
            self._deleted[name] = claim
            self._hurry()
        else:
            self._won.discard(name)
            self._sweep_due = True

    def find(self, aliases: list[str], wanted: Callable[[R], bool], done: Callable[[bool], None]) -> bool:
        """Take over the first record with one of these aliases.

        Unless this returns False, `done` is told later whether the store has answered.
        """
        link, early = self._link, self._early
        if link is None or (early is None and not self.up) or self._stopping is not None:
            return False
        if max(len(self._finds), len(early or ())) >= MAX_FINDS:
            return False

        def finish(answered: bool) -> None:
            timer = self._finds.pop(finish, None)
            if timer is not None:
                timer.cancel()
                done(answered)

        def found(reply: list[str]) -> None:
            if reply and finish in self._finds and self._stopping is None:
                self._open(reply[0], reply[1], wanted)
            finish(True)

        self._finds[finish] = self._timers.after(FIND_SECONDS, partial(finish, False))
        if early is None:
            link.run(FIND, aliases, found)
        else:  # What was repeated while the node was away arrives before Redis can have answered.
            early.append(partial(link.run, FIND, aliases, found))
        return True

    def _open(self, name: str, text: str, wanted: Callable[[R], bool]) -> bool:
        """Restore the record if it is wanted. Returns whether it was sound, and new to us."""
        if name in self._held or name in self._deleted or name in (self._in_flight or ()):
            return False
        try:
            record = self._holder.read(name, _data_in(text))
            if not wanted(record):
                return name not in self._skipped
            self._skipped.add(name)
            self._holder.restore(name, record)
            self._skipped.discard(name)
            return True
        except ValidationError as error:
            first = error.errors()[0]
            self._skip(name, f"it is damaged at {'.'.join(map(str, first['loc']))!a}: {first['msg']}")
        except ValueError as error:
            self._skip(name, str(error))
        except Exception:
            log.exception("the stored record %a could not be restored", name)
        return False

    def _skip(self, name: str, cause: str) -> None:
        self._report("store-record", f"the stored record {name!a} is skipped and left alone: {cause}", level="warning")

    def _on_connected(self) -> None:
        # What Redis kept while we were apart may be anything from everything to nothing.
        self._connected = True
        self._start_over()
        self._write()

    def _start_over(self) -> None:
        self._to_repeat, self._behind = list(self._held), True
        self._sweep_due = True

    def _on_down(self, cause: str) -> None:
        self._trouble, self._connected, self._sweeping = cause, False, False
        self._plan(None, self._write)
        for name, claim in (self._in_flight or {}).items():
            waiting = self._changed if name in self._held else self._deleted
            waiting[name] = claim or waiting.get(name, False)
        self._in_flight = self._early = None
        self._to_repeat = []
        for finish in list(self._finds):
            finish(False)
        if self._stopping is not None:
            if not self._stopping.called:
                self._stopping.callback(None)
        elif not self._complained:
            self._complained = True
            self._report("store-down", f"{self.health()[0]}. Calls go on, and it will catch up", level="warning")

    def _plan(self, seconds: float | None, action: Callable[[], None]) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._timer = None if seconds is None else self._timers.after(seconds, action)
        self._hurried = False

    def _hurry(self) -> None:
        if not self._hurried and self._connected and self._in_flight is None and self._stopping is None:
            self._plan(WRITE_SECONDS, self._write)
            self._hurried = True

    def _write(self) -> None:
        assert self._link is not None
        self._plan(None, self._write)
        self._in_flight = {}
        self._link.run(WRITE, self._batch(self._in_flight), self._written)

    def _batch(self, sent: dict[str, bool]) -> list[str]:
        arguments = [self._owner, self._mark]
        while self._to_repeat and len(self._changed) < BATCH:
            name = self._to_repeat.pop()
            if name in self._held:
                self._changed.setdefault(name, False)
        for name in list(islice(self._deleted, BATCH)):
            sent[name] = self._deleted.pop(name)
            arguments += (name, self._right(name, sent[name]), "0", "")
        for name in list(islice(self._changed, BATCH)):
            sent[name] = self._changed.pop(name)
            try:
                entry = self._holder.entry(name)
                data = entry.record.model_dump(exclude_defaults=True)
            except Exception:
                log.exception("the record %a could not be made", name)
                continue
            whole = {"version": VERSION, "owner": self._owner, "aliases": entry.aliases, "data": data}
            text = json.dumps(whole, separators=(",", ":"))
            arguments += (name, self._right(name, sent[name]), str(max(1, ceil(entry.seconds))), text)
        return arguments

    def _right(self, name: str, claim: bool) -> str:
        return "claim" if claim else "won" if name in self._won else ""

    def _written(self, reply: list[Any]) -> None:
        if self._stopping is not None:
            return
        mark, taken, won, unreadable = reply
        if not self.up:
            self._trouble, self._complained = None, False
            self._report("store-up", f"the store at {self._url} is in use, as {self._owner!r}")
            early, self._early = self._early, None
            for ask in early or ():
                ask()
        elif not mark:
            self._start_over()
        elif mark != self._mark:
            self._note_twin()
        self._won.update(won)
        for name in unreadable:
            self._skip(name, "it is damaged, or of a later format, so its new state is not stored")
        for name in taken:
            if name in self._held and not self._changed.get(name):
                self._held.remove(name)
                self._changed.pop(name, None)
                self._won.discard(name)
                self._holder.taken(name)
        self._won -= {name for name in self._in_flight or () if name not in self._held and name not in self._deleted}
        self._in_flight, self._behind = None, bool(self._to_repeat)
        if self._sweep_due and not self._sweeping:
            self._sweep_due, self._sweeping = False, True
            self._sweep("0")
        if self._to_repeat or len(self._changed) >= BATCH or len(self._deleted) >= BATCH:
            self._write()
        elif self._changed or self._deleted:
            self._hurry()
        else:
            self._plan(POLL_SECONDS, self._write)

    def _note_twin(self) -> None:
        known, self._twin_until = self._timers.now() < self._twin_until, self._timers.now() + TWIN_SECONDS
        if not known:
            self._report("store-name", self.health()[0], level="warning")

    def _sweep(self, cursor: str) -> None:
        """Go through our own records. The first time they are taken back; later, those that we lack are stale."""

        def page(reply: list[str]) -> None:
            if self._stopping is not None:
                return

            for name, text in zip(reply[1::2], reply[2::2], strict=True):
                if self._open(name, text, lambda _: not self._loaded):
                    # With no claim, since another node may take it before we write.
                    (self._changed if name in self._held else self._deleted)[name] = False
            if reply[0] != "0":
                self._sweep(reply[0])
                return
            if not self._loaded:
                self._report("store-read", f"the store is read: this node holds {len(self._held)} records")
            self._loaded, self._sweeping = True, False

        assert self._link is not None
        self._link.run(SCAN, [self._owner, cursor, self._kind], page)


def _data_in(text: str) -> object:
    try:
        whole = json.loads(text)
        version = whole["version"]
        if version == VERSION and isinstance(whole["owner"], str) and isinstance(whole["aliases"], list):
            return whole["data"]
    except (ValueError, TypeError, KeyError, RecursionError):
        version = VERSION
    raise ValueError("it is damaged" if version == VERSION else f"its format version {version!a:.20} is unknown")
