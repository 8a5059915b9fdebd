"""Makes the workload that Airflow's scheduler would dispatch for a task instance of long_task_dag.py."""

import json
import sys
import uuid
from pathlib import Path

from airflow.api_fastapi.execution_api import app
from airflow.executors import workloads
from airflow.executors.workloads.task import TaskInstanceDTO


def main() -> None:
    ti_id: str = json.load(sys.stdin)
    workload = workloads.ExecuteTask(
        token=workloads.ExecuteTask.generate_token(ti_id, app._jwt_generator()),
        ti=TaskInstanceDTO(
            id=ti_id,
            dag_id="etl",
            run_id="r1",
            task_id="load",
            try_number=1,
            dag_version_id=uuid.uuid4(),
            pool_slots=1,
            priority_weight=1,
        ),
        dag_rel_path=Path("long_task_dag.py"),
        bundle_info=workloads.BundleInfo(name="dags-folder"),
        log_path="load.log",
    )
    Path(sys.argv[1]).write_text(workload.model_dump_json())


if __name__ == "__main__":
    main()
