"""Dags that use every kind of resource, and one that is granted nothing."""

import os
import time
from datetime import datetime, timedelta, timezone
from pathlib import Path
from typing import Any

from airflow.providers.standard.operators.trigger_dagrun import TriggerDagRunOperator
from airflow.providers.standard.triggers.temporal import DateTimeTrigger
from airflow.sdk import DAG, Asset, BaseOperator, Connection, Context, Variable, get_current_context, task

SIGNALS = Path(os.environ["SIGNALS"])
ORDERS = Asset(name="orders", uri="file:///orders")

# Airflow fails a task that is queued again before the scheduler has heard that its last turn ended.
WAIT = timedelta(seconds=15)


def await_signal(name: str) -> None:
    while not (SIGNALS / name).exists():
        time.sleep(0.5)


with DAG("producer"):

    @task
    def extract() -> list[int]:
        assert Connection.get("warehouse").host == "warehouse.invalid"
        Variable.set("last_run", get_current_context()["run_id"])
        return [1, 2]

    @task
    def double(n: int) -> int:
        return 2 * n

    @task(retries=1, retry_delay=timedelta(seconds=3))
    def total(numbers: list[int]) -> None:
        assert get_current_context()["ti"].try_number == 2, "the first try fails"
        assert sum(numbers) == 6
        assert Variable.get("last_run") == get_current_context()["run_id"]

    total(double.expand(n=extract()))


with DAG("consumer"):

    @task
    def read_across() -> None:
        context = get_current_context()
        assert context["ti"].xcom_pull(dag_id="producer", task_ids="extract", run_id=context["run_id"]) == [1, 2]

    read_across()


with DAG("long"):

    @task
    def outlive_tokens() -> str:
        assert Variable.get("region") == "eu"
        time.sleep(3 * int(os.environ["AIRFLOW__EXECUTION_API__JWT_EXPIRATION_TIME"]) + 1)
        await_signal("rotated")
        return Variable.get("region")

    outlive_tokens()


with DAG("early"):

    @task
    def start_before_sealing() -> str:
        await_signal("reported")
        return Variable.get("region")

    start_before_sealing()


class Deferring(BaseOperator):
    def execute(self, context: Context) -> None:
        self.defer(trigger=DateTimeTrigger(datetime.now(timezone.utc) + WAIT), method_name="resume")

    def resume(self, context: Context, event: Any = None) -> None:
        assert Variable.get("after_deferral") == "resumed"


def alert(context: Context) -> None:
    (SIGNALS / f"callback-{context['run_id']}").write_text(Connection.get("alerts").host)


with DAG("lifecycle"):

    @task.sensor(mode="reschedule", poke_interval=WAIT.seconds)
    def reschedule() -> bool:
        return get_current_context()["task_reschedule_count"] > 0

    @task(outlets=[ORDERS], on_success_callback=alert)
    def publish() -> None:
        get_current_context()["outlet_events"][ORDERS].extra = {"rows": 2}

    reschedule()
    publish()
    Deferring(task_id="defer")
    TriggerDagRunOperator(task_id="trigger", trigger_dag_id="triggered", wait_for_completion=True, poke_interval=2)


with DAG("triggered"):

    @task
    def nothing() -> None:
        pass

    nothing()


with DAG("intruder"):

    @task
    def intrude() -> None:
        await_signal("intruded")
        Connection.get("warehouse")

    for name in ("call", "emit", "defer"):
        intrude.override(task_id=name)()
