dags:
  etl:
    grants:
      "assets:write":
        - orders
      "connections:read":
        - warehouse
      "variables:write":
        - "007"
  report:
    grants:
      "variables:read":
        - "région"
      "xcoms:read":
        - etl
