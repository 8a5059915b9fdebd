"""Reports the value that Airflow finds for one setting, in each of a list of deployments."""

import json
import os
import sys
from pathlib import Path

from airflow import configuration


def get(section: str, key: str, environ: list[str]) -> str:
    os.environ.clear()
    os.environ.update(variable.split("=", 1) for variable in environ)
    configuration.AIRFLOW_HOME = configuration.get_airflow_home()
    configuration.AIRFLOW_CONFIG = configuration.get_airflow_config(configuration.AIRFLOW_HOME)
    return configuration.initialize_config().get(section, key)


if __name__ == "__main__":
    values = [get(case["Section"], case["Key"], case["Environ"]) for case in json.load(sys.stdin)]
    Path(sys.argv[1]).write_text(json.dumps(values))
