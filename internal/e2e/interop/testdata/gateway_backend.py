"""A secrets backend that keeps variables and the hosts of connections as files. Like any backend that tidies paths, it has many names for each."""

import os
from pathlib import Path

from airflow.secrets import BaseSecretsBackend


class FolderBackend(BaseSecretsBackend):
    def get_conn_value(self, conn_id: str, team_name: str | None = None) -> str | None:
        host = self.get_variable(conn_id)
        return host and f"generic://{host}"

    def get_variable(self, key: str, team_name: str | None = None) -> str | None:
        path = Path(self.build_path(os.environ["SECRETS_FOLDER"], key))
        return path.read_text() if path.is_file() else None
