"""From flags to settings. A flag that stands for a setting is one `@setting` line on its command."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

if TYPE_CHECKING:
    from ims_stack.settings import Section
    from ims_stack.settings_file import Layer
    from prioshare.admin.settings import AdminSettings
    from prioshare.logs import LogSettings
    from prioshare.settings import Settings

F = TypeVar("F", bound=Callable[..., Any])
S = TypeVar("S", bound="Section")


class BadSettings(click.ClickException):
    exit_code = 2


def _given(kind: str) -> list[Any]:
    given: list[Any] = click.get_current_context().meta.setdefault(f"prioshare.{kind}", [])
    return given


def setting(name: str, key: str, metavar: str, help: str, *, hidden: bool = False) -> Callable[[F], F]:
    """A flag that sets `key`, above any file or --set. Repeated, it gives a list."""

    def keep(_context: click.Context, _option: click.Parameter, values: tuple[str, ...]) -> None:
        if values:
            _given("flags").append((name, key, list(values) if len(values) > 1 else values[0]))

    return click.option(
        name, metavar=metavar, help=f"{help}  [{key}]", hidden=hidden, multiple=True, expose_value=False, callback=keep
    )


def switch(name: str, key: str, value: str, help: str) -> Callable[[F], F]:
    """As `setting`, for a flag that takes no value."""

    def keep(_context: click.Context, _option: click.Parameter, given: bool) -> None:
        if given:
            _given("flags").append((name, key, value))

    return click.option(
        name, key.replace(".", "_"), help=f"{help}  [{key}]", is_flag=True, expose_value=False, callback=keep
    )


def with_admin(command: F) -> F:
    """Add --admin."""
    return setting("--admin", "admin.listen", "HOST:PORT", "Serve the web page, the API and metrics here.")(command)


def _collected(name: str, metavar: str, help: str) -> Callable[[F], F]:
    def keep(_context: click.Context, _option: click.Parameter, values: tuple[str, ...]) -> None:
        _given(name).extend(values)

    return click.option(name, metavar=metavar, help=help, multiple=True, expose_value=False, callback=keep)


def with_settings(command: F, *, logs: bool = True) -> F:
    """Add --config, --set, and the flags of [log]. A command with no log takes those, and does not offer them."""
    options: list[Callable[[F], F]] = [
        _collected("--config", "FILE", "Read settings from a TOML file. May repeat; the later file wins."),
        _collected("--set", "SECTION.KEY=VALUE", "Change one setting. May repeat. `prioshare config` lists them."),
        setting("--log-level", "log.level", "LEVEL", "debug, info, warning or error.", hidden=not logs),
        setting("--log-format", "log.format", "FORMAT", "text or json.", hidden=not logs),
        setting("--pcap", "log.pcap", "FILE", "Write every message to a capture for Wireshark.", hidden=not logs),
    ]
    for option in reversed(options):
        command = option(command)
    return command


def all_settings(defaults: Mapping[str, object] | None = None) -> Settings:
    """Every table. `defaults` are the command's own, by `section.key`."""
    return _load_all(_layers(defaults or {}))


def node_settings(table: str, schema: type[S]) -> tuple[S, LogSettings, AdminSettings]:
    """One node's table, [log] and [admin]. Other nodes' code is loaded only for another table, or a fault."""
    from pydantic import create_model

    from ims_stack.settings import Section
    from ims_stack.settings_file import SettingsError, load
    from prioshare.admin.settings import AdminSettings
    from prioshare.logs import LogSettings

    layers = _layers({})
    fields: dict[str, Any] = {table: (schema, schema()), "log": (LogSettings, LogSettings())}
    fields["admin"] = AdminSettings, AdminSettings()
    settings: Section
    try:
        settings = load(create_model("NodeSettings", __base__=Section, **fields), layers)
    except SettingsError:
        settings = _load_all(layers)
    tables = {type(value): value for _, value in settings}
    return tables[schema], tables[LogSettings], tables[AdminSettings]


def _layers(defaults: Mapping[str, object]) -> list[Layer]:
    from ims_stack.settings_file import SettingsError, assignment, flag, read_file

    try:
        return [
            *(flag("defaults", key, value) for key, value in defaults.items()),
            *(read_file(Path(name)) for name in _given("--config")),
            *(assignment(text) for text in _given("--set")),
            *(flag(*given) for given in _given("flags")),
        ]
    except SettingsError as error:
        raise BadSettings(str(error)) from None


def _load_all(layers: list[Layer]) -> Settings:
    from ims_stack.settings_file import SettingsError, load
    from prioshare.settings import Settings

    try:
        return load(Settings, layers)
    except SettingsError as error:
        raise BadSettings(str(error)) from None


def choose(kind: str, name: str, names: list[str]) -> str:
    """Check a name against a list that is too costly to load for --help."""
    if name not in names:
        raise click.UsageError(f"there is no {kind} {name!r}. Choose from: {', '.join(names)}.")
    return name
