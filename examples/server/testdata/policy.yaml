deny:
  variables: [salary]
callbacks:
  "connections:read": [pager]
dags:
  etl:
    bundle: dags-folder
    grants:
      "connections:read": [pg, "team/*"]
      "variables:read": [region]
