"""A Dag that uses what Airflow 3.4 adds: a callback with a token of its own, a note, and connection ids with slashes."""

import os
from datetime import datetime, timedelta, timezone
from importlib.metadata import version
from pathlib import Path
from typing import Any

from airflow.sdk import DAG, Connection, DeadlineAlert, DeadlineReference, SyncCallback, get_current_context, task
from airflow.sdk.exceptions import AirflowSkipException

SIGNALS = Path(os.environ["SIGNALS"])


def page(context: dict[str, Any]) -> None:
    (SIGNALS / f"paged-{context['dag_run']['dag_run_id']}").write_text(Connection.get("pager").host)


LONG_PAST = DeadlineReference.FIXED_DATETIME(datetime(2020, 1, 1, tzinfo=timezone.utc))

with DAG("late", deadline=DeadlineAlert(reference=LONG_PAST, interval=timedelta(minutes=1), callback=SyncCallback(page))):

    @task
    def take_note() -> None:
        get_current_context()["ti"].update_dagrun_note(" ".join(Connection.get(name).host for name in ("team/db", "/prod/db")))

    @task
    def read_pager() -> None:
        if get_current_context()["run_id"] == "reported":
            raise AirflowSkipException("The gateway would learn this grant.")
        Connection.get("pager")

    @task(executor="CeleryExecutor")
    def on_older_worker() -> None:
        assert Connection.get("warehouse").host == "warehouse.invalid"
        (SIGNALS / f"release-{get_current_context()['run_id']}").write_text(version("apache-airflow-core"))

    take_note()
    read_pager()
    on_older_worker()
