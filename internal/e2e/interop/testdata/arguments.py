"""Has Airflow read the deferrals in its database, lists the types that it decodes, and builds ordinary deferrals."""

import asyncio
import dataclasses
import datetime as dt
import json
import sys
import uuid
from contextlib import suppress
from decimal import Decimal
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from zoneinfo import ZoneInfo

import pendulum
import structlog
from airflow.configuration import conf
from airflow.exceptions import TaskDeferred
from airflow.executors.workloads import RunTrigger
from airflow.jobs.triggerer_job_runner import TriggerRunner
from airflow.models.taskinstance import TaskInstance
from airflow.models.trigger import Trigger, handle_event_submit
from airflow.providers.common.sql.triggers.sql import SQLExecuteQueryTrigger
from airflow.providers.standard.triggers.external_task import DagStateTrigger, WorkflowTrigger
from airflow.providers.standard.triggers.file import FileTrigger
from airflow.providers.standard.triggers.temporal import DateTimeTrigger, TimeDeltaTrigger
from airflow.sdk import Asset, AssetAlias, ObjectStoragePath, Param
from airflow.sdk.api.client import TaskInstanceOperations
from airflow.sdk.execution_time import task_runner
from airflow.sdk.io import attach
from airflow.serialization.enums import DagAttributeTypes, Encoding
from airflow.triggers.base import BaseTrigger, TriggerEvent
from airflow.utils.session import create_session
from airflow.utils.state import DagRunState
from dateutil.relativedelta import FR, relativedelta
from fsspec.implementations.memory import MemoryFileSystem
from sqlalchemy import select

SDK_HAS_SERDE = find_spec("airflow.sdk.serde") is not None  # From 3.2, where deferrals use it.
serde = import_module("airflow.sdk.serde" if SDK_HAS_SERDE else "airflow.serialization.serde")
OWN_TASK = uuid.UUID(json.load(sys.stdin))
NOON = dt.datetime(2030, 1, 1, 12, tzinfo=dt.timezone.utc)


def read_stored_arguments() -> None:
    """Runs the triggerer's code that builds each trigger, and the code that resumes each task."""
    with create_session() as session:
        triggers = session.execute(select(Trigger.id, Trigger.classpath, Trigger.encrypted_kwargs)).all()
        tasks = session.scalars(select(TaskInstance.id).where(TaskInstance.next_method.is_not(None))).all()
    for trigger_id, classpath, kwargs in triggers:
        runner = TriggerRunner()
        runner.job_id = 1
        runner.to_create.append(RunTrigger(id=trigger_id, ti=None, classpath=classpath, encrypted_kwargs=kwargs))
        with suppress(Exception):  # A marker has no class to build.
            asyncio.run(runner.create_triggers())
    for task_id in tasks:
        with suppress(Exception), create_session() as session:
            task = session.scalar(select(TaskInstance).where(TaskInstance.id == task_id))
            handle_event_submit(TriggerEvent(True), task_instance=task, session=session)


@dataclasses.dataclass
class Order:
    number: int
    placed: dt.datetime


def ordinary_values() -> dict[str, object]:
    values: dict[str, object] = {
        "JSON": {"a": [1, 2.5, None, True, 'é\n"😀'], "dag": {"operator": "param"}},
        "times": [NOON, NOON.replace(tzinfo=None), NOON.date(), pendulum.datetime(2030, 1, 1, tz="Asia/Tokyo"), pendulum.date(2030, 1, 1)],
        "time zones": [pendulum.timezone("Europe/Paris"), pendulum.FixedTimezone(3600), ZoneInfo("UTC"), NOON.astimezone(ZoneInfo("Asia/Tokyo"))],
        "a timedelta": dt.timedelta(minutes=5),
        "tuples and sets": [(1, (NOON, "a")), {1, 2}, frozenset("a")],
        "a decimal and a UUID": [Decimal("1.5"), uuid.UUID(int=1)],
        "a key __type of its own": [{"__type": "dag", "name": "x"}, {"__type": {"__type": 1}}, {"__var": 1}],
        "assets": [Asset("orders", "x-store://b/k", extra={"a": 1}), AssetAlias("latest"), Asset.ref(name="orders"), Asset.ref(uri="x-store://b/k")],
        "a user's dataclass": Order(1, NOON),
    }
    if not SDK_HAS_SERDE:  # Later SDKs cannot send these.
        values["a relativedelta"] = relativedelta(months=1, weekday=FR)
        values["conditions on assets"] = (Asset("a") | Asset("b")) & Asset("c")
    return values


def standard_triggers() -> list[BaseTrigger]:
    triggers = [
        DateTimeTrigger(pendulum.instance(NOON)),
        TimeDeltaTrigger(dt.timedelta(hours=1)),
        FileTrigger("/data/*.csv"),
        WorkflowTrigger("other", logical_dates=[NOON], external_task_ids={"load"}, allowed_states=[DagRunState.SUCCESS]),
        DagStateTrigger("other", states=[DagRunState.SUCCESS], execution_dates=[NOON], run_ids=["r1"]),
    ]
    if find_spec("airflow.models.hitl"):  # From 3.1.
        triggers.append(hitl_trigger(OWN_TASK))
    return triggers


def hitl_trigger(task: uuid.UUID) -> BaseTrigger:
    from airflow.providers.standard.triggers.hitl import HITLTrigger

    return HITLTrigger(ti_id=task, options=["yes"], params={"n": Param(1, type="integer").serialize()}, timeout_datetime=NOON)


def body_of(trigger: Any, next_kwargs: dict[str, object]) -> str:
    """Returns what the task runner and then the supervisor make of a deferral."""
    task = SimpleNamespace(dag_id="etl", task_id="load", run_id="r1", task=SimpleNamespace(queue="default"))
    deferral = TaskDeferred(trigger=trigger, method_name="resume", kwargs=next_kwargs)
    message, _ = task_runner._defer_task(deferral, task, structlog.get_logger())
    sent: list[str] = []
    TaskInstanceOperations(SimpleNamespace(patch=lambda _, content: sent.append(content))).defer(uuid.UUID(int=1), message)
    return sent[0]


def ordinary_bodies() -> dict[str, str]:
    bodies = {type(trigger).__name__: body_of(trigger, {}) for trigger in standard_triggers()}
    for name, value in ordinary_values().items():
        trigger = SimpleNamespace(serialize=lambda value=value: ("airflow.triggers.testing.SuccessTrigger", {"value": value}))
        bodies[name] = body_of(trigger, {"value": value})
    return bodies


def reaching_bodies() -> dict[str, str]:
    """Returns deferrals that name a connection, a Dag, a task or code. The http provider is not installed."""

    def http(**arguments: object) -> SimpleNamespace:
        return SimpleNamespace(serialize=lambda: ("airflow.providers.http.triggers.http.HttpTrigger", arguments))

    triggers = {
        "nested": SQLExecuteQueryTrigger(sql="SELECT 1", conn_id="db", hook_params={"options": ({"aws_conn_id": "aws"},)}),
        "null": http(http_conn_id=None, auth_type="aiohttp.helpers.BasicAuth", data={"n": float("nan")}),
        "code": http(http_conn_id="api", auth_type="some.function"),
        "a Dag": DagStateTrigger("other", states=[DagRunState.SUCCESS], execution_dates=[NOON], run_ids=["r1"]),
        "a workflow": WorkflowTrigger("other", logical_dates=[NOON], external_task_ids={"load"}),
    }
    if find_spec("airflow.models.hitl"):
        triggers |= {"its own task": hitl_trigger(OWN_TASK), "another task": hitl_trigger(uuid.UUID(int=1))}
    bodies = {name: body_of(trigger, {}) for name, trigger in triggers.items()}
    attach("s3", "lake", fs=MemoryFileSystem())  # in place of a provider's file system
    return bodies | {"a storage path": body_of(DateTimeTrigger(pendulum.instance(NOON)), {"path": ObjectStoragePath("s3://lake@b/k")})}


def main() -> None:
    read_stored_arguments()
    result = {
        "types": sorted({member.value for member in DagAttributeTypes} | set(getattr(serde, "OLD_TYPE_TO_FULL_QUALNAME", ()))),
        "classes": sorted(serde._extra_allowed),
        "tags": [*(member.value for member in Encoding), *map(str, Encoding), serde.CLASSNAME, serde.OLD_TYPE, serde.OLD_DATA],
        "allow_list": " ".join(conf.get("core", f"allowed_deserialization_classes{end}") for end in ("", "_regexp")).split(),
        "ordinary": ordinary_bodies(),
        "reaching": reaching_bodies(),
    }
    Path(sys.argv[1]).write_text(json.dumps(result))


if __name__ == "__main__":
    main()
