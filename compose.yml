# A playground, published on this machine's loopback only: the console on 7420, Grafana on 3000.
services:
  kafka:
    image: apache/kafka:4.1.1
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: PLAINTEXT://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: PLAINTEXT://kafka:9092
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@kafka:9093
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
      KAFKA_NUM_PARTITIONS: 6

  wakeline:
    build: .
    environment:
      WAKELINE_KAFKA: kafka:9092
      WAKELINE_KAFKA_TOPIC: gps=vans
      WAKELINE_RETAIN: 1d
      WAKELINE_ALLOW_ANONYMOUS: "true"
    ports: ["127.0.0.1:7420:7420"]
    volumes: ["data:/data"]
    stop_grace_period: 1m

  simulator:
    build: .
    command: simulate --objects 1000 --kafka kafka:9092 --kafka-topic gps
    healthcheck: { disable: true }
    restart: on-failure

  prometheus:
    image: prom/prometheus:v3.5.0
    volumes:
      - ./grafana/prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ./grafana/alerts.yml:/etc/prometheus/alerts.yml:ro

  grafana:
    image: grafana/grafana:12.1.0
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/wakeline.json
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro

volumes:
  data:
