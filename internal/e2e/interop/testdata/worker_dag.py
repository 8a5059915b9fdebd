"""Short tasks and a callback, for the example servers."""

from airflow.sdk import DAG, Connection, Variable, get_current_context, task


@task
def load() -> None:
    assert Variable.get("region") == "eu"
    assert Connection.get("pg").host == "db"


@task
def report() -> None:
    Connection.get("pg")


@task
def use_airflow_34() -> None:
    get_current_context()["ti"].update_dagrun_note("all is well")
    assert [Connection.get(name).host for name in ("team/db", "/prod/db")] == ["team", "prod"]


def alert() -> None:
    assert Connection.get("pager").host == "pager"


with DAG("etl", schedule=None):
    load()
    report()
    use_airflow_34()
