"""The settings: `rigwatch.toml`, overridden by the environment."""

import tomllib
from pathlib import Path

from pydantic_settings import BaseSettings, SettingsConfigDict

from btpf.segmentation.settings import SegmentationSettings
from connectors.cyclers.settings import CyclerSettings
from connectors.files.settings import FileSettings
from connectors.influx.settings import InfluxSettings
from connectors.kafka.settings import KafkaSettings
from connectors.notifications.settings import NotificationSettings
from connectors.web.settings import WebSettings
from stream_app.settings import ProcessingSettings


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="RIGWATCH_", env_nested_delimiter="__", extra="ignore")

    processing: ProcessingSettings = ProcessingSettings()
    segmentation: SegmentationSettings = SegmentationSettings()
    files: FileSettings = FileSettings()
    cyclers: tuple[CyclerSettings, ...] = ()
    notifications: NotificationSettings = NotificationSettings()
    web: WebSettings = WebSettings()
    kafka_client: KafkaSettings = KafkaSettings()
    influx_client: InfluxSettings = InfluxSettings()


def load_settings(path: Path | None = None) -> Settings:
    path = path or Path("rigwatch.toml")
    return Settings(**(tomllib.loads(path.read_text()) if path.exists() else {}))
