"""Lists, for each API version, the routes of Airflow's Execution API app and who may call them."""

import json
import sys
from collections.abc import Iterator
from pathlib import Path

from airflow.api_fastapi.execution_api.app import create_task_execution_api_app
from fastapi.dependencies.models import Dependant
from fastapi.routing import APIRoute
from starlette.routing import BaseRoute


def guards(dependant: Dependant) -> Iterator[set[str]]:
    """Yields the self checks of each dependency that asks for a token."""
    for dependency in dependant.dependencies:
        # By name, since each API version has its own copy of a dependency.
        if getattr(dependency.call, "__name__", None) == "require_auth":
            yield {scope for scope in dependency.oauth_scopes if not scope.startswith("token:")}
            continue
        call = getattr(dependency.call, "_original_callable", dependency.call)
        if type(call).__name__ == "JWTBearer":  # Before 3.2 there are no scopes.
            yield {"ti:self"} if call.path_param_name else set()
        yield from guards(dependency)


def describe(route: BaseRoute) -> list[dict[str, object]]:
    if not isinstance(route, APIRoute):
        # The schema is public in Airflow. Workers have no use for it, so the gateway leaves it to its fallback.
        assert getattr(route, "path", None) == "/openapi.json", route
        return []
    found = list(guards(route.dependant))
    types = getattr(route, "allowed_token_types", {"execution"}) if found else set()
    checks = set().union(*found)
    return [
        {"method": method, "path": route.path, "token_types": sorted(types), "self_checks": sorted(checks)}
        for method in route.methods
    ]


def main() -> None:
    app = create_task_execution_api_app()
    app._cadwyn_initialize()  # Otherwise the routes are made at the first request.
    versions = {
        version: [row for route in router.routes for row in describe(route)]
        for version, router in app.router.versioned_routers.items()
    }
    Path(sys.argv[1]).write_text(json.dumps(versions))


if __name__ == "__main__":
    main()
