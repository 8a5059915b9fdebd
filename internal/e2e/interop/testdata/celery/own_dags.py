"""A Dag that lacks one grant for each task, a Dag for finance's workers, and a Dag that looks into the broker."""

import json
import os
from base64 import b64decode
from datetime import datetime, timedelta, timezone
from hashlib import sha256
from pathlib import Path

from airflow.providers.standard.operators.trigger_dagrun import TriggerDagRunOperator
from airflow.providers.standard.triggers.temporal import DateTimeTrigger
from airflow.sdk import DAG, Asset, BaseOperator, Connection, Context, Variable, get_current_context, task


class Deferring(BaseOperator):
    def execute(self, context: Context) -> None:
        self.defer(trigger=DateTimeTrigger(datetime.now(timezone.utc)), method_name="execute")


def announce(context: Context) -> None:
    print("the success callback ran")


with DAG("lacking"):

    @task
    def read_connection() -> None:
        Connection.get("warehouse")

    @task
    def read_variable() -> None:
        Variable.get("tenants", default="A refusal does not give the default.")

    @task
    def write_variable() -> None:
        Variable.set("tenants", "none")

    @task
    def pull_xcom() -> None:
        get_current_context()["ti"].xcom_pull(dag_id="example_xcom_args", task_ids="generate_value")

    @task(outlets=[Asset("payslips")], on_success_callback=announce, retries=1, retry_delay=timedelta(seconds=1))
    def emit() -> None:
        print("the body ran")

    for add in (read_connection, read_variable, write_variable, pull_xcom, emit):
        add()
    Deferring(task_id="defer")
    TriggerDagRunOperator(task_id="trigger", trigger_dag_id="newcomer")


with DAG("payroll"):

    @task(queue="finance")
    def pay() -> None:
        assert Connection.get("ledger").host == "ledger.invalid"

    pay()


with DAG("broker_reader"):

    @task
    def read_queue() -> None:
        """Writes a digest of each token that waits for finance's workers, and never the token."""
        from redis import Redis

        with Redis.from_url(os.environ["AIRFLOW__CELERY__BROKER_URL"]) as broker:
            calls = [json.loads(b64decode(json.loads(message)["body"])) for message in broker.lrange("finance", 0, -1)]
        digests = [sha256(json.loads(arguments[0])["token"].encode()).hexdigest() for arguments, *_ in calls]
        Path(os.environ["SIGNALS"], "digests").write_text("\n".join(digests))

    read_queue()
