# A sample for docs/review.md. gateway.log goes with it.
deny:
  connections: [airflow_db]
shared:
  "connections:read": [s3_logs]
callbacks:
  "connections:read": [pager]
dags:
  billing:
    bundle: finance
    grants:
      "connections:read": [payments, warehouse, legacy_erp]
      "variables:read": [fx_rates]
      "assets:write": [invoices]
  churn_model:
    report_only_until: 2027-01-31
  crm_sync:
    grants:
      "connections:read": [crm, warehouse]
      "variables:read": [crm_cursor]
      "variables:write": [crm_cursor]
  dashboards:
    grants:
      "connections:read": [warehouse]
      "assets:read": ["s3://lake/orders", invoices]
      "xcoms:read": [orders_etl]
  orders_etl:
    grants:
      "connections:read": ["pg_*", warehouse]
      "variables:read": [region]
      "assets:write": [orders]
      "dagruns:trigger": [dashboards]
  payroll:
    bundle: finance
    grants:
      "connections:read": [hr_db, payments]
  year_end:
    grants:
      "connections:read": [legacy_erp, warehouse]
