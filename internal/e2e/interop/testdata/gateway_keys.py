"""Uses variables and XComs under odd keys with the Task SDK's own client, and reports what each call gave."""

import json
import sys
from collections.abc import Callable
from pathlib import Path

from airflow.sdk.api.client import Client

TASK = ("etl", "r1", "load")


def outcome(call: Callable[[], object]) -> str:
    try:
        return repr(call())
    except Exception as error:
        response = getattr(error, "response", None)  # The error is httpx's, or from 3.4 httpx2's.
        return type(error).__name__ if response is None else f"status {response.status_code}"


def use(key: str, writer: Client, reader: Client) -> dict[str, list[str]]:
    calls: dict[str, list[Callable[[], object]]] = {
        "variable": [
            lambda: writer.variables.set(key, "stored"),
            lambda: reader.variables.get(key),
            lambda: writer.variables.delete(key),
            lambda: reader.variables.get(key),
        ],
        "xcom": [
            lambda: writer.xcoms.set(*TASK, key, "stored"),
            lambda: reader.xcoms.get(*TASK, key),
            lambda: reader.xcoms.head(*TASK, key),
            lambda: reader.xcoms.get_sequence_item(*TASK, key, 0),
            lambda: writer.xcoms.delete(*TASK, key),
            lambda: reader.xcoms.get(*TASK, key),
        ],
    }
    return {kind: [outcome(call) for call in steps] for kind, steps in calls.items()}


def main() -> None:
    request = json.load(sys.stdin)
    results = []
    for way in request["ways"]:
        writer, reader = (Client(base_url=way[role] + "/execution/", token=request["token"]) for role in ("writer", "reader"))
        results.append({key: use(key, writer, reader) for key in request["keys"]})
    Path(sys.argv[1]).write_text(json.dumps(results))


if __name__ == "__main__":
    main()
