deny:
  connections: [airflow_db]
callbacks:
  "connections:read": [pager]
dags:
  etl:
    report_only_until: 2999-01-31
  "pay*":
    bundle: finance
    workers: ["spiffe://corp/finance/*"]
    grants:
      "connections:read": [payroll_db]
