"""The lab's packet gateway: a PCEF or an SMF, by its link to the policy core. It carries no packets."""

from __future__ import annotations

from collections.abc import Callable

from twisted.internet.defer import Deferred, fail

from ims_stack.address import Address, ip_of
from ims_stack.pcc import Access, Attachment, BitRates, Rule, RuleFailure, RuleReport, UeRequest
from ims_stack.runtime import Runtime
from ims_stack.sbi.message import Url
from prioshare.lab.attachments import Attachments, Terminal
from prioshare.lab.attachments import GatewayError as GatewayError
from prioshare.lab.bearers import DEFAULT_BEARER_ID, Bearers
from prioshare.lab.enforcer import Connection, Enforcer
from prioshare.lab.gateway_settings import GatewaySettings
from prioshare.lab.gx_link import GxLink
from prioshare.lab.link import Done, Link, Outcome, Read, Session, Unreadable
from prioshare.lab.n7_link import N7Link


class Gateway:
    """A UE is known by its IP address, and has one APN. With a PCF's URL for `policy`, the gateway is an SMF."""

    def __init__(self, settings: GatewaySettings, policy: Address | Url, runtime: Runtime) -> None:
        self._settings = settings
        self._report = runtime.reporter("gateway")
        self.is_5g = isinstance(policy, Url)
        self._link: Link = (
            N7Link(settings, policy, runtime, self._report, self)
            if isinstance(policy, Url)
            else GxLink(settings, policy, runtime, self._report, self)
        )
        self.terms = self._link.terms
        self._enforcer = Enforcer(
            settings, runtime.timers, self._report, lambda each: self.detach(each.address), self.terms
        )
        self._far_end = f"the {self.terms.policy} at {policy}"
        self._ues = Attachments(
            settings, self._link, self._far_end, runtime.timers, self._report, self._take_decision, self._enforcer.close
        )

    def start(self) -> None:
        self._ues.start()
        self._link.start()

    def stop(self) -> Deferred[None]:
        self._ues.stop()
        return self._link.stop()

    def tables(self) -> dict[str, int]:
        """`gx_sessions` counts attached UEs; the others are empty while there is no call or emergency session."""
        connections = self._connections()
        return self._link.tables() | {
            "gx_sessions": len(self._ues),
            "dedicated_bearers": sum(each.table.dedicated_count for each in connections),
            "rules": sum(len(each.pcc_rules) or each.table.rule_count for each in connections),
        }

    @property
    def ready(self) -> bool:
        """Whether the connection to the policy core is up."""
        return self._link.ready

    def peers(self) -> list[tuple[str, str, bool]]:
        return self._link.peers()

    def health(self) -> list[str]:
        return [] if self.ready else [f"the {self.terms.gateway} has no connection to {self._far_end}"]

    @property
    def ues(self) -> list[str]:
        """The addresses of the attached UEs."""
        return [ue.address for ue in self._ues if ue.is_attached]

    @property
    def budget(self) -> int | None:
        return self._enforcer.cell.budget

    @property
    def gbr_in_use(self) -> BitRates:
        return self._enforcer.cell.in_use

    def bearers(self, ue_address: str) -> Bearers:
        """Raises GatewayError if the UE is not attached."""
        return self._attached(ue_address)[1].table.snapshot()

    def rules(self, ue_address: str) -> list[Rule]:
        """Those on the UE's bearers. Raises GatewayError if it is not attached."""
        return self._attached(ue_address)[1].table.rules()

    def apn(self, ue_address: str) -> str | None:
        ue = self._ues.get(ue_address)
        return ue.attachment.apn if ue else None

    def in_call(self, ue_address: str) -> bool:
        """Whether the UE has a dedicated bearer, or a call's rule on its default one."""
        ue = self._ues.get(ue_address)
        table = ue.connection.table if ue and ue.connection else None
        return bool(table and (table.dedicated_count or any(rule.charging_id for rule in table.default_rules())))

    def set_budget(self, budget: int | None) -> None:
        """Change gbr_budget. The worst bearers are dropped, and reported, until the rest fit."""
        if budget is not None and budget < 0:
            raise GatewayError(f"a budget cannot be {budget} bit/s")
        for connection, reports in self._enforcer.set_budget(budget, self._connections()).items():
            ue = self._ues[connection.address]
            self._tell_policy(ue, ue.sessions[0], reports)

    def drop_bearer(self, ue_address: str, bearer_id: int) -> None:
        """Lose a bearer and report its rules. The default bearer takes the UE with it. Raises GatewayError."""
        ue, connection = self._attached(ue_address)
        if bearer_id == DEFAULT_BEARER_ID:
            self.detach(ue_address)
        elif report := self._enforcer.drop(connection, bearer_id, f"the {self.terms.gateway} was told to"):
            self._tell_policy(ue, ue.sessions[0], [report])
        else:
            raise GatewayError(f"UE {ue_address} has no {self.terms.bearer} {bearer_id}")

    def request_resources(self, ue_address: str, request: UeRequest) -> Deferred[int]:
        """Ask in the UE's name, and install what the answer grants. Gives the result code. Raises GatewayError."""
        ue, _ = self._attached(ue_address)
        code: Deferred[int] = Deferred()
        self._update(ue, ue.sessions[0], lambda outcome: code.callback(outcome.code), ue_request=request)
        return code

    def attach(
        self,
        ue_address: str,
        apn: str = "ims",
        *,
        subscriber: str | None = None,
        access: int = Access.EPS,
        network_requests: bool = True,
    ) -> Deferred[None]:
        """Give the UE a default bearer, unless it has one on any APN. Fails with GatewayError.

        `subscriber` is an IMSI or a SIP URI. Without one, a URI is made of the address.
        """
        address = ip_of(ue_address)
        if address is None or "%" in address:
            return fail(GatewayError(f"cannot attach {ue_address!r}: it is not a plain IP address"))
        ipv4, ipv6, host = (None, f"{address}/128", f"[{address}]") if ":" in address else (address, None, address)
        return self._ues.attach(Attachment(ipv4, ipv6, apn, (subscriber or f"sip:{host}",), access, network_requests))

    def detach(self, ue_address: str) -> Deferred[None]:
        """Release the UE's bearers, if it has any. Fires once the policy core has answered, or cannot."""
        return self._ues.detach(ue_address)

    def _attached(self, ue_address: str) -> tuple[Terminal, Connection]:
        ue = self._ues.get(ue_address)
        if ue is None or ue.connection is None or not ue.is_attached:
            raise GatewayError(f"UE {ue_address} is not attached")
        return ue, ue.connection

    def _connections(self) -> list[Connection]:
        return [ue.connection for ue in self._ues if ue.connection]

    def connected(self) -> None:
        """For the link."""
        self._ues.check_all()

    def decided(self, session: Session, read: Read, answer: Callable[[list[RuleReport]], None]) -> None:
        """For the link."""
        ue = self._ues[session.attachment.address]
        reports = self._enforce(ue, session, read)
        late = (None, RuleFailure.RESOURCE_ALLOCATION) if self._settings.report_failures == "update" else (None,)
        answer([report for report in reports if report.failure not in late])
        self._tell_policy(ue, session, [report for report in reports if report.failure in late])

    def released(self, session: Session, why: str) -> None:
        """For the link."""
        address = session.attachment.address
        text = f"The {self.terms.policy} ends the {self.terms.session} of UE {address}: {why}"
        self._report("ue-released", text, level="warning", session=session.id, ue=address)
        self.detach(address)

    def _take_decision(self, ue: Terminal, session: Session, read: Read) -> None:
        """One that came in an answer. Raises Unreadable."""
        self._tell_policy(ue, session, self._enforce(ue, session, read))

    def _enforce(self, ue: Terminal, session: Session, read: Read) -> list[RuleReport]:
        connection, binds = ue.connection, session is ue.sessions[0]
        assert connection is not None
        installed = connection.table.rule if binds else connection.pcc_rules.get
        decision, reports = read(installed)
        for report in reports:
            self._enforcer.refused(connection, list(report.names), report.cause)
        return reports + (self._enforcer.apply if binds else self._enforcer.keep_pcc_rules)(connection, decision)

    def _tell_policy(self, ue: Terminal, session: Session, reports: list[RuleReport]) -> None:
        if reports:
            self._update(ue, session, lambda _outcome: None, tuple(reports))

    def _update(
        self,
        ue: Terminal,
        session: Session,
        done: Done,
        reports: tuple[RuleReport, ...] = (),
        ue_request: UeRequest | None = None,
    ) -> None:
        def answered(outcome: Outcome) -> None:
            problem = str(outcome) if reports and not outcome.read else ""
            if outcome.read and self._ues.is_current(ue, session):
                try:
                    self._take_decision(ue, session, outcome.read)
                except Unreadable as error:
                    problem = f"its answer cannot be read: {error}"
            if problem and self._ues.is_current(ue, session):
                text = f"The {self.terms.policy} did not take an update for UE {ue.address}: {problem}"
                self._report("update-failed", text, level="warning", session=session.id, ue=ue.address)
            done(outcome)

        self._link.update(session, answered, reports, ue_request)
