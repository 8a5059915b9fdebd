"""A Dag whose one task uses the Execution API before and after several token lifetimes."""

import os
import time

from airflow.sdk import DAG, Connection, Variable, get_current_context, task


@task(multiple_outputs=False)
def load() -> dict[str, object]:
    ti = get_current_context()["ti"]
    ti.xcom_push(key="region", value=Variable.get("region"))
    time.sleep(float(os.environ["TASK_SECONDS"]))
    return {"region": ti.xcom_pull(task_ids="load", key="region"), "host": Connection.get("pg").host}


with DAG("etl", schedule=None):
    load()
