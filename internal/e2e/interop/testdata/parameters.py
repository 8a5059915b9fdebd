"""Lists, for each route of Airflow's Execution API app, its parameters in any API version.

A path parameter is written "name", a query parameter "?name", and a member of the body ".name".
"""

import json
import sys
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from airflow.api_fastapi.execution_api.app import create_task_execution_api_app
from fastapi.dependencies.models import Dependant
from fastapi.routing import APIRoute
from pydantic import BaseModel, TypeAdapter


def members(schema: dict[str, Any], models: dict[str, Any], outer: str = "", seen: tuple[str, ...] = ()) -> Iterator[str]:
    """Yields nested members too, as ".outer.inner"."""
    if (name := schema.get("$ref", "").rpartition("/")[2]) and name not in seen:
        yield from members(models[name], models, outer, (*seen, name))
    for part in (*schema.get("anyOf", ()), *schema.get("oneOf", ()), *schema.get("allOf", ()), schema.get("items")):
        if part:
            yield from members(part, models, outer, seen)
    for member, inner in schema.get("properties", {}).items():
        yield f"{outer}.{member}"
        yield from members(inner, models, f"{outer}.{member}", seen)


def parameters(dependant: Dependant) -> Iterator[str]:
    yield from (field.alias for field in dependant.path_params)
    for field in dependant.query_params:
        model = field.field_info.annotation
        is_model = isinstance(model, type) and issubclass(model, BaseModel)
        yield from (f"?{name}" for name in (model.model_fields if is_model else [field.alias]))
    for field in dependant.body_params:
        schema = TypeAdapter(field.field_info.annotation).json_schema()
        yield from members(schema, schema.get("$defs", {}))
    for dependency in dependant.dependencies:
        yield from parameters(dependency)


def main() -> None:
    app = create_task_execution_api_app()
    app._cadwyn_initialize()  # Otherwise the routes are made at the first request.
    found: dict[str, set[str]] = defaultdict(set)
    for router in app.router.versioned_routers.values():
        for route in router.routes:
            for method in route.methods if isinstance(route, APIRoute) else ():
                found[f"{method} {route.path_format}"].update(parameters(route.dependant))
    Path(sys.argv[1]).write_text(json.dumps({route: sorted(names) for route, names in found.items()}))


if __name__ == "__main__":
    main()
