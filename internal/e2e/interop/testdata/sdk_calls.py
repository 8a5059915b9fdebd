"""Calls every route of examples/server through the Task SDK's own client, which checks each answer against its models."""

import json
import sys
import uuid
from datetime import datetime, timezone
from pathlib import Path

from airflow.sdk.api.client import Client
from airflow.sdk.api.datamodels._generated import TerminalStateNonSuccess
from airflow.sdk.execution_time.comms import SkipDownstreamTasks


def main() -> None:
    request = json.load(sys.stdin)
    client = Client(base_url=request["url"], token=request["token"])
    tasks, variables, xcoms = client.task_instances, client.variables, client.xcoms
    ti_id, now, xcom = uuid.UUID(request["id"]), datetime.now(timezone.utc), ("etl", "r1", "load", "rows")

    seen: dict[str, object] = {"dag": tasks.start(ti_id, 1, now).dag_run.dag_id}
    tasks.heartbeat(ti_id, 1)
    tasks.set_rtif(ti_id, {"op_args": "[]"})
    if hasattr(tasks, "set_rendered_map_index"):
        tasks.set_rendered_map_index(ti_id, "eu")
    tasks.skip_downstream_tasks(ti_id, SkipDownstreamTasks(tasks=["report", ("mapped", 0)]))
    seen["previous run"] = tasks.get_previous_successful_dagrun(ti_id).start_date
    seen["inactive assets"] = tasks.validate_inlets_and_outlets(ti_id).inactive_assets

    seen["host"] = client.connections.get("pg").host
    seen["no connection"] = client.connections.get("missing").error.value

    variables.set("keys", "brass")
    # Where the SDK can list variables, the listing has taken the path of this one.
    seen["keys"] = variables.keys().keys if hasattr(variables, "keys") else variables.get("keys").value
    variables.delete("region")
    seen["no variable"] = variables.get("region").error.value

    for map_index in range(3):
        xcoms.set(*xcom, value={"n": map_index}, map_index=map_index)
    xcoms.delete(*xcom, map_index=0)
    count = xcoms.head(*xcom)
    seen["xcoms"] = [
        getattr(count, "len", count),
        xcoms.get(*xcom, map_index=0).value,
        xcoms.get(*xcom, map_index=1).value,
        xcoms.get_sequence_item(*xcom, offset=-1).root,
        xcoms.get_sequence_slice(*xcom, start=1, stop=None, step=None).root,
    ]
    tasks.finish(ti_id, "failed", now, None)
    if hasattr(TerminalStateNonSuccess, "SERVER_TERMINATED"):
        tasks.finish(ti_id, "server_terminated", now, None, pid=1)
    Path(sys.argv[1]).write_text(json.dumps(seen))


if __name__ == "__main__":
    main()
