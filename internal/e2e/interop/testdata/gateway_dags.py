"""Dags that use the Execution API through the gateway."""

import time
from datetime import datetime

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
        Variable.set("etl/host", host)
        assert Variable.get("etl/host") == host

    outlive_token(read_connection())


@dag(schedule="@once", start_date=datetime(2025, 1, 1), is_paused_upon_creation=False)
def denied() -> None:
    @task
    def read_connection() -> None:
        Connection.get("prod_db")

    read_connection()


allowed()
denied()
