"""Signs and validates tokens with Airflow's own classes, under the settings in the environment."""

import json
import sys
from pathlib import Path

from airflow.api_fastapi.auth import tokens
from airflow.api_fastapi.execution_api import app


def verdict(token: str) -> dict[str, object]:
    # A validator of its own for each token: its HTTP client is tied to one event loop.
    try:
        return {"claims": app._jwt_validator().validated_claims(token)}
    except Exception as error:
        return {"error": type(error).__name__}


def main() -> None:
    request = json.load(sys.stdin)
    signed = [app._jwt_generator().generate(extras) for extras in request.get("sign") or []]
    result: dict[str, object] = {
        "tokens": signed,
        "own": [verdict(token) for token in signed],
        "verdicts": [verdict(token) for token in request.get("validate") or []],
    }
    if key := tokens._load_key_from_configured_file():
        result["jwks"] = {"keys": [tokens.key_to_jwk_dict(key)]}
    Path(sys.argv[1]).write_text(json.dumps(result))


if __name__ == "__main__":
    main()
