"""The LocalExecutor, without a race that a quick trigger meets on a busy machine, with or without a gateway.

If a task is resumed before the process that deferred it has ended, the scheduler takes that
process's end for the end of the resumed task, and fails the task for a "state mismatch".
"""

from collections import Counter
from typing import Any

from airflow.executors.local_executor import LocalExecutor


class Executor(LocalExecutor):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.processes: Counter[Any] = Counter()  # by task

    def _process_workloads(self, workloads: list[Any]) -> None:
        self.processes.update(workload.key for workload in workloads)
        super()._process_workloads(workloads)

    def change_state(self, key: Any, state: str, *args: Any, **kwargs: Any) -> None:
        if state != "running":
            self.processes[key] -= 1
            if self.processes[key] > 0:
                return
        super().change_state(key, state, *args, **kwargs)
