"""Remote logging that, like a provider's, learns from a connection where to send each log."""

from pathlib import Path
from urllib.parse import quote
from urllib.request import ProxyHandler, Request, build_opener

LOGGING_CONFIG = {
    "version": 1,
    "disable_existing_loggers": False,
    "handlers": {"task": {"class": "logging.NullHandler"}},
    "loggers": {"airflow.task": {"handlers": ["task"]}},
}


class Uploader:
    processors = ()

    def upload(self, path: str, ti: object = None) -> None:
        # Airflow imports this module before these are ready.
        from airflow.sdk import Connection
        from airflow.sdk.configuration import conf

        url = Connection.get(conf.get("logging", "remote_log_conn_id")).extra_dejson["url"]
        text = Path(conf.get("logging", "base_log_folder"), path).read_bytes()
        build_opener(ProxyHandler({})).open(Request(f"{url}/{quote(path)}", text, method="PUT"), timeout=30).close()


REMOTE_TASK_LOG = Uploader()
