import socket
import struct
from types import SimpleNamespace

import pytest
from twisted.internet import error, tcp
from twisted.internet.protocol import ClientFactory, Protocol

from prioshare import pacing
from prioshare.pacing import Batching, pace, read_into_one_buffer


class Loop:
    """A reactor for which a message is always `gap` seconds away."""

    def __init__(self, gap, interval=0.002):
        self.gap, self.time, self.sleeps, self.timeouts, self.flushes = gap, 100.0, [], [], []
        self.turn = Batching(self.poll, interval, lambda: self.flushes.append(self.time), lambda: self.time, self.sleep)

    def poll(self, timeout):
        self.timeouts.append(timeout)
        self.time += self.gap

    def sleep(self, seconds):
        self.sleeps.append(seconds)
        self.time += seconds

    def run(self, seconds, timeout=None):
        self.sleeps.clear()
        end = self.time + seconds
        while self.time < end:
            self.turn(timeout)


def test_a_few_calls_never_wait():
    loop = Loop(0.0001)
    for _ in range(10):
        loop.run(0.005)
        loop.time += 1
        assert loop.sleeps == []


@pytest.mark.parametrize("interval", [0.002, 0.005, 0.05])
def test_under_load_it_wakes_once_in_each_interval_and_stops_when_the_load_does(interval):
    loop = Loop(0.0005, interval)
    loop.run(0.3)
    loop.run(1)
    assert loop.sleeps == pytest.approx([interval - 0.0005] * len(loop.sleeps))
    assert len(loop.sleeps) == pytest.approx(1 / interval, abs=1)
    loop.time += 1
    loop.run(0.05)
    assert loop.sleeps == []


def test_neither_a_timer_nor_a_write_waits():
    loop = Loop(0.0005)
    loop.run(0.3)
    loop.run(0.05, timeout=0.001)
    assert (max(loop.sleeps), loop.timeouts[-1]) == (0.001, 0)
    start = loop.time
    loop.turn(None)
    assert loop.flushes[-1] == start < loop.time


@pytest.fixture(params=["with Twisted's private names", "without"])
def wired(request, monkeypatch):
    """A paced reactor that is turned by hand, its end of a TCP connection, and the other end as a plain socket."""
    if request.param == "without":
        monkeypatch.setattr(pacing, "_EPOLL_PARTS", ("_renamed",))
    reactor, ours = (
        pytest.importorskip("twisted.internet.epollreactor", exc_type=ImportError).EPollReactor(),
        Protocol(),
    )
    pace(reactor, 0.002)
    monkeypatch.setattr(tcp.Connection, "doRead", tcp.Connection.doRead)  # so that it is put back
    read_into_one_buffer()
    ours.heard, ours.lost = [], []
    ours.dataReceived, ours.connectionLost = ours.heard.append, ours.lost.append

    def until(done):
        for _ in range(5000):
            if done():
                return
            reactor.runUntilCurrent()
            reactor.doIteration(0.001)
        raise AssertionError("it never happened")

    with socket.create_server(("127.0.0.1", 0)) as listener:
        reactor.connectTCP(*listener.getsockname(), ClientFactory.forProtocol(lambda: ours), timeout=None)
        until(lambda: ours.connected)
        with listener.accept()[0] as theirs:
            theirs.settimeout(5)
            yield SimpleNamespace(reactor=reactor, ours=ours, theirs=theirs, until=until)
    reactor.disconnectAll()


def test_what_a_turn_has_written_leaves_together_before_the_reactor_waits(wired):
    wired.ours.transport.write(b"one ")
    wired.ours.transport.write(b"two")
    assert wired.reactor.getWriters() == []
    wired.reactor.doIteration(0)
    assert (wired.theirs.recv(100), wired.reactor.getWriters()) == (b"one two", [])
    wired.theirs.send(b"three")
    wired.until(lambda: wired.ours.heard == [b"three"])


def test_a_slow_reader_gets_every_byte_and_the_producer_is_resumed(wired):
    said, got = [], bytearray()
    producer = SimpleNamespace(
        pauseProducing=lambda: said.append("pause"), resumeProducing=lambda: said.append("go"), stopProducing=list
    )
    wired.ours.transport.registerProducer(producer, True)
    data = bytes(range(256)) * 40_000
    for at in range(0, len(data), 50_000):
        wired.ours.transport.write(data[at : at + 50_000])
        wired.reactor.doIteration(0)
    assert (said[-1], wired.reactor.getWriters()) == ("pause", [wired.ours.transport])
    wired.until(lambda: got.extend(wired.theirs.recv(2**20)) or len(got) == len(data))
    assert (got == data, said[-1], wired.reactor.getWriters()) == (True, "go", [])


def test_a_connection_that_is_closed_sends_its_last_words(wired):
    wired.ours.transport.write(b"bye")
    wired.ours.transport.loseConnection()
    wired.until(lambda: wired.ours.lost)
    assert (wired.theirs.recv(100), wired.theirs.recv(100), len(wired.ours.lost)) == (b"bye", b"", 1)


def test_a_write_that_fails_ends_the_connection(wired):
    wired.ours.transport.stopReading()
    wired.theirs.close()
    wired.until(lambda: wired.ours.transport.write(b"anyone?") or wired.ours.lost)
    assert (len(wired.ours.lost), wired.reactor.getWriters()) == (1, [])


@pytest.mark.parametrize(("linger", "ending"), [(0, error.ConnectionDone), (1, error.ConnectionLost)])
def test_each_read_is_its_own_and_a_reset_is_told_from_a_close(wired, linger, ending):
    for count, data in enumerate((b"the first", b"second"), 1):
        wired.theirs.send(data)
        wired.until(lambda count=count: len(wired.ours.heard) == count)
    wired.theirs.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", linger, 0))
    wired.theirs.close()
    wired.until(lambda: wired.ours.lost)
    assert (wired.ours.heard, wired.ours.lost[0].type) == ([b"the first", b"second"], ending)
