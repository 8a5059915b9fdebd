deny:
  connections: [airflow_db]
shared:
  "connections:read": [remote_logs, airflow_db]
dags:
  "e*":
    bundle: main
    grants:
      "variables:read": ["run_*", no]
  etl:
    bundle: other
    grants: {"variables:read": [salary]}
