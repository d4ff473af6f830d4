"""A whole network in one process. Its nodes meet only over their sockets."""

from __future__ import annotations

import ipaddress
from collections.abc import Callable
from typing import TypeVar

from twisted.internet.defer import Deferred

from as_app import ApplicationServer
from ims_stack.address import Address
from ims_stack.runtime import Node, Runtime, StartupError
from ims_stack.sbi.message import Url
from ims_stack.sip.priority import MCPTT_NAMESPACES, Priority
from ims_stack.sip.settings import Listen, parse_sip_uri
from ims_stack.terms import EPC, FIVE_GC
from mrf.mrfc import Mrfc
from mrf.mrfp import Mrfp
from pcscf import Pcscf
from pcscf.settings import Preemption
from policy_core import PolicyCore
from prioshare.addresses import reachable
from prioshare.lab.gateway import Gateway
from prioshare.lab.group_server import GroupServer
from prioshare.lab.media_server import MRFPS, for_mrfc, for_mrfp
from prioshare.lab.scscf import TERMINATING, Scscf
from prioshare.lab.ue import Ue
from prioshare.settings import Settings

READY_WITHIN = 10.0
_SBI = Address("127.0.0.1", 7777)
_ANY_PORT = Listen("udp", Address("127.0.0.1", 0))

N = TypeVar("N", bound=Node)


class Lab:
    """The nodes are there to be used once `start` has returned."""

    policy: PolicyCore
    gateway: Gateway
    group_server: GroupServer
    scscf: Scscf
    pcscf: Pcscf
    mrfc: Mrfc
    mrfps: dict[str, Mrfp]

    def __init__(self, settings: Settings, runtime: Runtime, *, free_ports: bool = False) -> None:
        self.is_5g = settings.lab.core == "5g"
        self.terms = FIVE_GC if self.is_5g else EPC
        settings = with_sbi(settings)
        self.settings = on_free_ports(settings) if free_ports else settings
        self.runtime = runtime
        self.addresses: dict[str, str] = {}
        """Where each node listens, by its name for people."""
        self.ues: list[Ue] = []
        self._nodes: dict[str, Node] = {}
        """In the order of starting: each comes after those whose address it needs."""

    @property
    def core(self) -> dict[str, Node]:
        """The running nodes but the UEs, by name."""
        return {name: node for name, node in self._nodes.items() if not isinstance(node, Ue)}

    def start(self) -> None:
        settings, runtime = self.settings, self.runtime
        inner = {"lab.scscf": settings.lab.scscf, "lab.group_server": settings.lab.group_server}
        inner["the first of mrfc.listen"] = settings.mrfc.listen[0]
        for key, place in (inner | {"the first of as.listen": settings.as_.listen[0]}).items():
            if place.transport != "udp":
                raise StartupError(f"{key} is {place}, but the lab's core runs on UDP. Only pcscf.listen may differ")
        self.policy = self._start("policy", PolicyCore(settings.policy, runtime))
        policy = reachable(self.policy.address)
        pcf = self._pcf()
        link = pcf if pcf and self.is_5g else policy
        self.gateway = self._start("gateway", Gateway(settings.lab.gateway, link, runtime))
        server = settings.lab.application_server
        if server is None:
            ours = self._start("as", ApplicationServer(settings.as_, runtime))
            server = parse_sip_uri(f"sip:{reachable(ours.address)}")
        self.group_server = self._start("group-server", GroupServer(settings.lab, runtime))
        groups = parse_sip_uri(self.group_server.uri())
        scscf = Scscf(settings.lab, runtime, application_server=server, group_server=groups, gateway=self.gateway)
        self.scscf = self._start("scscf", scscf)
        self.group_server.routes = [f"<{scscf.uri(TERMINATING)};lr>"]
        self._start_media_server()
        listen, core = settings.pcscf.listen, scscf.address.host
        if not any(each.transport == "udp" and (":" in each.address.host) == (":" in core) for each in listen):
            listen = (*listen, Listen("udp", Address(core, 0)))  # the side towards the S-CSCF
        wiring: dict[str, object] = {"listen": listen, "next_hop": parse_sip_uri(scscf.uri())}
        wiring |= {"pcrf": (), "pcf": (pcf,)} if self.is_5g else {"pcrf": (policy,), "pcf": ()}
        if "preemption" not in settings.pcscf.model_fields_set:
            wiring["preemption"] = _preemption(settings)
        self.pcscf = self._start("pcscf", Pcscf(settings.pcscf.model_copy(update=wiring), runtime))
        self.addresses = {
            "P-CSCF": ", ".join(map(_uri_of, self.pcscf.listeners)),
            "S-CSCF": scscf.uri(),
            "AS": f"{server}{' (yours)' if settings.lab.application_server else ''}",
            "group server": groups.text,
            "MRFC": f"sip:{self.mrfc.address}",
            "MRFC, H.248": str(self.mrfc.h248_address),
            "MRFPs": ", ".join(str(mrfp.address) for mrfp in self.mrfps.values()),
            "policy core": f"tcp:{self.policy.address}",
        } | ({"PCF": str(pcf)} if pcf else {})

    def _start_media_server(self) -> None:
        settings, scscf = self.settings, self.scscf

        def start_mrfc(*, customary: bool) -> Mrfc:
            return self._start("mrfc", Mrfc(for_mrfc(settings.mrfc, scscf.address, customary=customary), self.runtime))

        try:
            self.mrfc = start_mrfc(customary=settings.lab.scscf.address.port != 0)
        except StartupError:  # Nobody needs to know its ports, so another lab may as well have them.
            self._nodes.pop("mrfc").stop()
            self.mrfc = start_mrfc(customary=False)
        scscf.route_conferences(settings.mrfc.conference_prefix, parse_sip_uri(f"sip:{reachable(self.mrfc.address)}"))
        processor = for_mrfp(settings.mrfp, settings.mrfc, self.mrfc.h248_address)
        self.mrfps = {name: self._start(name, Mrfp(processor, self.runtime, name)) for name in MRFPS}

    def _pcf(self) -> Url | None:
        if (address := self.policy.sbi_address) is None:
            return None
        scheme = "https" if self.settings.policy.http.transport == "tls" else "http"
        return Url.parse(f"{scheme}://{reachable(address)}")

    async def ready(self) -> None:
        """Wait for Rx and Gx, or N5 and N7, and for H.248 to come up, or raise StartupError."""
        if not await self.until(lambda: self.pcscf.ready and self.gateway.ready, READY_WITHIN):
            who = self.terms.gateway if self.pcscf.ready else "P-CSCF"
            if self.is_5g:
                raise StartupError(f"the {who} did not connect to the PCF at {self._pcf()} within {READY_WITHIN:g} s")
            raise StartupError(
                f"the {who} did not connect to the policy core at {self.policy.address} within {READY_WITHIN:g} s. "
                "Check the Diameter identities and policy.peers in the settings"
            )
        if not await self.until(lambda: sum(up for _, _, up in self.mrfc.peers()) >= len(MRFPS), READY_WITHIN):
            raise StartupError(
                f"the MRFPs did not register with the MRFC at {self.mrfc.h248_address} within {READY_WITHIN:g} s. "
                "Check the tables [mrfc] and [mrfp] in the settings"
            )

    def stop(self) -> Deferred[None]:
        return Deferred.fromCoroutine(self._stop())

    def tables(self) -> dict[str, int]:
        """Every node's tables, as `node.table`."""
        return {f"{name}.{table}": size for name, node in self._nodes.items() for table, size in node.tables().items()}

    def add_ue(self, user: str) -> Ue:
        """A started UE for a SIP URI or a user of the lab's domain, with an address of its own if there is one."""
        identity = user if user.startswith("sip:") else f"sip:{user}@{self.settings.lab.domain}"
        pcscf = reachable(next(each.address for each in self.pcscf.listeners if each.transport == "udp"))
        name = f"ue{len(self.ues) + 1}"

        def at(host: str) -> Ue:
            return self._start(name, Ue(identity, host, pcscf, self.settings.lab.sip, self.runtime))

        own = str(ipaddress.IPv4Address("127.0.0.2") + len(self.ues))
        try:
            ue = at(own if pcscf.host.startswith("127.") else pcscf.host)
        except StartupError:  # macOS has only 127.0.0.1.
            ue = at(pcscf.host)
        ue.queue_time = self.settings.mrfc.queue_time
        self.ues.append(ue)
        return ue

    async def until(self, condition: Callable[[], object], seconds: float) -> bool:
        """Look at each tick of the timers, and return whether the condition came to hold in time."""
        deadline = self.runtime.timers.now() + seconds
        while not condition():
            if self.runtime.timers.now() >= deadline:
                return False
            await self.pause(0.01)
        return True

    def pause(self, seconds: float) -> Deferred[None]:
        done: Deferred[None] = Deferred(lambda _: timer.cancel())
        timer = self.runtime.timers.after(seconds, lambda: done.callback(None))
        return done

    def _start(self, name: str, node: N) -> N:
        self._nodes[name] = node
        node.start()
        return node

    async def _stop(self) -> None:
        # One at a time, so that the last STRs and CCR-Ts still find the policy core.
        while self._nodes:
            await self._nodes.popitem()[1].stop()


def with_sbi(settings: Settings) -> Settings:
    """On a 5G core, the policy core serves N5 and N7 though the settings name no address for them."""
    if settings.lab.core != "5g" or settings.policy.sbi:
        return settings
    return settings.model_copy(update={"policy": settings.policy.model_copy(update={"sbi": _SBI})})


def _preemption(settings: Settings) -> tuple[Preemption, ...]:
    """Calls at the AS's priorities for imminent peril and emergency may evict others, and an emergency is safe."""

    def lowest(priorities: tuple[Priority, ...]) -> int | None:
        return min((each.value for each in priorities if each.namespace in MCPTT_NAMESPACES), default=None)

    peril, emergency = lowest(settings.as_.policy.imminent_peril), lowest(settings.as_.policy.emergency)
    entries = []
    if peril is not None and (emergency is None or peril < emergency):
        entries.append(Preemption(from_priority=peril, control="oldest", capable=True))
    if emergency is not None:
        entries.append(Preemption(from_priority=emergency, control="oldest", capable=True, vulnerable=False))
    return tuple(entries)


def _uri_of(listener: Listen) -> str:
    transport = "" if listener.transport == "udp" else f";transport={listener.transport}"
    return f"sip:{listener.advertise or listener.address}{transport}"


def on_free_ports(settings: Settings) -> Settings:
    return settings.model_copy(
        update={
            "pcscf": settings.pcscf.model_copy(update={"listen": (_ANY_PORT,)}),
            "as_": settings.as_.model_copy(update={"listen": (_ANY_PORT,), "trusted": ()}),
            "policy": settings.policy.model_copy(
                update={"listen": _ANY_PORT.address, "sbi": settings.policy.sbi and _ANY_PORT.address}
            ),
            "mrfc": settings.mrfc.model_copy(update={"listen": (_ANY_PORT,), "h248": _ANY_PORT.address}),
            "lab": settings.lab.model_copy(update={"scscf": _ANY_PORT, "group_server": _ANY_PORT}),
        }
    )
