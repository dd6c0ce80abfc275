# The whole stack on one machine. Run `python deploy/prepare.py` first, which writes the secrets to .env.
# `make up` does both. See docs/deployment.md.
name: rigwatch

x-service: &service
  restart: unless-stopped
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: json-file
    options: {max-size: 10m, max-file: "5"}

x-settings-file: &settings-file
  type: bind
  source: ./rigwatch.toml
  target: /etc/rigwatch/rigwatch.toml
  read_only: true
  bind: {create_host_path: false}

x-settings: &settings
  RIGWATCH_CONFIG: /etc/rigwatch/rigwatch.toml
  TZ: ${LAB_TIMEZONE:-UTC}  # for the dates in files, the digest's hour and the times in messages

x-rigwatch: &rigwatch
  <<: *service
  build: .
  init: true
  cap_drop: [ALL]
  environment: *settings
  volumes: [*settings-file]
  depends_on:
    kafka: {condition: service_healthy}

x-healthy: &healthy
  interval: 10s
  timeout: 10s
  retries: 6
  start_period: 2m

x-rigwatch-healthy: &rigwatch-healthy
  <<: *healthy
  test: [CMD, python, -c, "import urllib.request; urllib.request.urlopen('http://127.0.0.1:9100/health')"]

services:
  kafka:
    <<: *service
    image: apache/kafka:4.3.1
    ports: ["127.0.0.1:${KAFKA_PORT:-9092}:9092"]
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@127.0.0.1:9093
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_LISTENERS: STACK://:19092,HOST://:9092,CONTROLLER://127.0.0.1:9093
      KAFKA_ADVERTISED_LISTENERS: STACK://kafka:19092,HOST://127.0.0.1:${KAFKA_PORT:-9092}
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: STACK:PLAINTEXT,HOST:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: STACK
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
    volumes: ["kafka:/var/lib/kafka/data"]
    stop_grace_period: 1m
    healthcheck:
      <<: *healthy
      test: [CMD, /opt/kafka/bin/kafka-topics.sh, --bootstrap-server, "kafka:19092", --list]
      interval: 30s
      timeout: 30s

  influxdb:
    <<: *service
    image: influxdb:2.9.1
    ports: ["127.0.0.1:${INFLUX_PORT:-8086}:8086"]
    environment:
      DOCKER_INFLUXDB_INIT_MODE: setup
      DOCKER_INFLUXDB_INIT_ORG: rigwatch
      DOCKER_INFLUXDB_INIT_BUCKET: rigwatch
      DOCKER_INFLUXDB_INIT_USERNAME: admin
      DOCKER_INFLUXDB_INIT_PASSWORD: ${INFLUX_ADMIN_PASSWORD:?run deploy/prepare.py}
      DOCKER_INFLUXDB_INIT_ADMIN_TOKEN: ${INFLUX_TOKEN:?run deploy/prepare.py}
      GRAFANA_READER_PASSWORD: ${INFLUX_READER_PASSWORD:?run deploy/prepare.py}
      INFLUXD_REPORTING_DISABLED: "true"
    volumes:
      - influxdb:/var/lib/influxdb2
      - influxdb-settings:/etc/influxdb2
      - ./deploy/influxdb-first-start.sh:/rigwatch/first-start.sh:ro
    # The image skips a script that has lost its run bit, as one does in a zip file. So it gets a copy that has it.
    entrypoint:
      - sh
      - -ec
      - install -D -m 755 /rigwatch/first-start.sh /docker-entrypoint-initdb.d/first-start.sh; exec /entrypoint.sh "$$@"
      - sh
    command: [influxd]
    stop_grace_period: 1m
    healthcheck:
      <<: *healthy
      test: [CMD, influx, ping, --host, "http://127.0.0.1:8086"]

  # Several may run: set WORKERS in .env. They keep their state in Kafka, so they need no volume.
  worker:
    <<: *rigwatch
    command: rigwatch worker --kafka kafka:19092 --metrics-port 9100 --log-format json
    healthcheck: *rigwatch-healthy
    stop_grace_period: 15s
    deploy:
      replicas: ${WORKERS:-1}

  sink:
    <<: *rigwatch
    hostname: stack  # heartbeats are known by their host, and a container's own name changes
    command: >-
      rigwatch sink --kafka kafka:19092 --influx http://influxdb:8086 --bucket rigwatch
      --store /var/lib/rigwatch/lab.db --state /var/lib/rigwatch --metrics-port 9100 --log-format json
    environment:
      <<: *settings
      RIGWATCH_INFLUX_CLIENT__ORG: rigwatch
      RIGWATCH_INFLUX_CLIENT__TOKEN: ${INFLUX_TOKEN:?run deploy/prepare.py}
      RIGWATCH_GRAFANA_CLIENT__INFLUX_TOKEN: grafana:${INFLUX_READER_PASSWORD:?run deploy/prepare.py}  # for `rigwatch doctor`
      RIGWATCH_NOTIFICATIONS__GRAFANA_URL: ${GRAFANA_URL:-http://127.0.0.1:3000}
      # These are passed on from .env, if they are there.
      RIGWATCH_NOTIFICATIONS__URLS:
      RIGWATCH_NOTIFICATIONS__SMTP_PASSWORD:
    volumes: [*settings-file, "sink:/var/lib/rigwatch"]
    healthcheck: *rigwatch-healthy
    stop_grace_period: 15s
    depends_on:
      kafka: {condition: service_healthy}
      influxdb: {condition: service_healthy}

  page:
    <<: *rigwatch
    command: rigwatch serve --store /var/lib/rigwatch/lab.db --host 0.0.0.0 --port 8750
    ports: ["127.0.0.1:${PAGE_PORT:-8750}:8750"]
    environment:
      <<: *settings
      RIGWATCH_WEB__TOKEN: ${PAGE_TOKEN:?run deploy/prepare.py}
      RIGWATCH_WEB__WRITE_TOKEN: ${PAGE_WRITE_TOKEN:?run deploy/prepare.py}
    volumes: [*settings-file, "sink:/var/lib/rigwatch"]
    healthcheck:
      <<: *healthy
      test: [CMD, python, -c, "import socket; socket.create_connection(('127.0.0.1', 8750)).close()"]
    depends_on:
      sink: {condition: service_started}

  # Runs once `python deploy/prepare.py --watch FOLDER` has named the folder.
  watch:
    <<: *rigwatch
    profiles: [watch]
    hostname: stack
    command: rigwatch watch /exports --kafka kafka:19092 --positions /var/lib/rigwatch/watch.positions
    volumes:
      - *settings-file
      - watch:/var/lib/rigwatch
      - type: bind
        source: ${WATCH_FOLDER:-./exports}
        target: /exports
        read_only: true
        bind: {create_host_path: false}

  provisioning:
    <<: *rigwatch
    restart: "no"
    command: >-
      rigwatch dashboards build --out /var/lib/rigwatch --influx http://influxdb:8086 --bucket rigwatch
      --influx-user grafana
    volumes: [*settings-file, "provisioning:/var/lib/rigwatch"]
    depends_on: {}

  grafana:
    <<: *service
    image: grafana/grafana:13.2.3
    ports: ["127.0.0.1:${GRAFANA_PORT:-3000}:3000"]
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_ADMIN_PASSWORD:?run deploy/prepare.py}
      GF_SECURITY_SECRET_KEY: ${GRAFANA_SECRET_KEY:?run deploy/prepare.py}
      GF_SERVER_ROOT_URL: ${GRAFANA_URL:-http://127.0.0.1:3000}
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/provisioning/dashboards/rigwatch/rigwatch-rig.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_PLUGINS_PREINSTALL_AUTO_UPDATE: "false"  # keeps the InfluxDB plugin that came with this image
      RIGWATCH_INFLUX_READ_TOKEN: ${INFLUX_READER_PASSWORD:?run deploy/prepare.py}
      # Grafana's own alert rules send e-mail only with these. They are passed on from .env, if they are there.
      GF_SMTP_ENABLED:
      GF_SMTP_HOST:
      GF_SMTP_USER:
      GF_SMTP_PASSWORD:
      GF_SMTP_FROM_ADDRESS:
      GF_SMTP_STARTTLS_POLICY:
    volumes:
      - grafana:/var/lib/grafana
      - type: volume
        source: provisioning
        target: /etc/grafana/provisioning
        read_only: true
        volume: {nocopy: true}  # or the volume takes this image's owner, and rigwatch cannot write to it
    healthcheck:
      <<: *healthy
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:3000/api/health"]
    depends_on:
      influxdb: {condition: service_healthy}
      provisioning: {condition: service_completed_successfully}

volumes:
  kafka:
  influxdb:
  influxdb-settings:
  sink:
  watch:
  provisioning:
  grafana:
