"""A Dag that needs three grants, one of them for a look-up at the top of its file."""

from airflow.sdk import DAG, Asset, Connection, Variable, task

TENANTS = Variable.get("tenants", default=None)

with DAG("newcomer"):

    @task(outlets=[Asset("report")])
    def load() -> None:
        assert TENANTS == "acme"
        assert Connection.get("warehouse").host == "warehouse.invalid"

    load()
