# Kafka, Postgres and the three services on one machine. docs/tasks/deployment.md says how to start it.
name: lensq

x-lensq: &lensq
  build:
    context: ..
    dockerfile: docker/Dockerfile
  init: true
  restart: unless-stopped
  stop_grace_period: 40s
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-service-environment: &service-environment
  # The password stays out of the URL, so it may hold any character.
  LENSQ_DB: postgresql://lensq@postgres:5432/lensq
  PGPASSWORD: ${POSTGRES_PASSWORD:?set it in docker/.env}
  LENSQ_READ_TOKEN: ${LENSQ_READ_TOKEN:?set it in docker/.env}
  LENSQ_LOG_FORMAT: json

x-topic: &topic
  LENSQ_KAFKA: kafka:19092
  LENSQ_TOPIC: ${LENSQ_TOPIC:-ratings}

services:
  kafka:
    image: apache/kafka:4.1.1
    restart: unless-stopped
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      # A broker tells each client where to connect, and that differs for containers and for the host.
      KAFKA_LISTENERS: INSIDE://:19092,HOST://:9092,CONTROLLER://127.0.0.1:9093
      KAFKA_ADVERTISED_LISTENERS: INSIDE://kafka:19092,HOST://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: INSIDE:PLAINTEXT,HOST:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@127.0.0.1:9093
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_NUM_PARTITIONS: "4"
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: "0"
    ports: ["127.0.0.1:9092:9092"]
    volumes: ["kafka:/var/lib/kafka/data"]
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-broker-api-versions.sh, --bootstrap-server, "kafka:19092"]
      interval: 15s
      timeout: 15s
      start_period: 90s

  postgres:
    image: postgres:15
    restart: unless-stopped
    environment:
      POSTGRES_USER: lensq
      POSTGRES_DB: lensq
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it in docker/.env}
    volumes: ["postgres:/var/lib/postgresql/data"]
    healthcheck:
      # Over TCP, since on its first start the image runs a temporary server on the socket alone.
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, lensq]
      interval: 5s
      start_period: 60s

  agent:
    <<: *lensq
    command: [agent]
    environment:
      <<: [*service-environment, *topic]
      LENSQ_HTTP: 0.0.0.0:8081
    ports: ["127.0.0.1:8081:8081"]
    depends_on:
      kafka: {condition: service_healthy}
      postgres: {condition: service_healthy}

  refitter:
    <<: *lensq
    command: [refitter]
    environment:
      <<: *service-environment
      LENSQ_HTTP: 0.0.0.0:8082
      LENSQ_CLUSTER: ${LENSQ_CLUSTER:-}
    ports: ["127.0.0.1:8082:8082"]
    depends_on:
      postgres: {condition: service_healthy}

  sampler:
    <<: *lensq
    command: [sampler]
    environment:
      <<: *service-environment
      LENSQ_LISTEN: 0.0.0.0:50051
      LENSQ_HTTP: 0.0.0.0:8080
      LENSQ_PUBLIC: 0.0.0.0:8090
      LENSQ_WRITE_TOKEN: ${LENSQ_WRITE_TOKEN:?set it in docker/.env}
      # An empty one is not set, and then allows nothing.
      LENSQ_ADMIN_TOKEN: ${LENSQ_ADMIN_TOKEN:-}
      LENSQ_TRUSTED_PROXY: ${LENSQ_TRUSTED_PROXY:-}
      LENSQ_SIGNING_KEY: ${LENSQ_SIGNING_KEY:-}
      LENSQ_PREVIOUS_SIGNING_KEY: ${LENSQ_PREVIOUS_SIGNING_KEY:-}
      LENSQ_CORS_ORIGIN: ${LENSQ_CORS_ORIGIN:-}
      LENSQ_PUBLIC_TYPES: ${LENSQ_PUBLIC_TYPES:-}
      LENSQ_PUBLIC_PROXIES: ${LENSQ_PUBLIC_PROXIES:-}
    ports: ["127.0.0.1:50051:50051", "127.0.0.1:8080:8080", "127.0.0.1:8090:8090"]
    depends_on:
      postgres: {condition: service_healthy}
    healthcheck:
      test: [CMD, healthcheck, /readyz]
      interval: 10s
      timeout: 5s
      start_period: 60s

  demo:
    <<: *lensq
    profiles: [demo]
    restart: "no"
    command: [demo, --publish]
    environment: *topic
    depends_on:
      kafka: {condition: service_healthy}
    healthcheck:
      disable: true

  # Whoever reaches a Dask scheduler can run code on its workers, so neither publishes a port.
  scheduler: &dask
    <<: *lensq
    profiles: [cluster]
    entrypoint: [dask]
    command: [scheduler, --host, "tcp://0.0.0.0:8786", --no-dashboard, --dashboard-address, "127.0.0.1:8787"]
    # The check finds its port in this variable. Before Compose 5.0.2, `up --wait` fails on a disabled check.
    environment:
      LENSQ_HTTP: 127.0.0.1:8787
    healthcheck:
      test: [CMD, healthcheck, /health]

  worker:
    <<: *dask
    command: [worker, "tcp://scheduler:8786", --nthreads, "1", --no-dashboard, --dashboard-address, "127.0.0.1:8788"]
    # A refit sends its LENSQ_DB along, which holds no password.
    environment:
      PGPASSWORD: ${POSTGRES_PASSWORD:?set it in docker/.env}
      LENSQ_HTTP: 127.0.0.1:8788
    deploy:
      replicas: 2

volumes:
  kafka:
  postgres:
