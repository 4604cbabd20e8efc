from pathlib import Path

import pytest

from app.cli.process import run
from tests.cli.running import Result
from tests.sketch.client.fixtures import (
    client,  # noqa: F401
    name,  # noqa: F401
    relay,  # noqa: F401
    service,  # noqa: F401
)


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for variable in "TOPSKETCH_URL", "TOPSKETCH_TOKEN", "FORCE_COLOR", "NO_COLOR", "TTY_COMPATIBLE":
        monkeypatch.delenv(variable, raising=False)
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")


@pytest.fixture
def topsketch(capsys, monkeypatch):
    """Runs a command line in this process, which spares each test the loading of numba."""

    def command(*words: str, stdin: str | None = None) -> Result:
        with Path(stdin or "/dev/null").open() as file:
            monkeypatch.setattr("sys.stdin", file)
            return Result(run(words), *capsys.readouterr())

    return command
