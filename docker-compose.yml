# For one machine. Nothing here has auth, so ports are published on loopback only: see docs/security.md
# before changing that.
#
#   docker compose up                      Kafka on 127.0.0.1:9092, and Sublet on 127.0.0.1:7468
#   docker compose --profile replicas up   also three more replicas, behind nginx on 127.0.0.1:7469 (gRPC)

x-sublet: &sublet
  build: .
  command: [serve, --brokers, "kafka:19092", --topic, orders, --listen, "0.0.0.0:7468", --allow-anonymous]
  user: "1000:1000"
  read_only: true
  cap_drop: [ALL]
  stop_grace_period: 15s
  depends_on:
    topics: { condition: service_completed_successfully }

services:
  kafka:
    image: apache/kafka:4.4.0
    user: "1000:1000"
    ports: ["127.0.0.1:9092:9092"]
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@kafka:9093
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_LISTENERS: HOST://:9092,INSIDE://:19092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: HOST://127.0.0.1:9092,INSIDE://kafka:19092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: HOST:PLAINTEXT,INSIDE:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: 0
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-broker-api-versions.sh, --bootstrap-server, "kafka:19092"]
      interval: 5s
      timeout: 20s
      retries: 20

  topics:
    image: apache/kafka:4.4.0
    user: "1000:1000"
    command: /opt/kafka/bin/kafka-topics.sh --bootstrap-server kafka:19092 --create --if-not-exists --topic orders --partitions 6
    depends_on:
      kafka: { condition: service_healthy }

  sublet:
    <<: *sublet
    ports: ["127.0.0.1:7468:7468"]

  replica1: { <<: *sublet, profiles: [replicas] }
  replica2: { <<: *sublet, profiles: [replicas] }
  replica3: { <<: *sublet, profiles: [replicas] }

  balancer:
    image: nginxinc/nginx-unprivileged:stable-alpine
    profiles: [replicas]
    user: "101:101"
    command: [nginx, -g, "daemon off;"]
    ports: ["127.0.0.1:7469:7468"]
    volumes: ["./deploy/nginx.conf:/etc/nginx/nginx.conf:ro"]
    healthcheck:
      test: [CMD, nc, -z, 127.0.0.1, "7468"]
      interval: 5s
    depends_on:
      replica1: { condition: service_healthy }
      replica2: { condition: service_healthy }
      replica3: { condition: service_healthy }
