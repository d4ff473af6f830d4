"""The commands that run one network function."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

import click

from prioshare.cli.options import S, node_settings, setting, with_admin, with_settings

if TYPE_CHECKING:
    from ims_stack.runtime import Node, Runtime

N = TypeVar("N", bound="Node")

_SIP_LISTEN = "Where to take SIP, like udp:127.0.0.1:{}; also tcp: and tls:. May repeat."


@click.command()
@setting("--listen", "pcscf.listen", "udp:HOST:PORT", _SIP_LISTEN.format(5060))
@setting("--next-hop", "pcscf.next_hop", "SIP-URI", "Your I-CSCF or S-CSCF, like sip:127.0.0.1:6060.")
@setting("--pcrf", "pcscf.pcrf", "HOST:PORT", "The policy core's Rx address; sharing needs one. May repeat.")
@setting("--pcf", "pcscf.pcf", "URL", "In place of --pcrf: a 5G PCF, like http://127.0.0.1:7777. May repeat.")
@setting("--store", "pcscf.store", "URL", "Keep registrations and calls in Redis, like redis://127.0.0.1:6379.")
@with_admin
@with_settings
def pcscf() -> None:
    """Run the P-CSCF."""
    from pcscf import Pcscf
    from pcscf.settings import PcscfSettings
    from prioshare.pacing import collect_rarely, pace

    def build(settings: PcscfSettings, runtime: Runtime) -> Pcscf:
        node = Pcscf(settings, runtime)
        if settings.batch_time:
            pace(runtime.reactor, settings.batch_time)
        runtime.reactor.callWhenRunning(collect_rarely, runtime.reactor)
        return node

    _run_node("pcscf", PcscfSettings, build)


@click.command("as")
@setting("--listen", "as.listen", "udp:HOST:PORT", _SIP_LISTEN.format(5080))
@setting("--store", "as.store", "URL", "Keep registrations in Redis, like redis://127.0.0.1:6379.")
@with_admin
@with_settings
def application_server() -> None:
    """Run the MCPTT application server."""
    from as_app import ApplicationServer
    from as_app.settings import AsSettings

    _run_node("as", AsSettings, ApplicationServer)


@click.command()
@setting("--listen", "policy.listen", "HOST:PORT", "Where Rx, Gx and Gxx peers connect, like 127.0.0.1:3868.")
@setting("--sbi", "policy.sbi", "HOST:PORT", "Also serve N5 and N7 over HTTP/2 here, like 127.0.0.1:7777.")
@with_admin
@with_settings
def policy() -> None:
    """Run the policy core, an Rx, Gx and Gxx server, and with --sbi a PCF.

    SIGHUP reads the settings again.
    """
    from policy_core import PolicyCore
    from policy_core.settings import PolicySettings

    _run_node("policy", PolicySettings, PolicyCore, sip=False, reconfigure=PolicyCore.reconfigure)


def _run_node(
    name: str,
    schema: type[S],
    build: Callable[[S, Runtime], N],
    *,
    sip: bool = True,
    reconfigure: Callable[[N, S], None] | None = None,
) -> None:
    from prioshare.cli.process import Process

    settings, log, admin = node_settings(name, schema)
    process = Process(log)
    node = build(settings, process.runtime)

    async def announce() -> None:
        # Each place is spelt as --listen takes it, and only SIP names the transport there.
        places = [place if sip else place.removeprefix("tcp:") for place in process.listening()]
        click.echo(f"prioshare {name} is listening on {', '.join(places)}")

    reload = (lambda: reconfigure(node, node_settings(name, schema)[0])) if reconfigure else None
    process.serve_with_admin(name, node, admin, announce, reload)
