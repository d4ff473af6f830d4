"""Diameter doubles for the `net` fixture: a scripted PCRF, and a bare peer whose bytes are python-diameter's."""

from diameter.message import Message as OracleMessage
from diameter.message.avp import Avp as OracleAvp
from twisted.internet.protocol import ClientFactory, Factory, Protocol

from ims_stack.address import Address
from ims_stack.diameter import base, rx
from ims_stack.diameter.server import DiameterServer
from ims_stack.diameter.settings import ServerSettings
from ims_stack.service import (
    MCPTT_ICSI,
    Feature,
    FlowStatus,
    FlowUsage,
    MediaComponent,
    MediaType,
    PreemptionControl,
    ServiceInfo,
    SubComponent,
)

PCRF = Address("127.0.0.1", 3868)
FILTERS = ("permit in 17 from 10.0.0.7 to 10.9.9.9 5000", "permit out 17 from 10.9.9.9 to 10.0.0.7 4000")
CALL = ServiceInfo(
    ue_address="10.0.0.7",
    components=(
        MediaComponent(
            1,
            MediaType.AUDIO,
            FlowStatus.ENABLED,
            (SubComponent(1, FILTERS), SubComponent(2, FILTERS, usage=FlowUsage.RTCP)),
            41000,
            42000,
            sharing=True,
            capable=True,
            vulnerable=False,
        ),
        MediaComponent(2, MediaType.APPLICATION, FlowStatus.ENABLED, (SubComponent(1, FILTERS),), sharing=True),
    ),
    subscriber="sip:alice@ims.test",
    application=MCPTT_ICSI,
    priority=7,
    mcptt_id="mcpttp",
    preemption_control=PreemptionControl.OLDEST,
)


class FakePcrf:
    """Accepts every AAR with `code` and `features`. While `silent`, requests gather in `held` until `answer_held`."""

    def __init__(self, net, address=PCRF, host="pcrf.test"):
        handlers = {base.AA: self._take, base.SESSION_TERMINATION: self._take}
        settings = ServerSettings(origin_host=host, origin_realm="core.test")
        self.server = DiameterServer(address, {base.RX: handlers}, settings, net.runtime, net.runtime.reporter(host))
        self.net = net
        self.code = 2001
        self.str_code = None
        self.features = 0x260013
        self.silent = False
        self.requests, self.held = [], []
        self.sessions = {}
        self.server.start()

    @property
    def aars(self):
        return [rx.read_aar(request.avps) for request in self.requests if request.message.command == base.AA]

    @property
    def strs(self):
        return [request.session_id for request in self.requests if request.message.command == base.SESSION_TERMINATION]

    def answer_held(self):
        held, self.held, self.silent = self.held, [], False
        for request in held:
            self.answer(request)
        self.net.run()

    def answer(self, request):
        if request.message.command == base.SESSION_TERMINATION:
            request.answer(self.str_code or (2001 if self.sessions.pop(request.session_id, None) else 5002))
        elif self.code == 2001:
            self.sessions[request.session_id] = request.origin
            listed = base.SUPPORTED_FEATURES in request.avps and self.features is not None
            request.answer(avps=rx.write_aaa(Feature(self.features) if listed else None))
        else:
            request.answer(self.code)

    def ask(self, command, session_id, avps):
        """Send an RAR or an ASR to the newest peer, and return its Answer."""
        answers = []
        self.server.request(base.RX, command, session_id, avps, answers.append, self.server.peers[-1].host)
        self.net.run()
        (answer,) = answers
        return answer

    def stop(self):
        self.net.wait(self.server.stop())

    def _take(self, request):
        self.requests.append(request)
        if self.silent:
            self.held.append(request)
        else:
            self.answer(request)


def avp(code, value, vendor=0, mandatory=None):
    return OracleAvp.new(code, vendor, value=value, is_mandatory=mandatory)


def oracle_bytes(command, avps, *, application=0, flags=0x80, hop_by_hop=7, end_to_end=9):
    message = OracleMessage()
    header = message.header
    header.command_code, header.application_id, header.command_flags = command, application, flags
    header.hop_by_hop_identifier, header.end_to_end_identifier = hop_by_hop, end_to_end
    for item in avps:
        message.append_avp(item)
    return message.as_bytes()


class Seen:
    """A message as python-diameter reads it. `seen[code]` is the first value of that AVP, or None."""

    def __init__(self, data):
        message = OracleMessage.from_bytes(data, plain_msg=True)
        self.header, self.avps = message.header, message.avps
        self.command, self.flags = self.header.command_code, data[4]

    def all(self, code):
        return [item.value for item in self.avps if item.code == code]

    def __getitem__(self, code):
        return next(iter(self.all(code)), None)


class BarePeer(Protocol):
    """One end of a connection that does nothing unless told to."""

    def __init__(self, net, host="far.test"):
        self.net, self.host = net, host
        self.seen = []
        self.closed = False
        self._buffer = b""

    @classmethod
    def connect(cls, net, address, host="far.test", source=None):
        peer = cls(net, host)
        net.connectTCP(*address, ClientFactory.forProtocol(lambda: peer), bindAddress=source and (source, 0))
        net.run()
        return peer

    @classmethod
    def listen(cls, net, address, host="far.test"):
        """A list that gains a peer for each connection."""
        peers = []

        def accept():
            peers.append(cls(net, host))
            return peers[-1]

        net.listenTCP(address.port, Factory.forProtocol(accept), interface=address.host)
        return peers

    def dataReceived(self, data):
        self._buffer += data
        while len(self._buffer) >= 20 and len(self._buffer) >= (size := int.from_bytes(self._buffer[1:4])):
            self.seen.append(Seen(self._buffer[:size]))
            self._buffer = self._buffer[size:]

    def connectionLost(self, reason):
        self.closed = True

    def origin(self, host=None):
        return [avp(264, (host or self.host).encode()), avp(296, b"far.realm")]

    def write(self, data):
        """Send bytes, and return the last message that came in reply, if any."""
        count = len(self.seen)
        self.transport.write(data)
        self.net.run()
        return self.seen[-1] if len(self.seen) > count else None

    def ask(self, command, *avps, **header):
        return self.write(oracle_bytes(command, [*self.origin(), *avps], **header))

    def request(self, command, *avps, application=base.RX, origin=None, session="s;1"):
        avps = [avp(263, session), avp(258, application), *self.origin(origin), *avps]
        return self.write(oracle_bytes(command, avps, application=application, flags=0xC0))

    def reply(self, *avps, code=2001, origin=None, to=None):
        request = to or self.seen[-1]
        header = request.header
        session = [avp(263, request[263])] if request[263] else []
        data = oracle_bytes(
            request.command,
            [*session, *([avp(268, code)] if code else []), *self.origin(origin), *avps],
            application=header.application_id,
            flags=request.flags & 0x40,
            hop_by_hop=header.hop_by_hop_identifier,
            end_to_end=header.end_to_end_identifier,
        )
        return self.write(data)

    def greet(self, application=base.RX):
        return self.ask(257, avp(258, application))

    def welcome(self, application=base.RX):
        self.reply(avp(258, application))


def assert_nothing_left(net):
    net.run()
    assert (len(net.runtime.timers), net.getDelayedCalls(), net.pipes) == (0, [], [])


def framed(framer, data):
    framer.feed(data)
    return iter(framer.next_message, None)
