"""What the command says about compiling. `.ci/container.py` checks what `warm` compiles."""

import os
import pty
import shutil
from contextlib import suppress
from pathlib import Path

import pytest

import sketch
from tests.cli.running import spawn

# No command compiles less than this one, which still takes several kernels.
MERGE = "merge", "a", "a", "-o", "sum"


@pytest.fixture(autouse=True)
def snapshot(in_a_new_folder):
    counted = sketch.Sketch()
    counted.update([1, 2])
    Path("a").write_bytes(counted.to_bytes())


@pytest.fixture
def no_cache(tmp_path, monkeypatch):
    """A file where each cache folder would go stops even root, whom permissions do not."""
    source = Path(sketch.__file__).parent
    shutil.copytree(source, tmp_path / "sketch", ignore=shutil.ignore_patterns("__pycache__"))
    blocked = tmp_path / "sketch" / "kernels" / "__pycache__"
    blocked.touch()
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    for variable in "HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR":
        monkeypatch.setenv(variable, str(blocked))


def on_terminal(*words):
    """The lines that a successful command writes to a terminal on its standard error."""
    screen, terminal = pty.openpty()
    with spawn(*words, stderr=terminal) as process, os.fdopen(screen, "rb", 0) as shown:
        os.close(terminal)
        text = b""
        with suppress(OSError):  # Linux reports a closed terminal as an error.
            while more := shown.read(999):
                text += more
        assert (process.stdout.read(), process.wait()) == (b"", 0)
    return [line for line in text.decode().splitlines() if "compil" in line]


def test_terminal_is_told_once_and_only_by_the_run_that_compiles(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))

    [line] = on_terminal(*MERGE)

    assert line.startswith("topsketch: compiling")
    assert len(list(tmp_path.rglob("*.nbc"))) > 1
    assert on_terminal(*MERGE) == []


@pytest.mark.long
def test_without_a_cache_a_terminal_is_told_the_fix_and_a_pipe_nothing(no_cache):
    [line] = on_terminal(*MERGE)
    assert "set NUMBA_CACHE_DIR" in line

    with spawn(*MERGE) as process:
        assert (*process.communicate(), process.returncode) == (b"", b"", 0)


def test_warm_refuses_to_compile_what_it_cannot_keep(no_cache):
    with spawn("warm") as process:
        _, errors = process.communicate()

    assert process.returncode == 1
    assert b"set NUMBA_CACHE_DIR" in errors
