"""The command as a real process: pipes, signals, terminals and limits."""

import os
import pty
import signal
import subprocess
import sys
import sysconfig
from importlib.metadata import version
from pathlib import Path

import pytest

from sketch import Sketch
from tests.cli.running import spawn, write
from tests.support.service import COMMAND


def with_prelude(prelude, *words):
    code = f"{prelude}\nfrom app.cli import main; main()"
    return subprocess.run(
        [sys.executable, "-P", "-c", code, *words], capture_output=True, text=True
    )


@pytest.mark.parametrize("words", ["--help", "top --help", "serve --help", "--version"])
def test_help_loads_nothing_heavy(words):
    heavy = "'numba', 'numpy', 'pyarrow', 'fastapi', 'rich', 'httpx'"

    result = with_prelude(
        f"import sys; sys.modules.update(dict.fromkeys([{heavy}]))", *words.split()
    )

    assert (result.returncode, result.stderr) == (0, "")
    assert result.stdout.startswith(("usage: topsketch", f"topsketch {version('topsketch')}"))


def test_snapshot_passes_through_pipes_beside_another_app_folder():
    Path("app").mkdir()
    write("app/__init__.py", "raise SystemExit('the wrong app')")
    script = Path(sysconfig.get_path("scripts"), "topsketch")

    built = subprocess.check_output([script, "build", "-o", "-"], input=b"tea\njam\ntea\n")
    listed = subprocess.check_output([script, "top", "-"], input=built)

    assert listed == b"key,estimate,lower,upper\ntea,2,2,2\njam,1,1,1\n"


def test_ctrl_c_during_imports_is_quiet():
    prelude = """if True:
        import signal, sys
        signal.signal(signal.SIGINT, signal.default_int_handler)
        def hook(event, args):
            if event == "import" and args[0] == "numpy":
                signal.raise_signal(signal.SIGINT)
        sys.addaudithook(hook)"""

    result = with_prelude(prelude, "top", write("a", "tea\n"))

    assert (result.returncode, result.stderr) == (-signal.SIGINT, "")


def test_terminal_shows_progress_and_ctrl_c_erases_it_and_saves_nothing():
    screen, terminal = pty.openpty()
    with (
        spawn("build", "-o", "out", stderr=terminal) as process,
        os.fdopen(screen, "rb", 0) as shown,
    ):
        os.close(terminal)
        process.stdin.write(b"tea\njam\n")
        process.stdin.flush()
        text = b""
        while b"2 updates" not in text:
            text += shown.read(999)

        process.send_signal(signal.SIGINT)

        assert process.wait() == -signal.SIGINT
        while not text.endswith(b" \r"):
            text += shown.read(999)
    assert b"Traceback" not in text
    assert list(Path().iterdir()) == []


def test_closed_pipe_is_quiet():
    reader, writer = os.pipe()
    os.close(reader)

    with spawn("top", "--format", "table", stdout=writer) as process:
        os.close(writer)
        _, errors = process.communicate(b"tea\n")

    assert (process.returncode, errors) == (141, b"")


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_full_standard_output_is_reported():
    with Path("/dev/full").open("w") as full:
        result = subprocess.run([*COMMAND, "--version"], stdout=full, stderr=subprocess.PIPE)

    assert (result.returncode, result.stderr) == (1, b"topsketch: No space left on device\n")


def test_failed_write_leaves_the_old_snapshot(topsketch):
    sketch = Sketch()
    sketch.update(range(5000))
    Path("a").write_bytes(old := sketch.to_bytes())
    limit = "from resource import *; setrlimit(RLIMIT_FSIZE, (4096, 4096))"
    # Compiles the kernels here, where they can be cached.
    assert topsketch("merge", "a", "a", "-o", os.devnull).status == 0

    result = with_prelude(limit, "merge", "a", "a", "-o", "a")

    assert (result.returncode, result.stderr) == (1, "topsketch: a: File too large\n")
    assert [path.read_bytes() for path in Path().iterdir()] == [old]


def test_bad_row_ends_the_command_while_its_pipe_is_still_open():
    with spawn("top", "--key-type", "integer") as process:
        process.stdin.write(b"1\n2\nthree\n")
        process.stdin.flush()

        assert process.wait() == 1
        assert process.stderr.read().startswith(b"topsketch: standard input: line 3")


def test_serve_reports_a_bad_setting_in_one_line():
    with spawn("serve", "--port", "70000") as process:
        _, errors = process.communicate()

    assert process.returncode == 1
    assert errors.startswith(b"topsketch: --port")
    assert errors.count(b"\n") == 1


def test_piped_answer_is_utf8_whatever_the_locale():
    ascii_only = os.environ | {"PYTHONIOENCODING": "ascii"}
    with spawn("top", "-", env=ascii_only) as process:
        out, _ = process.communicate("café\n".encode())

    assert out.decode().splitlines()[1] == "café,1,1,1"
