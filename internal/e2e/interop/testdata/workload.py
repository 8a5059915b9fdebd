"""Makes the workload that Airflow's scheduler would dispatch.

The input is the id of a task instance of long_task_dag.py. It may also be a list of
{"id", "name"}, each a task or the callback "alert" of worker_dag.py, which gives a list.
"""

import json
import sys
import uuid
from pathlib import Path

from airflow.api_fastapi.execution_api import app
from airflow.executors import workloads

BUNDLE = {"name": "dags-folder"}


def queued_token(ti_id: str) -> str:
    generator = app._jwt_generator()
    if hasattr(workloads.ExecuteTask, "generate_token"):
        return workloads.ExecuteTask.generate_token(ti_id, generator)
    return generator.generate({"sub": ti_id})  # Before 3.2 a queued token has no scope.


def task(ti_id: str, task_id: str, file: str) -> str:
    return workloads.ExecuteTask(
        token=queued_token(ti_id),
        ti={
            "id": ti_id,
            "dag_id": "etl",
            "run_id": "r1",
            "task_id": task_id,
            "try_number": 1,
            "dag_version_id": uuid.uuid4(),
            "pool_slots": 1,
            "queue": "default",
            "priority_weight": 1,
        },
        dag_rel_path=Path(file),
        bundle_info=BUNDLE,
        log_path=f"{task_id}.log",
    ).model_dump_json()


def callback(callback_id: str) -> str:
    return workloads.ExecuteCallback(
        token=workloads.ExecuteCallback.generate_token(callback_id, app._jwt_generator()),
        callback={"id": callback_id, "fetch_method": "import_path", "data": {"path": "worker_dag.alert"}},
        dag_rel_path=Path("worker_dag.py"),
        bundle_info=BUNDLE,
        log_path="alert.log",
    ).model_dump_json()


def main() -> None:
    request: str | list[dict[str, str]] = json.load(sys.stdin)
    if isinstance(request, str):
        result = task(request, "load", "long_task_dag.py")
    else:
        made = [callback(w["id"]) if w["name"] == "alert" else task(w["id"], w["name"], "worker_dag.py") for w in request]
        result = f"[{','.join(made)}]"
    Path(sys.argv[1]).write_text(result)


if __name__ == "__main__":
    main()
