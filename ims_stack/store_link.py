"""The connection to Redis, and the scripts that run there."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from twisted.internet.protocol import ClientFactory
from twisted.python.failure import Failure

from ims_stack.runtime import Runtime, StartupError
from ims_stack.store_url import StoreUrl
from ims_stack.timers import Timer

RETRY_SECONDS = 1.0
SILENCE_SECONDS = 5.0

_COMMON = """
local P = 'prioshare:'
local function text_at(key)
  local text = redis.pcall('GET', P .. key)
  return type(text) == 'table' and '' or text
end
local function read(text)
  local ok, record = pcall(cjson.decode, text)
  if ok and type(record) == 'table' and record.version == 1 and type(record.owner) == 'string'
    and type(record.aliases) == 'table' then return record end
end
"""

# Takes our name and this process's mark, then for each record its name, our right to it, its seconds, and its text or
# '' to delete it. The right is 'claim'; 'won', for one that we have taken from another node; or ''.
# A won record that names another owner, who has not told us of taking it, is from a Redis that has gone back in time.
# Gives the last mark written under our name, and the names that others have taken, that we have won, and that it could
# not read.
WRITE = (
    _COMMON
    + """
local us, taken, won, unreadable = ARGV[1], {}, {}, {}
local inbox = P .. 'taken:' .. us
for at = 3, #ARGV, 4 do
  local name, right, seconds, text = ARGV[at], ARGV[at + 1], ARGV[at + 2], ARGV[at + 3]
  local before = text_at(name)
  local old = before and read(before)
  local lost = redis.call('SREM', inbox, name) == 1 or (old and old.owner ~= us and right ~= 'won')
  if before and not old then
    table.insert(unreadable, name)
  elseif lost and right ~= 'claim' then
    table.insert(taken, name)
  else
    if old and old.owner ~= us then
      redis.call('SADD', P .. 'taken:' .. old.owner, name)
      redis.call('EXPIRE', P .. 'taken:' .. old.owner, 86400)
      table.insert(won, name)
    end
    for _, alias in ipairs(old and old.aliases or {}) do
      if type(alias) == 'string' and text_at(alias) == name then redis.call('DEL', P .. alias) end
    end
    if text == '' then
      redis.call('DEL', P .. name)
    else
      redis.call('SET', P .. name, text, 'EX', seconds)
      local new = read(text)
      for _, alias in ipairs(new and new.aliases or {}) do redis.call('SET', P .. alias, name, 'EX', seconds) end
    end
  end
end
for _, name in ipairs(redis.call('SPOP', inbox, 1000)) do table.insert(taken, name) end
local mark = text_at('node:' .. us) or ''
redis.call('SET', P .. 'node:' .. us, ARGV[2], 'EX', 60)
return {mark, taken, won, unreadable}
"""
)

# Takes aliases. Gives the name and text of the first record that one of them leads to.
FIND = (
    _COMMON
    + """
for _, alias in ipairs(ARGV) do
  local name = text_at(alias)
  local text = name and text_at(name)
  if text then return {name, text} end
end
return {}
"""
)

# Takes our name, a cursor and a kind of node. Gives the next cursor, then the name and text of each record that is
# not plainly another's.
SCAN = (
    _COMMON
    + """
local page = redis.call('SCAN', ARGV[2], 'MATCH', P .. ARGV[3] .. ':*', 'COUNT', 500)
local found = {page[1]}
for _, key in ipairs(page[2]) do
  local name = key:sub(#P + 1)
  local text = text_at(name)
  local record = text and read(text)
  if text and (not record or record.owner == ARGV[1]) then
    table.insert(found, name)
    table.insert(found, text)
  end
end
return found
"""
)


def _protocol_class() -> Any:
    try:
        from txredisapi import BaseRedisProtocol
    except ImportError:
        raise StartupError("a store needs the package txredisapi: pip install '.[redis]' in a clone") from None

    class Redis(BaseRedisProtocol):  # type: ignore[misc]
        """Reads on at once after each string, where the library would wait for a turn of the global reactor."""

        def setLineMode(self, extra: bytes = b"") -> None:
            self.line_mode, self._unread = 1, extra

        def dataReceived(self, data: bytes) -> None:
            while data:
                self._unread = b""
                super().dataReceived(data)
                data = self._unread

    return Redis


class Link(ClientFactory):
    """One connection, made again whenever it fails. Any error ends it, so that recovery has a single path."""

    noisy = False

    def __init__(self, url: StoreUrl, runtime: Runtime, up: Callable[[], None], down: Callable[[str], None]) -> None:
        self._protocol_class = _protocol_class()
        self._url = url
        self._runtime = runtime
        self._up, self._down = up, down
        self._connector: Any = None
        self._redis: Any = None
        self._timer: Timer | None = None
        """The pause before the next attempt, or the wait for a reply."""
        self._unanswered = 0
        self._stopped = False

    def start(self) -> None:
        self._connector = self._runtime.reactor.connectTCP(*self._url.address, self, timeout=SILENCE_SECONDS)

    def stop(self) -> None:
        self._stopped = True
        self._fail("the node is stopping")

    def run(self, script: str, arguments: list[str], done: Callable[[Any], None]) -> None:
        """`done` is not called if the link goes down first."""
        self._send(["EVAL", script, "0", *arguments], done)

    def buildProtocol(self, addr: Any) -> Any:
        redis = self._redis = self._protocol_class(errors="replace", convertNumbers=False)
        redis.factory = self
        redis.whenConnected().addCallback(lambda _: self._log_in())
        return redis

    def clientConnectionFailed(self, connector: Any, reason: Failure) -> None:
        if connector is self._connector:
            self._connector = None
            self._fail(reason.getErrorMessage().rstrip("."))

    def clientConnectionLost(self, connector: Any, reason: Failure) -> None:
        if connector is self._connector:
            self._connector = None
            self._fail("the connection was lost")

    def _log_in(self) -> None:
        url = self._url
        self._redis.transport.setTcpNoDelay(True)
        if url.password:
            self._send(["AUTH", *filter(None, [url.user]), url.password], lambda _: None)
        self._send(["SELECT", str(url.database)], lambda _: self._up())

    def _send(self, command: list[str], done: Callable[[Any], None]) -> None:
        redis = self._redis
        if redis is None:
            return

        def answered(reply: Any) -> None:
            if redis is not self._redis:
                return
            if isinstance(reply, Failure):
                cause = reply.getErrorMessage().rstrip(".")
                self._fail((cause.replace(self._url.password, "***") if self._url.password else cause)[:200])
                return
            self._unanswered -= 1
            self._wait(SILENCE_SECONDS if self._unanswered else None, self._silent)
            done(reply)

        if not self._unanswered:
            self._wait(SILENCE_SECONDS, self._silent)
        self._unanswered += 1
        redis.execute_command(*command).addBoth(answered)

    def _silent(self) -> None:
        self._fail(f"it has not answered for {SILENCE_SECONDS:g} s")

    def _wait(self, seconds: float | None, action: Callable[[], None]) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._timer = None if seconds is None else self._runtime.timers.after(seconds, action)

    def _fail(self, cause: str) -> None:
        connector, redis, self._connector, self._redis, self._unanswered = self._connector, self._redis, None, None, 0
        if redis is not None and redis.transport is not None:
            redis.transport.abortConnection()
        elif connector is not None:
            connector.disconnect()
        self._wait(None if self._stopped else RETRY_SECONDS, self.start)
        self._down(cause)
