# remote_logs is in shared because [logging] remote_log_conn_id names it.

shared:
  "connections:read":
    - remote_logs
callbacks:
  "connections:read":
    - pager
dags:
  etl:
    # bundle: main
    grants:
      "assets:read":
        - orders
      "connections:read":
        - warehouse
      "triggers:defer":
        - airflow.providers.http.triggers.http.HttpTrigger
      "variables:read":
        - region
