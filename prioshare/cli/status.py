"""The command that asks a running node how it is."""

from __future__ import annotations

import json
from collections.abc import Iterable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import click

from prioshare.cli.options import BadSettings, all_settings, setting, with_settings

if TYPE_CHECKING:
    from ims_stack.address import Address

TIMEOUT = 5
MAX_ANSWER = 16_000_000
ROWS = 20
_SHARING = {True: "yes", False: "no", None: "?"}


@click.command()
@setting("--admin", "admin.listen", "HOST:PORT", "The admin listener to ask; by default the lab's, 127.0.0.1:8080.")
@click.option("--json", "as_json", is_flag=True, help="Print the API's answers as one JSON object.")
@partial(with_settings, logs=False)
def status(as_json: bool) -> None:
    """Show a running node's peers, registrations, calls and bearers.

    Exits with 1 if the node is not healthy.
    """
    from prioshare.addresses import reachable
    from prioshare.admin.settings import DEFAULT_ADDRESS, token_of

    settings = all_settings().admin
    place = reachable(settings.listen or DEFAULT_ADDRESS)
    try:
        token = token_of(settings)
    except ValueError as error:
        raise BadSettings(str(error)) from None
    limit = 1000 if as_json else ROWS
    try:
        found = {
            name: _get(place, f"{name}?limit={limit}", token) for name in ("status", "registrations", "calls", "ues")
        }
        healthy = found["status"]["health"]["ok"]
        if as_json:
            click.echo(json.dumps(found, indent=2))
        else:
            _show(found)
    except (LookupError, TypeError, ValueError):
        raise click.ClickException(f"what listens on {place} is not Prioshare's admin API") from None
    if not healthy:
        click.get_current_context().exit(1)


def _get(place: Address, route: str, token: str | None) -> Any:
    # Unlike urllib, this heeds no proxy variable and follows no redirect, so the token goes only to `place`.
    from http.client import HTTPConnection, HTTPException

    from prioshare.log_lines import printable

    connection = HTTPConnection(place.host, place.port, timeout=TIMEOUT)
    try:
        connection.request("GET", f"/api/v1/{route}", headers={"Authorization": f"Bearer {token}"} if token else {})
        response = connection.getresponse()
        answer = json.loads(response.read(MAX_ANSWER))
    except ConnectionRefusedError:
        cure = "Start `prioshare lab` or a node with --admin, and give its address here with --admin"
        raise click.ClickException(f"nothing listens on {place}. {cure}") from None
    except OSError as error:
        raise click.ClickException(f"no answer from {place}: {error.strerror or error}") from None
    except HTTPException as error:
        raise ValueError from error
    finally:
        connection.close()
    if response.status == 401:
        raise click.ClickException(f"{place} needs its token: set PRIOSHARE_ADMIN_TOKEN or admin.token")
    if response.status != 200:
        raise click.ClickException(f"{place} answers {response.status}: {printable(str(answer['error']))}")
    return answer


def _show(found: dict[str, Any]) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Column, Table
    from rich.text import Text

    from prioshare.log_lines import printable

    console = Console()
    if not console.is_terminal:
        console.width = max(console.width, 200)

    def text(value: object) -> Text:
        return Text(printable(str(value)))

    def table(title: str, headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        total = found.get(title.lower(), {}).get("total", 0)
        shown = Table(*(Column(each, overflow="fold") for each in headings), box=box.SIMPLE_HEAD, show_edge=False)
        for row in rows:
            shown.add_row(*map(text, row))
        if shown.rows:
            console.print(Text(f"\n{title}{f' ({ROWS} of {total})' if total > ROWS else ''}", "bold"), shown)

    state = found["status"]
    health = "healthy" if state["health"]["ok"] else f"not healthy: {'; '.join(state['health']['causes'])}"
    console.print(text(f"prioshare {state['command']}, up for {state['time'] - state['started']:.0f} s, is {health}"))
    peers = ((each["node"], each["peer"], each["address"], "up" if each["up"] else "down") for each in state["peers"])
    table("Peers", ("Node", "Peer", "Address", "State"), peers)
    table(
        "Registrations",
        ("Node", "User", "Contact", "Can share"),
        (
            (each["node"], each["user"], each["contact"], _SHARING[each["sharing"]])
            for each in found["registrations"]["registrations"]
        ),
    )
    table(
        "Calls",
        ("Caller", "Callee", "State", "Priority", "Shares", "Why"),
        (
            (call["caller"], call["callee"], call["state"], call["priority"], _SHARING[leg["sharing"]], leg["why"])
            for call in found["calls"]["calls"]
            for leg in call["legs"]
        ),
    )
    table(
        "UEs",
        (
            "UE",
            *(("QoS flow", "5QI") if state.get("core") == "5g" else ("Bearer", "QCI")),
            "ARP level",
            "Rules",
            "Their own levels",
        ),
        (
            (ue["address"], _name(each), each["qci"], each["arp"]["level"], each["rule_count"], _own_levels(each))
            for ue in found["ues"]["ues"]
            for each in ue["bearers"]
        ),
    )
    sizes = (
        (node, ", ".join(f"{name} {size}" for name, size in each.items())) for node, each in state["tables"].items()
    )
    table("Tables", ("Node", "Entries"), sizes)


def _name(bearer: dict[str, Any]) -> object:
    return "default" if bearer["default"] else bearer["id"] or "dedicated"


def _own_levels(bearer: dict[str, Any]) -> str:
    levels = {rule["original_arp"]["level"] for rule in bearer["rules"] if rule["original_arp"]}
    return ", ".join(map(str, sorted(levels)))
