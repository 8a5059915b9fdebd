"""A harmless function, which shows that the triggerer called it."""

import os
from pathlib import Path


def note(login: str, _password: str) -> None:
    (Path(os.environ["SIGNALS"]) / "called").write_text(login)
