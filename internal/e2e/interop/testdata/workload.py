"""Makes the workload that Airflow's scheduler would dispatch for a task instance of long_task_dag.py."""

import json
import sys
import uuid
from pathlib import Path

from airflow.api_fastapi.execution_api import app
from airflow.executors.workloads import ExecuteTask


def queued_token(ti_id: str) -> str:
    generator = app._jwt_generator()
    if hasattr(ExecuteTask, "generate_token"):
        return ExecuteTask.generate_token(ti_id, generator)
    return generator.generate({"sub": ti_id})  # Before 3.2 a queued token has no scope.


def main() -> None:
    ti_id: str = json.load(sys.stdin)
    workload = ExecuteTask(
        token=queued_token(ti_id),
        ti={
            "id": ti_id,
            "dag_id": "etl",
            "run_id": "r1",
            "task_id": "load",
            "try_number": 1,
            "dag_version_id": uuid.uuid4(),
            "pool_slots": 1,
            "queue": "default",
            "priority_weight": 1,
        },
        dag_rel_path=Path("long_task_dag.py"),
        bundle_info={"name": "dags-folder"},
        log_path="load.log",
    )
    Path(sys.argv[1]).write_text(workload.model_dump_json())


if __name__ == "__main__":
    main()
