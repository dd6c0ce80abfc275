#!/bin/sh
# InfluxDB's image runs this once, when it has made the bucket.
set -eu

# InfluxQL knows databases, not buckets, so it needs a mapping from one to the other.
influx v1 dbrp create --org "$DOCKER_INFLUXDB_INIT_ORG" --bucket-id "$DOCKER_INFLUXDB_INIT_BUCKET_ID" \
    --db "$DOCKER_INFLUXDB_INIT_BUCKET" --rp autogen --default

# Whoever can see a dashboard can send any query through Grafana, so its account only reads.
influx v1 auth create --org "$DOCKER_INFLUXDB_INIT_ORG" --read-bucket "$DOCKER_INFLUXDB_INIT_BUCKET_ID" \
    --username grafana --password "$GRAFANA_READER_PASSWORD" >/dev/null
