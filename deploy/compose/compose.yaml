# A demonstration on one machine: docker compose -f deploy/compose/compose.yaml up --build
# Only the console has a password, so every port is on loopback.
name: lkis-stream

x-lkis-stream: &lkis-stream
  build: {context: ../.., dockerfile: deploy/Dockerfile, target: daemon}
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  restart: unless-stopped
  volumes: ["laser:/data:ro"]
  depends_on:
    kafka: {condition: service_healthy}
    train: {condition: service_completed_successfully}

services:
  kafka:
    image: apache/kafka:4.1.0
    ports: ["127.0.0.1:9092:9092"]
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_INTER_BROKER_LISTENER_NAME: STACK
      KAFKA_LISTENERS: STACK://:19092,HOST://:9092,CONTROLLER://localhost:9093
      KAFKA_ADVERTISED_LISTENERS: STACK://kafka:19092,HOST://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: STACK:PLAINTEXT,HOST:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: 0
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-cluster.sh, cluster-id, --bootstrap-server, "kafka:19092"]
      interval: 10s
      timeout: 20s
      retries: 12

  # Runs the demo once, for the model and the held-out samples that it leaves behind.
  train:
    build: {context: ../.., dockerfile: deploy/Dockerfile, target: trainer}
    command: [demo, --fast, --output, /data]
    volumes: ["laser:/data"]

  daemon:
    <<: *lkis-stream
    command: [serve, --model, /data/laser.lkis, --bootstrap-servers, "kafka:19092", --topic, measurements]
    environment: {LKIS_TOPICS__MODELS: lkis.models}  # learned models go before the file
    ports: ["127.0.0.1:9464:9464"]
    stop_grace_period: 30s

  # It replaces the model from the file once a candidate does better.
  learner:
    <<: *lkis-stream
    command: [learn, --model, /data/laser.lkis, --bootstrap-servers, "kafka:19092", --topic, measurements]
    healthcheck: {disable: true}

  # Inside its container the console binds every address, so it needs a token. This makes one, once.
  token:
    image: busybox:1.37
    command:
      - sh
      - -ec
      - |
        umask 077
        test -s token || head -c 16 /dev/urandom | od -An -tx1 | tr -d ' \n' > token
        chown 10001 . token
    working_dir: /console
    volumes: ["console:/console"]

  console:
    <<: *lkis-stream
    command: [console, --host, 0.0.0.0, --bootstrap-servers, "kafka:19092", --topic, measurements]
    environment:
      LKIS_TOPICS__MODELS: lkis.models
      LKIS_CONSOLE__TOKEN_FILE: /console/token
      LKIS_CONSOLE__INDEX: /console/index.sqlite
      LKIS_CONSOLE__URL: http://127.0.0.1:9465
      LKIS_NOTIFY__URLS: ${LKIS_NOTIFY__URLS:-}  # from your shell, if you want messages
    ports: ["127.0.0.1:9465:9465"]
    volumes: ["console:/console"]
    depends_on:
      kafka: {condition: service_healthy}
      token: {condition: service_completed_successfully}
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as u; u.urlopen('http://127.0.0.1:9465/healthz', timeout=5)"]
      start_period: 60s

  # The laser collapses every three minutes or so at this rate. The replay starts over when it ends.
  replay:
    <<: *lkis-stream
    command: [replay, /data/live.csv, --bootstrap-servers, "kafka:19092", --topic, measurements, --key, laser, --rate, "2"]
    healthcheck: {disable: true}

  prometheus:
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ../prometheus/alerts.yml:/etc/prometheus/alerts.yml:ro
      - ../prometheus/console-alerts.yml:/etc/prometheus/console-alerts.yml:ro

  grafana:
    image: grafana/grafana:11.6.0
    ports: ["127.0.0.1:3000:3000"]
    environment:
      PROMETHEUS_URL: http://prometheus:9090
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_AUTH_BASIC_ENABLED: "false"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/lkis-stream/fleet.json
    volumes:
      - ../grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro
      - ../grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ../grafana/dashboards:/etc/grafana/dashboards/lkis-stream:ro

volumes:
  laser:
  console:
