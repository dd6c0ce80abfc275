"""The `[kafka_client]` table of the settings."""

from btpf.section import Section


class KafkaSettings(Section):
    """How Kafka is reached."""
