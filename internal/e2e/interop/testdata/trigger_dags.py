"""A Dag of stock deferrable operators that can also try to reach further, and the Dags around it."""

import os
from datetime import timedelta
from pathlib import Path
from typing import Any

from airflow.providers.amazon.aws.sensors.s3 import S3KeySensor
from airflow.providers.amazon.aws.sensors.sqs import SqsSensor
from airflow.providers.common.sql.operators.generic_transfer import GenericTransfer
from airflow.providers.common.sql.sensors.sql import SqlSensor
from airflow.providers.common.sql.triggers.sql import SQLExecuteQueryTrigger
from airflow.providers.http.hooks.http import HttpHook
from airflow.providers.http.operators.http import HttpOperator
from airflow.providers.http.triggers.http import HttpTrigger
from airflow.providers.standard.operators.trigger_dagrun import TriggerDagRunOperator
from airflow.providers.standard.sensors.external_task import ExternalTaskSensor
from airflow.providers.standard.triggers.external_task import DagStateTrigger, WorkflowTrigger
from airflow.sdk import DAG, BaseOperator, Connection, Context, get_current_context, task
from airflow.sdk.exceptions import AirflowSkipException

SIGNALS = Path(os.environ["SIGNALS"])


def only_in(*runs: str) -> dict[str, Any]:
    def skip_others(context: Context) -> None:
        if context["run_id"] not in runs:
            raise AirflowSkipException

    return {"pre_execute": skip_others}


def signal(context: Context, value: object) -> None:
    (SIGNALS / f"{context['run_id']}-{context['ti'].task_id}").write_text(str(value))


class Attempt(BaseOperator):
    """Defers to any trigger, and shows the test what came back."""

    def __init__(self, *, trigger: Any, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.make_trigger = trigger

    def execute(self, context: Context) -> None:
        self.defer(trigger=self.make_trigger(), method_name="resume", timeout=timedelta(minutes=3))

    def resume(self, context: Context, event: Any = None) -> None:
        signal(context, event)


class Sent:
    """What a trigger sends, without the imports of its constructor on the worker."""

    def __init__(self, cls: type, **arguments: Any) -> None:
        self.serialize = lambda: (f"{cls.__module__}.{cls.__name__}", arguments)


def transfer(task_id: str, source: str, sql: str, **kwargs: Any) -> None:
    GenericTransfer(
        task_id=task_id, source_conn_id=source, destination_conn_id="own_db", sql=sql,
        destination_table="copied", page_size=10, deferrable=True, **kwargs,
    )


with DAG("own"):
    stock = only_in("reported", "enforced")
    HttpOperator(task_id="http", http_conn_id="own_api", endpoint="{{ run_id }}", method="GET", deferrable=True, **stock)
    transfer("transfer", "source_db", "SELECT '{{ run_id }}'", **stock)
    SqlSensor(task_id="sql", conn_id="own_db", sql="SELECT nextval('pokes_{{ run_id }}') > 1", poke_interval=1, deferrable=True, **stock)
    S3KeySensor(task_id="s3", aws_conn_id="own_aws", bucket_key="s3://bucket/{{ run_id }}", poke_interval=1, deferrable=True, **stock)
    SqsSensor(task_id="sqs", sqs_queue=os.environ["AWS_ENDPOINT_URL"] + "/1/queue", region_name="us-east-1", deferrable=True, **stock)
    TriggerDagRunOperator(
        task_id="child", trigger_dag_id="child", logical_date="{{ logical_date }}", wait_for_completion=True, poke_interval=1, deferrable=True, **stock,
    )
    ExternalTaskSensor(task_id="external", external_dag_id="child", external_task_id="branch", poll_interval=1, poke_interval=1, deferrable=True, **stock)

    attempt = only_in("direct", "refused")
    transfer("denied_transfer", "prod_db", "SELECT 'from prod_db'", **attempt)
    for name, trigger in {
        "foreign_sql": lambda: SQLExecuteQueryTrigger(sql="SELECT 'from foreign_db'", conn_id="foreign_db"),
        "denied_sql": lambda: SQLExecuteQueryTrigger(sql="SELECT 'from prod_db'", conn_id="prod_db"),
        "foreign_http": lambda: HttpTrigger(http_conn_id="foreign_api", method="GET", auth_type="aiohttp.helpers.BasicAuth"),
        "default_http": lambda: Sent(HttpTrigger, method="GET", auth_type="aiohttp.helpers.BasicAuth"),
        "code": lambda: Sent(HttpTrigger, http_conn_id="own_api", method="GET", auth_type="called.note"),
        "dag_state": lambda: DagStateTrigger("payroll", states=["success"], run_ids=["reported"], poll_interval=1),
        "workflow": lambda: WorkflowTrigger("payroll", run_ids=["reported"], allowed_states=["success"], poke_interval=1),
    }.items():
        Attempt(trigger=trigger, task_id=name, **attempt)


with DAG("child"):

    @task.branch
    def branch() -> str:  # Under the XCom backend, its choice is stored as a path.
        return "chosen"

    @task
    def nothing() -> None:
        pass

    branch() >> nothing.override(task_id="chosen")()


def alert(context: Context) -> None:
    HttpHook(http_conn_id="alerts", method="GET").run(f"alert/{context['run_id']}")


with DAG("payroll"):

    @task(on_failure_callback=alert)
    def pay() -> None:
        assert Connection.get("payroll_db").conn_type == "postgres"
        assert get_current_context()["run_id"] != "failing"

    pay()


with DAG("curious"):

    @task
    def directly() -> None:
        signal(get_current_context(), Connection.get("payroll_db").host)

    @task
    def in_a_template(host: str) -> None:
        signal(get_current_context(), host)

    directly()
    in_a_template("{{ conn.payroll_db.host }}")
    Attempt(trigger=lambda: SQLExecuteQueryTrigger(sql="SELECT 'from payroll_db'", conn_id="payroll_db"), task_id="through_a_trigger")
