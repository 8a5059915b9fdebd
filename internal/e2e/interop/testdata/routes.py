"""Lists, for each API version, the routes of Airflow's Execution API app, who may call them, and their fields.

A field is written "name" in the path, "?name" in the query, "header:name", "cookie:name", or ".outer.inner" in the body.
A body that declares no members is the field ".".
"""

import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, get_args

from airflow.api_fastapi.execution_api.app import create_task_execution_api_app
from airflow.api_fastapi.execution_api.datamodels import token
from fastapi.dependencies.models import Dependant
from fastapi.routing import APIRoute
from pydantic import BaseModel, TypeAdapter
from starlette.routing import BaseRoute


def guards(dependant: Dependant) -> Iterator[set[str]]:
    """Yields the self checks of each dependency that asks for a token."""
    for dependency in dependant.dependencies:
        # By name, since each API version has its own copy of a dependency.
        if getattr(dependency.call, "__name__", None) == "require_auth":
            scopes = [*(dependency.parent_oauth_scopes or ()), *(dependency.own_oauth_scopes or ())]
            yield {scope for scope in scopes if not scope.startswith("token:")}
            continue
        call = getattr(dependency.call, "_original_callable", dependency.call)
        if type(call).__name__ == "JWTBearer":  # Before 3.2 there are no scopes.
            yield {"ti:self"} if call.path_param_name else set()
        yield from guards(dependency)


def members(schema: dict[str, Any], models: dict[str, Any], outer: str = "", seen: tuple[str, ...] = ()) -> Iterator[str]:
    """Yields the members that a JSON schema declares, through unions, lists and maps."""
    if (name := schema.get("$ref", "").rpartition("/")[2]) and name not in seen:
        yield from members(models[name], models, outer, (*seen, name))
    parts = [part for key in ("anyOf", "oneOf", "allOf", "prefixItems") for part in schema.get(key, ())]
    for part in (*parts, schema.get("items"), schema.get("additionalProperties")):
        if isinstance(part, dict):
            yield from members(part, models, outer, seen)
    for member, inner in schema.get("properties", {}).items():
        yield f"{outer}.{member}"
        yield from members(inner, models, f"{outer}.{member}", seen)


def fields(dependant: Dependant) -> Iterator[str]:
    places = {"": dependant.path_params, "?": dependant.query_params, "header:": dependant.header_params, "cookie:": dependant.cookie_params}
    for prefix, parameters in places.items():
        for parameter in parameters:
            model = parameter.field_info.annotation
            if isinstance(model, type) and issubclass(model, BaseModel):
                yield from (prefix + name for name in model.model_json_schema()["properties"])
            else:
                yield prefix + parameter.alias
    for parameter in dependant.body_params:
        schema = TypeAdapter(parameter.field_info.annotation).json_schema()
        embedded = len(dependant.body_params) > 1 or getattr(parameter.field_info, "embed", False)
        outer = f".{parameter.alias}" if embedded else ""
        yield from list(members(schema, schema.get("$defs", {}), outer)) or [outer or "."]
    for dependency in dependant.dependencies:
        yield from fields(dependency)


def describe(route: BaseRoute) -> list[dict[str, Any]]:
    if not isinstance(route, APIRoute):
        # The schema is public in Airflow. Workers have no use for it, so the gateway leaves it to its fallback.
        assert getattr(route, "path", None) == "/openapi.json", route
        return []
    found = list(guards(route.dependant))
    types = getattr(route, "allowed_token_types", {"execution"}) if found else set()
    checks = set().union(*found)
    row = {"path": route.path, "token_types": sorted(types), "self_checks": sorted(checks), "fields": sorted(set(fields(route.dependant)))}
    return [{"method": method, **row} for method in route.methods]


def main() -> None:
    app = create_task_execution_api_app()
    app._cadwyn_initialize()  # Otherwise the routes are made at the first request.
    versions = {
        version: [row for route in router.routes for row in describe(route)]
        for version, router in app.router.versioned_routers.items()
    }
    # The tests meet token types on routes, so none may be without a route.
    on_routes = {name for rows in versions.values() for row in rows for name in row["token_types"]}
    declared = set(get_args(getattr(token, "TokenScope", None)))
    assert declared <= on_routes, f"no route takes the token types {declared - on_routes}"
    Path(sys.argv[1]).write_text(json.dumps(versions))


if __name__ == "__main__":
    main()
