"""Tasks that run while an API server is frozen or slow. None has a retry."""

import os
import time
from pathlib import Path

from airflow.sdk import DAG, Connection, task


@task
def read() -> None:
    assert Connection.get("warehouse").host == "warehouse.invalid"


@task
def outlast_the_freeze() -> None:
    signals = Path(os.environ["SIGNALS"])
    while signals.exists() and not (signals / "thawed").exists():  # A test that fails removes the folder.
        time.sleep(0.5)


with DAG("freeze", schedule=None):
    for i in range(36):
        read.override(task_id=f"during_{i}")()
    outlast_the_freeze.override(priority_weight=100)() >> [read.override(task_id=f"after_{i}")() for i in range(3)]

for dag_id in ("names_a_bundle", "names_no_bundle"):
    with DAG(dag_id, schedule=None):
        read()
