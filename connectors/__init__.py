"""Everything that touches the outside: files, cyclers, datasets, Kafka, InfluxDB, SQLite and notifications."""
