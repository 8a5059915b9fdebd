"""Dags that use the Execution API through the gateway."""

import time
from datetime import datetime

from airflow import __version__
from airflow.sdk import Connection, Variable, dag, task


@dag(schedule="@once", start_date=datetime(2025, 1, 1), is_paused_upon_creation=False)
def allowed() -> None:
    @task
    def read_connection() -> str | None:
        return Connection.get("warehouse").host

    @task
    def outlive_token(host: str | None) -> None:
        assert host == "warehouse.invalid"
        time.sleep(22)  # Longer than a token's life and the leeway together.
        for key in ["host"] if __version__.startswith("3.0.") else ["etl/host", "/etl//host"]:  # 3.0 routes no slash.
            Variable.set(key, host)
            assert Variable.get(key) == host

    outlive_token(read_connection())


@dag(schedule="@once", start_date=datetime(2025, 1, 1), is_paused_upon_creation=False)
def denied() -> None:
    @task
    def read_denied_connection() -> None:
        Connection.get("prod_db")

    @task
    def read_denied_variable() -> None:
        Variable.get("password", default="a default")

    @task
    def read_ambiguous_variable() -> None:
        Variable.get("a%0Ab", default="a default")

    read_denied_connection()
    read_denied_variable()
    read_ambiguous_variable()


allowed()
denied()
