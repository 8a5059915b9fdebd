# An override for Airflow's official docker-compose.yaml. It adds the gateway, closes Airflow's own
# /execution/, and strips the worker. Put it beside that file, where Compose finds it by its name.
#
#   mkdir -p execauth/policy execauth/worker
#   cp policy.yaml execauth/policy/
#   touch execauth/worker/airflow.cfg
#   tokentool keygen -type secret execauth/seal.key
#
# AIRFLOW_UID in .env must be the owner of seal.key. Add three secrets of your own to .env, since
# any task can guess the defaults. If the user airflow exists already, change its password in the UI.
#
#   AIRFLOW__API_AUTH__JWT_SECRET=...   AIRFLOW__API__SECRET_KEY=...   _AIRFLOW_WWW_USER_PASSWORD=...
#
# After "docker compose up -d", check the worker:
#
#   docker compose cp tokentool airflow-worker:/tmp/tokentool
#   docker compose exec airflow-worker /tmp/tokentool doctor -worker -strict \
#     -airflow-url http://airflow-apiserver:8080
#
# The database keeps its well-known password, and only the networks below keep tasks from it.
# So publish no port of postgres or airflow-execution-api.

x-jwt-secret: &jwt-secret
  AIRFLOW__API_AUTH__JWT_SECRET: ${AIRFLOW__API_AUTH__JWT_SECRET:?set it in .env to a long random text}
x-log-secret: &log-secret # With it, the UI fetches logs from the worker and the triggerer.
  AIRFLOW__API__SECRET_KEY: ${AIRFLOW__API__SECRET_KEY:?set it in .env to another long random text}
x-results: &results # They would be in the metadata database.
  AIRFLOW__CELERY__RESULT_BACKEND: redis://redis:6379/1

services:
  gateway:
    image: execauth-gateway # Built from the Dockerfile beside this file.
    pull_policy: never
    command:
      - -report-only # Remove this line to enforce, once the policy has been learnt.
      - -addr=:8081
      - -upstream=http://airflow-execution-api:8080
      - -policy=/etc/policy
      - -seal-key=/run/secrets/seal-key
      - -metrics-addr=:9081
      - -log-format=json
    environment: # Add any setting that changes Airflow's keys, audience, issuer or base_url.
      <<: *jwt-secret
      GOMEMLIMIT: 450MiB
    user: "${AIRFLOW_UID:-50000}:0"
    secrets: [seal-key]
    volumes: ["${AIRFLOW_PROJ_DIR:-.}/execauth/policy:/etc/policy:ro"]
    networks: [default, workers]
    mem_limit: 512m
    read_only: true
    cap_drop: [ALL]
    restart: always
    depends_on: {airflow-execution-api: {condition: service_healthy}}

  airflow-execution-api: # It is not on the workers' network.
    extends: {file: docker-compose.yaml, service: airflow-apiserver}
    command: api-server --apps execution
    environment: *jwt-secret
    ports: !reset []
    healthcheck: {test: [CMD, curl, --fail, "http://localhost:8080/execution/health"]}

  airflow-apiserver:
    command: api-server --apps core
    environment: {<<: [*jwt-secret, *log-secret]}
    networks: [default, workers]

  # The worker loses .env and ./config, which hold the keys. Put the settings that it needs from
  # those, such as for remote logging, in execauth/worker/airflow.cfg.
  airflow-worker:
    env_file: !reset []
    environment:
      <<: [*log-secret, *results]
      AIRFLOW__CORE__EXECUTION_API_SERVER_URL: http://gateway:8081/execution/
      AIRFLOW__API_AUTH__JWT_SECRET: !reset null
      AIRFLOW__CORE__FERNET_KEY: !reset null
      AIRFLOW__DATABASE__SQL_ALCHEMY_CONN: !reset null
    volumes: # No task may write where the Dag processor does, or change the code that it runs.
      - ${AIRFLOW_PROJ_DIR:-.}/execauth/worker:/opt/airflow/config:ro
      - ${AIRFLOW_PROJ_DIR:-.}/dags:/opt/airflow/dags:ro
      - ${AIRFLOW_PROJ_DIR:-.}/plugins:/opt/airflow/plugins:ro
      - worker-logs:/opt/airflow/logs
    networks: [workers]
    depends_on: {gateway: {condition: service_started}}

  airflow-scheduler:
    environment: {<<: [*jwt-secret, *results]}
  airflow-triggerer:
    environment: *log-secret
  airflow-init:
    environment:
      _AIRFLOW_WWW_USER_PASSWORD: ${_AIRFLOW_WWW_USER_PASSWORD:?set it in .env, since any task can guess the default}
  redis:
    networks: [default, workers]

networks:
  workers:
volumes:
  worker-logs:
secrets:
  seal-key: {file: "${AIRFLOW_PROJ_DIR:-.}/execauth/seal.key"}
