"""Every option can also come from the environment or `rigwatch.toml`, by the name of its flag.

For `replay --speed`, in falling order: RIGWATCH_REPLAY_SPEED, RIGWATCH_SPEED, `speed` in [replay], `speed` at the top.
"""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Final

from btpf.errors import suggest
from rigwatch.settings.file import DEFAULT_PATH, SettingsError, read_settings_file

# At the top of a file these names were meant for other commands, such as the `store` of an embedded lab.
_OWN_TABLE_ONLY: Final = {
    "export": ("cycles", "out"),
    "projects": ("out", "yes"),
    "select": ("chemistry", "rig"),
    "sink": ("store",),
    "watch": ("host",),
}
_SETTINGS_NAMED_LIKE_A_COMMAND: Final = ("notifications",)


def option_defaults(root: Any, config: Path | None) -> dict[str, Any]:
    """The `default_map` for the command and all under it."""
    file = read_settings_file(config)
    file = {name: value for name, value in file.items() if name not in _SETTINGS_NAMED_LIKE_A_COMMAND}
    if unknown := [name for name, value in file.items() if not _is_default(root, name, value)]:
        from rigwatch.settings.tables import Settings

        for name in set(unknown) - set(Settings.model_fields):
            known = {*Settings.model_fields, *root.commands, *_all_options(root)}
            raise SettingsError(f"{config or DEFAULT_PATH} has no setting or table {name!r}: {suggest(name, known)}")
    shared = {name: value for name, value in file.items() if name not in unknown}
    return {name: _defaults(command, [name], shared, config) for name, command in root.commands.items()}


def _defaults(command: Any, path: list[str], outer: Mapping[str, Any], config: Path | None) -> dict[str, Any]:
    own = outer.get(path[-1])
    own = own if isinstance(own, dict) else {}
    for name, value in own.items():
        if not _is_default(command, name, value):
            hint = suggest(name, {*_all_options(command), *getattr(command, "commands", ())})
            raise SettingsError(f"{config or DEFAULT_PATH}: [{'.'.join(path)}] has no option {name!r}: {hint}")
    unshared = _OWN_TABLE_ONLY.get(path[0], ())
    values = {
        name: value for name, value in outer.items() if not isinstance(value, dict) and name not in unshared
    } | own
    if hasattr(command, "commands"):
        return {name: _defaults(inner, [*path, name], values, config) for name, inner in command.commands.items()}

    defaults = {}
    for name, option in _options(command):
        scopes = [path] if name in unshared else [path, []]
        variables = ("_".join(["rigwatch", *scope, name]).upper().replace("-", "_") for scope in scopes)
        if text := next(filter(None, map(os.environ.get, variables)), None):
            defaults[option.name] = text.split(os.pathsep) if option.multiple else text
        elif name in values:
            # As text, a value meets the same checks as one that was typed.
            items = [str(item) for item in (values[name] if isinstance(values[name], list) else [values[name]])]
            if len(items) != 1 and not option.multiple:
                raise SettingsError(f"{config or DEFAULT_PATH}: {name} takes one value, not a list")
            defaults[option.name] = items if option.multiple else items[0]
    return defaults


def _is_default(command: Any, name: str, value: object) -> bool:
    return name in (getattr(command, "commands", ()) if isinstance(value, dict) else _all_options(command))


def _options(command: Any) -> Iterator[tuple[str, Any]]:
    for option in command.params:
        if option.param_type_name == "option":
            yield max(option.opts, key=len).lstrip("-").replace("-", "_"), option


def _all_options(command: Any) -> set[str]:
    if hasattr(command, "commands"):
        return {name for inner in command.commands.values() for name in _all_options(inner)}
    return {name for name, _ in _options(command)}
