"""The engine alone, with a gateway and AFs that only record."""

from ims_stack.pcc import Arp, Attachment, Qos
from policy_core.af import Notice
from policy_core.engine import Engine
from policy_core.legs import Role
from policy_core.provisioning import Outcome, Verdict
from policy_core.settings import PolicySettings
from tests.policy_core.calls import UE, group_call


class RecordingGateway:
    """Holds what it is told to, and answers when the test says so."""

    peer = "gateway"

    def __init__(self, prompt=True):
        self.prompt = prompt
        self.rules, self.pushes, self.default, self.waiting = {}, [], None, None

    def push(self, decision, done):
        assert self.waiting is None, "two pushes are in flight"
        self.pushes.append(decision)
        self.waiting = done
        if self.prompt:
            self.confirm()

    def apply(self, decision):
        for name in decision.remove:
            self.rules.pop(name, None)
        self.rules.update((rule.name, rule) for rule in decision.install)
        self.default = decision.default_bearer or self.default

    def answer(self, outcome):
        done, self.waiting = self.waiting, None
        done(outcome)

    def confirm(self):
        self.apply(self.pushes[-1])
        self.answer(Outcome(Verdict.APPLIED))

    def arps(self):
        found = {(rule.charging_id, rule.qos.arp) for rule in self.rules.values()}
        assert len(dict(found)) == len(found), "the rules of one call differ"
        return dict(found)

    def levels(self):
        return {call: arp.level for call, arp in self.arps().items()}


class RecordingAf:
    peer = "af"

    def __init__(self, name, heard):
        self.name, self.heard = name, heard

    def wants(self, notice):
        return notice is not Notice.SUCCEEDED

    def tell(self, notice, media):
        self.heard.append((self.name, {each.component for each in media}))

    def abort(self, cause):
        self.heard.append((self.name, "abort"))


class Rig:
    def __init__(self, net, prompt=True, **settings):
        self.net = net
        self.engine = Engine(PolicySettings(**settings), net.runtime.timers, net.runtime.reporter("policy"))
        self.answered, self.heard, self.features = [], [], {}
        self.gateway = self.attach("gx", Attachment(UE, subscribers=("001010000000001",)), prompt)

    def attach(self, session_id, attachment, prompt=True):
        gateway = RecordingGateway(prompt)
        self.engine.gateways.attach(Role.PCEF, session_id, attachment, gateway, gateway.apply)
        return gateway

    def send(self, name, service, offered=None):
        def done(features):
            self.answered.append(name)
            self.features[name] = features

        self.engine.authorise(name, service, offered, RecordingAf(name, self.heard), done)

    def call(self, name, priority, **fields):
        self.send(name, group_call(name, priority, **fields))

    def end(self, *names):
        for name in names:
            self.engine.terminate(name, lambda: None)

    def finish(self, *names):
        self.end(*names)
        while self.gateway.waiting:
            self.gateway.confirm()
        assert self.gateway.rules == {}
        assert self.gateway.default == Qos(5, Arp(9))
        assert self.engine.tables() == {"gx_sessions": 1, "rx_sessions": 0, "rules": 0}
        assert len(self.net.runtime.timers) == 0
