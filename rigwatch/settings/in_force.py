"""The settings that a store keeps, so that a lab goes on as it was from any folder and on any computer.

Passwords and tokens are never kept.
"""

import json
import logging
import os
import sqlite3
from collections.abc import Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, Final
from zoneinfo import ZoneInfo

from pydantic import BaseModel, SecretStr, TypeAdapter, ValidationError

from connectors.store import open_store
from connectors.store.facts import fact, set_fact
from connectors.store.writer import StoreWriter
from rigwatch.settings.tables import Settings

LAB_TABLES: Final = (
    "processing",
    "segmentation",
    "protocols",
    "rules",
    "files",
    "archive",
    "notifications",
    "monitoring",
)
_KEY: Final = "settings in force"
_ZONE: Final = "time zone"
_LEFT_OUT: Final = object()

_log = logging.getLogger(__name__)


def are_given(settings: Settings) -> bool:
    """Whether they come from a settings file or a program. Variables of the environment only add to a store's."""
    names = {name.upper().split("__")[0] for name in os.environ}
    is_whole = settings.model_fields_set >= {"processing", "files"}
    return is_whole or any(
        it in settings.model_fields_set and f"RIGWATCH_{it.upper()}" not in names for it in LAB_TABLES
    )


def settings_in_force(
    settings: Settings, store: Path | None, feeders: Sequence[str] = (), tell: bool = True
) -> Settings:
    """These settings if they are given, and else the store's: those of the first of `feeders` that has any."""
    if store is None or not store.is_file():
        return settings
    with closing(open_store(store)) as connection:
        kept = {} if are_given(settings) else _kept(connection, feeders)
        zone = fact(connection, _ZONE)
    secrets, changes = kept.pop("secrets", []), dict[str, Any]()
    for name, table in kept.items():
        with suppress(ValidationError):  # such as a recipient that is nothing without its password
            changes[name] = _restored(name, table, settings, store)
    if changes and tell:
        _log.warning(
            "No settings file was found or it is empty, so the settings that %s keeps go on. To go back to the "
            "defaults, start once with a settings file that holds only the line [processing]",
            store,
        )
    if changes:  # they now count as given
        settings = settings.model_copy(update={"processing": settings.processing, "files": settings.files} | changes)
    if lacking := [name for name in secrets if tell and not _value_at(settings, name)]:
        _log.warning(
            "A store keeps no passwords, so these are not in force until you give them: %s", ", ".join(lacking)
        )
    if zone and not settings.files.timezone and zone != local_zone():
        if tell:
            _log.warning("Dates with no zone are read in %s, as the store has it. files.timezone changes that", zone)
        files = settings.files.model_copy(update={"timezone": zone})
        files.model_fields_set.discard("timezone")
        given, settings = settings.model_fields_set, settings.model_copy(update={"files": files})
        settings.model_fields_set.intersection_update(given)  # nobody has set it, so it is not kept as a setting
    return settings


def keep_in_force(settings: Settings, store: Path, feeder: str = "") -> None:
    """Note in a store the settings that it is fed with, and the time zone of the computer that first feeds it."""
    secrets: list[str] = []
    given = (name for name in LAB_TABLES if name in settings.model_fields_set)
    tables = {name: _plain(getattr(settings, name), name, store.absolute().parent, secrets) for name in given}
    text = json.dumps({name: table for name, table in tables.items() if table} | {"secrets": secrets}, sort_keys=True)
    with closing(StoreWriter(store)) as writer, writer.transaction():
        for key in {_KEY, f"{_KEY} {feeder}".strip()} if are_given(settings) or tables else ():
            set_fact(writer.connection, key, text)
        if fact(writer.connection, _ZONE) is None and (zone := local_zone()):
            set_fact(writer.connection, _ZONE, zone)


def local_zone() -> str:
    """This computer's time zone by name. It is empty where the system does not tell it, as on Windows."""
    name = os.environ.get("TZ", "").lstrip(":") or str(Path("/etc/localtime").resolve())
    try:
        return ZoneInfo(name.rpartition("zoneinfo/")[2]).key
    except (KeyError, ValueError, OSError):
        return ""


def _kept(connection: sqlite3.Connection, feeders: Sequence[str]) -> dict[str, Any]:
    texts = (fact(connection, key) for key in (*(f"{_KEY} {feeder}" for feeder in feeders), _KEY))
    # Release 2.0 kept only what the processor needs, for each cell.
    earlier = connection.execute("SELECT value FROM facts WHERE key GLOB 'settings [0-9a-f]*' ORDER BY rowid DESC")
    said = (text for (text,) in earlier if any(json.loads(text).values()))
    tables: dict[str, Any] = json.loads(next(filter(None, texts), None) or next(said, "{}"))
    return {name: table for name, table in tables.items() if table and name in (*LAB_TABLES, "secrets")}


def _plain(value: Any, name: str, folder: Path, secrets: list[str]) -> Any:
    """What was set of a value, as JSON, with paths from the store's folder. `secrets` gains what is left out."""
    if isinstance(value, SecretStr):
        secrets += [name] * (name not in secrets)
        return _LEFT_OUT
    if isinstance(value, Path):
        with suppress(ValueError):  # on another drive
            return {"path": os.path.relpath(value.absolute(), folder)}
        return {"path": str(value.absolute())}
    if isinstance(value, BaseModel):
        fields = (key for key in type(value).model_fields if key in value.model_fields_set or key == "kind")
        items = ((key, _plain(getattr(value, key), f"{name}.{key}", folder, secrets)) for key in fields)
        return {key: item for key, item in items if item is not _LEFT_OUT}
    if isinstance(value, dict | tuple | list):
        parts = [_plain(item, name, folder, secrets) for item in (value.values() if isinstance(value, dict) else value)]
        is_secret = any(part is _LEFT_OUT for part in parts)
        return _LEFT_OUT if is_secret else dict(zip(value, parts, strict=True)) if isinstance(value, dict) else parts
    return TypeAdapter(Any).dump_python(value, mode="json")


def _restored(name: str, table: Any, settings: Settings, store: Path) -> Any:
    """A kept table, under what the environment gives."""
    present = getattr(settings, name)
    if isinstance(table, dict):
        is_path = {key: isinstance(value, dict) and list(value) == ["path"] for key, value in table.items()}
        table = {key: store.parent / value["path"] if is_path[key] else value for key, value in table.items()}
        table |= {key: getattr(present, key) for key in present.model_fields_set}
    elif name in settings.model_fields_set:
        return present
    kind: Any = Settings.model_fields[name].annotation
    return TypeAdapter(kind).validate_python(table)


def _value_at(settings: Settings, name: str) -> object:
    value: object = settings
    for part in name.split("."):
        value = getattr(value, part, None)
    return value
