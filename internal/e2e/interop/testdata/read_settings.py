"""Reports what Airflow's own signers and validators make of each of a list of deployments."""

import json
import os
import sys
from pathlib import Path
from urllib.parse import urlsplit

from airflow import configuration
from airflow.api_fastapi.auth import tokens
from airflow.api_fastapi.auth.managers import base_auth_manager
from airflow.api_fastapi.execution_api import app
from airflow.secrets import BaseSecretsBackend

SUBJECT = "0190a1b2-0000-7000-8000-00000000000a"


class Backend(BaseSecretsBackend):
    def get_config(self, key: str) -> str:
        return f"stored under {key}"


def as_list(value: str | list[str] | None) -> list[str] | None:
    return [value] if isinstance(value, str) and value else value or None


def describe(signer: tokens.JWTGenerator, validator: tokens.JWTValidator) -> dict[str, object]:
    token = signer.generate({"sub": SUBJECT})
    try:
        validator.validated_claims(token)
        accepted = True
    except Exception:
        accepted = False
    return {
        "token": token,
        "acceptsOwnToken": accepted,
        "secret": signer._secret_key,
        "audience": as_list(validator.audience),
        "issuer": as_list(validator.issuer),
        "leeway": validator.leeway,
    }


def read(environ: list[str]) -> dict[str, object]:
    # Airflow finds and reads its file on import. Doing so again here saves a process for each case.
    os.environ.clear()
    os.environ.update(variable.split("=", 1) for variable in environ)
    configuration.AIRFLOW_HOME = configuration.get_airflow_home()
    configuration.AIRFLOW_CONFIG = configuration.get_airflow_config(configuration.AIRFLOW_HOME)
    conf = configuration.conf = base_auth_manager.conf = configuration.initialize_config()

    manager = base_auth_manager.BaseAuthManager
    manager._get_token_signer.cache_clear()
    manager._get_token_validator.cache_clear()
    return {
        "execution": describe(app._jwt_generator(), app._jwt_validator()),
        "rest": describe(
            manager._get_token_signer(conf.getint("api_auth", "jwt_expiration_time")),
            manager._get_token_validator(),
        ),
        "cliLifetime": conf.getint("api_auth", "jwt_cli_expiration_time"),
        "workloadLifetime": int(conf.getfloat("scheduler", "task_queued_timeout")),
        "basePath": urlsplit(conf.get("api", "base_url", fallback="")).path.removesuffix("/"),
        "authManager": conf.get("core", "auth_manager"),
        "tls": {
            "cert": conf.get("api", "ssl_cert"),
            "caFile": conf.get("api", "ssl_ca_file", fallback=None),
            "clientCert": conf.get("api", "client_ssl_cert", fallback=None),
            "clientKey": conf.get("api", "client_ssl_key", fallback=None),
            "usePublicCerts": conf.getboolean("api", "client_use_public_certs", fallback=True),
        },
    }


def main() -> None:
    results: dict[str, dict[str, object]] = {}
    for name, environ in json.load(sys.stdin).items():
        try:
            results[name] = read(environ)
        except Exception as error:
            results[name] = {"error": f"{type(error).__name__}: {error}"}
    Path(sys.argv[1]).write_text(json.dumps(results))


if __name__ == "__main__":
    main()
