"""The MRFC under an MRFP that a test scripts, for what our own MRFP does not do."""

from ims_stack.address import Address
from ims_stack.h248.endpoint import Endpoint
from ims_stack.h248.errors import Error
from ims_stack.h248.message import Action, Command, Event, Events, Media, Method, Services, Stream, Verb
from ims_stack.sip.settings import Listen, SipSettings
from prioshare.lab.endpoint import Endpoint as LabEndpoint
from tests.mrf.mrfc_rig import Rig, sdp

LOCAL = "v=0\r\nc=IN IP4 127.0.0.1\r\nm=audio 9000 RTP/AVP 0\r\n"


class Scripted:
    """Agrees to everything, but for the verbs in `errors`."""

    def __init__(self, rig, port=3900):
        self.rig, self.errors, self.local, self.added = rig, {}, LOCAL, 0
        runtime = rig.net.runtime
        self.endpoint = Endpoint(runtime, runtime.reporter("scripted"), Address("127.0.0.1", port), self.answer)
        self.endpoint.start()

    def answer(self, incoming):
        incoming.reply([self.act(action) for action in incoming.actions])

    def act(self, action):
        return Action(7 if action.context == "$" else action.context, tuple(map(self.obey, action.commands)))

    def obey(self, command):
        if code := self.errors.get(command.verb):
            return Command(command.verb, command.termination, error=Error(code))
        if command.verb is not Verb.ADD:
            return Command(command.verb, command.termination)
        self.added += 1
        return Command(Verb.ADD, f"t{self.added}", Media((Stream(local=self.local),)))

    def send(self, context, command):
        replies = []
        self.endpoint.send(self.rig.mrfc.h248_address, [Action(context, (command,))], replies.append)
        self.rig.net.run()
        return replies[0].first_error and replies[0].first_error.code

    def change(self, method, **more):
        return self.send("-", Command(Verb.SERVICE_CHANGE, "ROOT", services=Services(method, "900", **more)))

    def notify(self, termination, name, **parameters):
        observed = Events(1, (Event(name, parameters),))
        return self.send("-" if termination == "ROOT" else 7, Command(Verb.NOTIFY, termination, observed=observed))

    def finish(self):
        self.change(Method.FORCED)
        self.rig.net.wait(self.endpoint.stop())
        self.rig.finish()


def scripted(net, **settings):
    """The listed MRFP is tried before the rig's real one."""
    rig = Rig(net, mrfps=[{"address": "127.0.0.1:3900", "ecn": True}], **settings)
    mrfp = Scripted(rig)
    assert mrfp.change(Method.RESTART) is None
    return rig, mrfp


def test_ecn_is_turned_off_when_it_fails(net):
    rig, mrfp = scripted(net)
    offer = sdp("a=ecn-capable-rtp: leap")
    call = rig.call(body=offer)
    assert b"ecn" in call.last.body
    mrfp.notify("t1", "ecnrous/fail")
    assert rig.stream(Verb.MODIFY).control.properties == {"ecnrous/ecnen": "OFF"}
    assert b"ecn" not in call.reinvite(body=offer).body
    mrfp.finish()


def test_a_termination_of_no_call_is_subtracted(net):
    rig, mrfp = scripted(net)
    mrfp.notify("t9", "hangterm/thb")
    assert [(each.context, each.commands[0].termination) for each in rig.actions(Verb.SUBTRACT)] == [(7, "t9")]
    mrfp.finish()


def test_a_graceful_leave_lets_calls_run_for_its_delay(net):
    rig, mrfp = scripted(net)
    call = rig.call()
    mrfp.change(Method.GRACEFUL, delay=20)
    assert (rig.invite("conf1").status, rig.invite("conf2").status, rig.load()) == (503, 200, [1])
    net.advance(19)
    assert call.bye is None
    net.advance(2)
    assert ("out of service" in call.bye.get("reason"), len(rig.mrfc.peers())) == (True, 1)
    mrfp.finish()


def test_the_queue_moves_when_congestion_eases_or_after_a_while(net):
    rig, mrfp = scripted(net)
    rig.call()
    mrfp.notify("ROOT", "chp/mgcon", reduction="100")
    for relief in (lambda: mrfp.notify("ROOT", "chp/mgcon", reduction="40"), lambda: net.advance(2)):
        mrfp.errors = {Verb.ADD: 510}
        queued = rig.invite("conf1", "wps.0")
        mrfp.errors = {}
        mrfp.notify("ROOT", "chp/mgcon", reduction="much")
        assert queued.status == 182
        relief()
        assert queued.status == 200
    mrfp.finish()


def test_failed_commands_end_only_their_call(net):
    rig, mrfp = scripted(net)
    kept, modified = rig.call(), rig.call()
    mrfp.errors = {Verb.MODIFY: 500}
    modified.reinvite(body=sdp("a=inactive"))
    assert "error 500" in modified.bye.get("reason")
    mrfp.local = LOCAL.replace("9000", "$")
    assert rig.invite().status == 500
    assert [each.commands[0].termination for each in rig.actions(Verb.SUBTRACT)] == ["t2", "t3"]
    assert kept.bye is None
    mrfp.errors = {Verb.ADD: 411}
    assert rig.invite().status == 500
    assert "lost the conference's context" in kept.bye.get("reason")
    mrfp.finish()


def test_registrations_and_calls_are_limited(net):
    rig = Rig(net, max_mrfps=1, max_calls=1)
    mrfp = Scripted(rig)
    assert (mrfp.change(Method.RESTART), mrfp.notify("t1", "hangterm/thb")) == (510, 505)
    assert [rig.invite("conf1", priority).status for priority in (None, None, "wps.4")] == [200, 503, 200]
    mrfp.finish()


def test_the_labs_caller_with_preconditions_is_served_and_raised(net):
    rig = Rig(net)
    ue = LabEndpoint("ue", Listen.parse("udp:127.0.0.1:0"), SipSettings(), net.runtime, range(7000, 7100, 2), 5)
    ue.start()
    uri = f"sip:conf1@{rig.mrfc.address}"
    call = net.wait(ue.place("sip:a@example.org", uri, [], (), priority="mcpttp.4", preconditions=True))
    net.wait(call.raise_to_emergency("mcpttp.15"))
    assert (rig.actions(Verb.ADD)[0].priority, rig.requests()[-1].actions[0].priority) == (3, 10)
    net.wait(call.hang_up())
    net.wait(ue.stop())
    rig.finish()
