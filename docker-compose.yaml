# Airflow on PostgreSQL, with an S3-compatible store that holds the sample.
# `make compose` writes random secrets to .env and starts it. Log in at http://127.0.0.1:8080 as admin, with
# ADMIN_PASSWORD from that file.

x-airflow: &airflow
  build: .
  init: true
  restart: unless-stopped
  environment:
    AIRFLOW__CORE__EXECUTOR: LocalExecutor
    AIRFLOW__CORE__PARALLELISM: "4"
    AIRFLOW__CORE__EXECUTION_API_SERVER_URL: http://api-server:8080/execution/
    AIRFLOW__CORE__FERNET_KEY: ${FERNET_KEY:?run make .env}
    AIRFLOW__API__SECRET_KEY: ${API_SECRET:?run make .env}
    AIRFLOW__API_AUTH__JWT_SECRET: ${JWT_SECRET:?run make .env}
    AIRFLOW__DATABASE__SQL_ALCHEMY_CONN: postgresql+psycopg2://airflow:${POSTGRES_PASSWORD:?run make .env}@postgres/airflow
    AIRFLOW__RECONCILIATION__PLAN: s3://forecasts/sample/plan.yaml
    AIRFLOW__RECONCILIATION__OUT: s3://forecasts/out
    AIRFLOW_CONN_AWS_DEFAULT: >-
      {"conn_type": "aws", "login": "forecasts", "password": "${S3_SECRET:?run make .env}",
      "extra": {"endpoint_url": "http://store:8333", "region_name": "us-east-1"}}
    ADMIN_PASSWORD: ${ADMIN_PASSWORD:?run make .env}
    AWS_EC2_METADATA_DISABLED: "true"
  volumes:
    - airflow:/var/lib/airflow
  depends_on:
    init:
      condition: service_completed_successfully

services:
  postgres:
    image: postgres:15
    restart: unless-stopped
    environment:
      POSTGRES_USER: airflow
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?run make .env}
    volumes:
      - postgres:/var/lib/postgresql/data
    healthcheck:
      # Over TCP: while the image sets itself up, a temporary server answers on the socket.
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, airflow]
      interval: 5s
      retries: 20

  store:
    image: chrislusf/seaweedfs:4.48
    restart: unless-stopped
    command: [mini, -dir=/data, -master.telemetry=false]
    environment:
      AWS_ACCESS_KEY_ID: forecasts
      AWS_SECRET_ACCESS_KEY: ${S3_SECRET:?run make .env}
    ports:
      - 127.0.0.1:8333:8333
    volumes:
      - store:/data

  init:
    <<: *airflow
    restart: "no"
    command: [python, -m, scripts.compose_init]
    depends_on:
      postgres:
        condition: service_healthy
      store:
        condition: service_started

  api-server:
    <<: *airflow
    command: [airflow, api-server]
    ports:
      - 127.0.0.1:8080:8080

  scheduler:
    <<: *airflow
    command: [airflow, scheduler, --skip-serve-logs]

  dag-processor:
    <<: *airflow
    command: [airflow, dag-processor]

  triggerer:
    <<: *airflow
    command: [airflow, triggerer, --skip-serve-logs]

volumes:
  airflow:
  postgres:
  store:
