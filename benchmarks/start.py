"""The wait for a first answer: after a fresh install, and on every later start."""

import os
import socket
import subprocess
import sysconfig
import tempfile
import time
import venv
from collections.abc import Callable
from functools import partial
from pathlib import Path

import httpx

from benchmarks.report import Timing, argument_parser, headline, publish, table

PROJECT = Path(__file__).parent.parent
LINES = "".join(f"key {n % 100 % 37}\n" for n in range(10_000)) + "key 0\n"
WINNER = "key 0"
PATIENCE = 120

Start = Callable[[Path, Path, dict[str, str]], float]


def install(folder: Path) -> Path:
    """The command, in a new virtual environment."""
    venv.create(folder, with_pip=True)
    pip = [folder / "bin/pip", "install", "--quiet", "--disable-pip-version-check"]
    subprocess.run([*pip, PROJECT], check=True)
    return folder / "bin/topsketch"


def without_input(word: str, topsketch: Path, folder: Path, env: dict[str, str]) -> float:
    began = time.perf_counter()
    subprocess.check_output([topsketch, word], cwd=folder, env=env)
    return time.perf_counter() - began


def command(topsketch: Path, folder: Path, env: dict[str, str]) -> float:
    began = time.perf_counter()
    answer = subprocess.check_output(
        [topsketch, "top"], input=LINES, text=True, cwd=folder, env=env
    )
    assert answer.splitlines()[1].startswith(f"{WINNER},"), answer
    return time.perf_counter() - began


def service(topsketch: Path, folder: Path, env: dict[str, str]) -> float:
    """Start it, create a sketch, send a batch and ask for the top. Stopping is not timed."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    url = f"http://127.0.0.1:{port}/v1/sketches/first"
    with httpx.Client(timeout=PATIENCE, trust_env=False) as http:
        began = time.perf_counter()
        serve = [topsketch, "serve", "--port", str(port)]
        with subprocess.Popen(serve, cwd=folder, env=env, stdout=subprocess.DEVNULL) as process:
            try:
                while True:
                    try:
                        http.put(url, json={"key_type": "text"}).raise_for_status()
                        break
                    except httpx.ConnectError:
                        if process.poll() is not None or time.perf_counter() > began + PATIENCE:
                            raise
                        time.sleep(0.02)
                http.post(f"{url}/updates", json={"keys": LINES.splitlines()}).raise_for_status()
                assert http.get(f"{url}/top").json()["items"][0]["key"] == WINNER
                return time.perf_counter() - began
            finally:
                process.terminate()


def main() -> None:
    quick = argument_parser(__doc__).parse_args().quick
    starts: dict[str, Start] = {
        "`topsketch --help`": partial(without_input, "--help"),
        "`topsketch warm`": partial(without_input, "warm"),
        "`topsketch top`": command,
        "`topsketch serve`, then create, update and `top`": service,
    }
    inherited = {k: v for k, v in os.environ.items() if not k.startswith(("TOPSKETCH_", "PYTHON"))}
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        began = time.perf_counter()
        current = Path(sysconfig.get_path("scripts"), "topsketch")
        topsketch = current if quick else install(Path(scratch, "venv"))
        installing = time.perf_counter() - began
        for name, start in starts.items():
            folder = Path(tempfile.mkdtemp(dir=scratch))
            # A cache each, so that none finds kernels that another compiled.
            env = inherited | {"NUMBA_CACHE_DIR": str(folder), "TOPSKETCH_LOG_LEVEL": "error"}
            first = start(topsketch, folder, env)
            later = Timing([start(topsketch, folder, env) for _ in range(1 if quick else 5)])
            rows.append((name, f"{first:.2f} s", f"{later.median:.2f} s {later.spread}"))
            if start is command:
                compiling = f"Its first run, which compiles: {first:.1f} s"
                headline("start", f"{later.median:.1f} s", compiling, quick)
    report = table(["To the first answer", "First start", "Later starts"], rows)
    if not quick:
        report += (
            "\n\nThe input is 10,000 text keys. A first start compiles the kernels that it uses, "
            "and later ones load them from disk. Before that, a new virtual environment and "
            f"`pip install .` took {installing:.0f} s, which depends on the network and pip's "
            "cache."
        )
    publish("start", report, quick)


if __name__ == "__main__":
    main()
