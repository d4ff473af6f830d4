"""What is left of server transactions once they only absorb repeats. At any time, that is nearly all of them."""

from __future__ import annotations

from collections import deque
from typing import Final

from ims_stack.sip.flow import Flow
from ims_stack.squeeze import expand, squeeze
from ims_stack.timers import TICKS_PER_SECOND, Timer, Timers

Remains = bytes | tuple[Flow, bytes]
"""The response to send again, if any, with its flow unless that is the request's own."""

PACK_AFTER: Final = 2.0
"""Seconds. By then a lost response has been asked for twice, and nearly none is asked for again."""
# Together these bound what one repeat can make us unpack.
_PACK_SIZE: Final = 32
_LONGEST_PACKED: Final = 2048
# A dict whose keys come and go is rebuilt from time to time. One of megabytes would stall calls and fragment the heap.
_SHARDS: Final = 64


class _Pack:
    """Responses that are much alike, compressed together."""

    __slots__ = ("_data", "_keys")

    def __init__(self, keys: list[str], responses: list[bytes]) -> None:
        self._keys, self._data = keys, squeeze(responses)

    def response(self, key: str) -> bytes:
        found: bytes = expand(self._data)[self._keys.index(key)]
        return found


class Finished:
    """Entries all last equally long, so those of one tick share a timer."""

    def __init__(self, timers: Timers, seconds: float) -> None:
        self._shards: list[dict[str, Remains | _Pack]] = [{} for _ in range(_SHARDS)]
        self._count = 0
        self._timers = timers
        self._seconds = seconds
        self._batches: deque[tuple[Timer, list[str]]] = deque()
        self._unpacked: deque[tuple[float, list[str]]] = deque()
        self._tick = -1.0

    def __len__(self) -> int:
        return self._count

    def remains(self, key: str) -> Remains | None:
        found = self._shard(key).get(key)
        return found.response(key) if isinstance(found, _Pack) else found

    def has(self, key: str) -> bool:
        return key in self._shard(key)

    def add(self, key: str, remains: Remains) -> None:
        """The key must not be here already."""
        self._shard(key)[key] = remains
        self._count += 1
        tick = -(-self._timers.now() * TICKS_PER_SECOND // 1)
        if tick != self._tick or not self._batches:
            self._tick = tick
            self._batches.append((self._timers.after(self._seconds, self._expire), []))
            self._unpacked.append((tick, self._batches[-1][1]))
            while self._unpacked[0][0] < tick - PACK_AFTER * TICKS_PER_SECOND:
                self._pack(self._unpacked.popleft()[1])
        self._batches[-1][1].append(key)

    def clear(self) -> None:
        for timer, _ in self._batches:
            timer.cancel()
        self._batches.clear()
        self._unpacked.clear()
        self._shards = [{} for _ in range(_SHARDS)]
        self._count = 0

    def _shard(self, key: str) -> dict[str, Remains | _Pack]:
        return self._shards[hash(key) & (_SHARDS - 1)]

    def _pack(self, batch: list[str]) -> None:
        keys: list[str] = []
        responses: list[bytes] = []
        for key in batch:
            remains = self._shard(key).get(key)
            if isinstance(remains, bytes) and 0 < len(remains) <= _LONGEST_PACKED:
                keys.append(key)
                responses.append(remains)
        for start in range(0, len(keys), _PACK_SIZE):
            some = keys[start : start + _PACK_SIZE]
            pack = _Pack(some, responses[start : start + _PACK_SIZE])
            for key in some:
                self._shard(key)[key] = pack

    def _expire(self) -> None:
        batch = self._batches.popleft()[1]
        if self._unpacked and self._unpacked[0][1] is batch:
            self._unpacked.popleft()
        self._count -= len(batch)
        for key in batch:
            self._shard(key).pop(key, None)
