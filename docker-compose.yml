# The whole stack on one machine. Start it with `make up`, which first writes the secrets to .env.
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
    ports: ["127.0.0.1:9092:9092"]
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@127.0.0.1:9093
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_LISTENERS: STACK://:19092,HOST://:9092,CONTROLLER://127.0.0.1:9093
      KAFKA_ADVERTISED_LISTENERS: STACK://kafka:19092,HOST://127.0.0.1:9092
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
    ports: ["127.0.0.1:8086:8086"]
    environment:
      DOCKER_INFLUXDB_INIT_MODE: setup
      DOCKER_INFLUXDB_INIT_ORG: rigwatch
      DOCKER_INFLUXDB_INIT_BUCKET: rigwatch
      DOCKER_INFLUXDB_INIT_USERNAME: admin
      DOCKER_INFLUXDB_INIT_PASSWORD: ${INFLUX_ADMIN_PASSWORD:?run make up}
      DOCKER_INFLUXDB_INIT_ADMIN_TOKEN: ${INFLUX_TOKEN:?run make up}
      GRAFANA_READER_PASSWORD: ${INFLUX_READER_PASSWORD:?run make up}
      INFLUXD_REPORTING_DISABLED: "true"
    volumes:
      - influxdb:/var/lib/influxdb2
      - influxdb-settings:/etc/influxdb2
      - ./deploy/influxdb-first-start.sh:/docker-entrypoint-initdb.d/first-start.sh:ro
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
    command: >-
      rigwatch sink --kafka kafka:19092 --influx http://influxdb:8086 --bucket rigwatch
      --state /var/lib/rigwatch --metrics-port 9100 --log-format json
    environment:
      <<: *settings
      RIGWATCH_INFLUX_CLIENT__ORG: rigwatch
      RIGWATCH_INFLUX_CLIENT__TOKEN: ${INFLUX_TOKEN:?run make up}
      RIGWATCH_NOTIFICATIONS__GRAFANA_URL: ${GRAFANA_URL:-http://127.0.0.1:3000}
      RIGWATCH_NOTIFICATIONS__URLS:  # passed on from .env, if it is there
    volumes: [*settings-file, "sink:/var/lib/rigwatch"]
    healthcheck: *rigwatch-healthy
    stop_grace_period: 15s
    depends_on:
      kafka: {condition: service_healthy}
      influxdb: {condition: service_healthy}

  provisioning:
    <<: *rigwatch
    restart: "no"
    command: rigwatch dashboards build --out /var/lib/rigwatch --influx http://influxdb:8086 --bucket rigwatch
    volumes: [*settings-file, "provisioning:/var/lib/rigwatch"]
    depends_on: {}

  grafana:
    <<: *service
    image: grafana/grafana:13.2.3
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_ADMIN_PASSWORD:?run make up}
      GF_SECURITY_SECRET_KEY: ${GRAFANA_SECRET_KEY:?run make up}
      GF_SERVER_ROOT_URL: ${GRAFANA_URL:-http://127.0.0.1:3000}
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/provisioning/dashboards/rigwatch/rigwatch-rig.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      RIGWATCH_INFLUX_READ_TOKEN: grafana:${INFLUX_READER_PASSWORD:?run make up}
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

  demo-definitions:
    <<: *rigwatch
    profiles: [demo]
    restart: "no"
    tmpfs: [/tmp]
    working_dir: /tmp
    command:
      - sh
      - -ec
      - |
        rigwatch simulate --out training --cells 12 --life-cycles 200 --seed 1
        rigwatch select training --recipe eis-soh --out eis-soh
        rigwatch select training --recipe qv-life --out qv-life
        rigwatch publish eis-soh qv-life --kafka kafka:19092 --rig simulated-a

  simulated-rig:
    <<: *rigwatch
    profiles: [demo]
    restart: on-failure
    command: rigwatch simulate --kafka kafka:19092 --cells 12 --life-cycles 200 --faults
    depends_on:
      demo-definitions: {condition: service_completed_successfully}
      worker: {condition: service_healthy}

volumes:
  kafka:
  influxdb:
  influxdb-settings:
  sink:
  provisioning:
  grafana:
