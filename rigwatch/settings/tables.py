"""The settings: the tables of `rigwatch.toml`, overridden by the environment."""

import typing
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError
from pydantic_settings import BaseSettings, PydanticBaseSettingsSource, SettingsConfigDict
from pydantic_settings import SettingsError as EnvironmentValueError

from btpf.errors import explain, suggest
from btpf.protocols import Protocols, ProtocolSettings
from btpf.segmentation.settings import SegmentationSettings
from connectors.archive.settings import ArchiveSettings
from connectors.cyclers.settings import CyclerSettings
from connectors.files.settings import FileSettings
from connectors.influx.settings import InfluxSettings
from connectors.kafka.settings import KafkaSettings
from connectors.notifications.settings import NotificationSettings
from connectors.web.settings import WebSettings
from dashboards.grafana.settings import GrafanaSettings
from rigwatch.settings.file import DEFAULT_PATH, SettingsError, read_settings_file
from rigwatch.settings.monitoring import MonitoringSettings
from stream_app.alerts import Rule
from stream_app.settings import ProcessingSettings


class Settings(BaseSettings):
    """The file's other keys are defaults for the command's options, which `option_defaults` reads and checks."""

    model_config = SettingsConfigDict(env_prefix="RIGWATCH_", env_nested_delimiter="__", extra="ignore", frozen=True)

    processing: ProcessingSettings = ProcessingSettings()
    segmentation: SegmentationSettings = SegmentationSettings()
    protocols: tuple[ProtocolSettings, ...] = ()
    files: FileSettings = FileSettings()
    archive: ArchiveSettings = ArchiveSettings()
    cyclers: tuple[CyclerSettings, ...] = ()
    rules: tuple[Rule, ...] = ()
    notifications: NotificationSettings = NotificationSettings()
    monitoring: MonitoringSettings = MonitoringSettings()
    web: WebSettings = WebSettings()
    kafka_client: KafkaSettings = KafkaSettings()
    influx_client: InfluxSettings = InfluxSettings()
    grafana_client: GrafanaSettings = GrafanaSettings()

    @property
    def protocol_settings(self) -> Protocols:
        """The segmentation settings and the SoH basis, cell by cell."""
        return Protocols(self.segmentation, self.processing.soh_basis, self.protocols)

    @classmethod
    def settings_customise_sources(
        cls,
        settings_cls: type[BaseSettings],
        init_settings: PydanticBaseSettingsSource,
        env_settings: PydanticBaseSettingsSource,
        dotenv_settings: PydanticBaseSettingsSource,
        file_secret_settings: PydanticBaseSettingsSource,
    ) -> tuple[PydanticBaseSettingsSource, ...]:
        return env_settings, init_settings


def load_settings(path: Path | None = None) -> Settings:
    file = read_settings_file(path)
    tables = {name: value for name, value in file.items() if name in Settings.model_fields}
    if file:
        tables.setdefault("processing", {})  # any file that says something replaces the settings that a store keeps
    try:
        return Settings(**tables)
    except ValidationError as error:
        raise SettingsError(f"{path or DEFAULT_PATH} or a RIGWATCH_ variable: {_explain(error)}") from None
    except EnvironmentValueError as error:
        raise SettingsError(f"a RIGWATCH_ variable that sets a list or a table must hold JSON: {error}") from None


def tables_of(annotation: Any) -> list[type[BaseModel]]:
    """The models that a field of the settings can hold."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return [annotation]
    return [section for inner in typing.get_args(annotation) for section in tables_of(inner)]


def _explain(error: ValidationError) -> str:
    for problem in error.errors():
        table_name, *inner = problem["loc"]
        is_scoped = inner in (["rig"], ["chemistry"], ["cell"]) or (not inner and isinstance(problem["input"], list))
        if table_name in ("segmentation", "processing") and is_scoped:
            return f"[{table_name}] holds for every cell. Put what differs for some in a [[protocols]] table"
        if problem["type"] == "extra_forbidden":
            *table, name = map(str, problem["loc"])
            sections = tables_of(Settings.model_fields[table[0]].annotation)
            known = {field for section in sections for field in section.model_fields} - {name}
            return f"{'.'.join(table)} has no setting {name!r}: {suggest(name, known)}"
    return explain(error)
