"""Every way of installing the project must give the whole of it, and no package named `app`.

Dependencies are left out, to save time. `container.py` runs an install that has them.
"""

import os
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parent.parent
REPOSITORY = f"git+{CHECKOUT.as_uri()}"
RELEASE_WITH_APP = f"{REPOSITORY}@7ac9d77"


def main() -> None:
    with tempfile.TemporaryDirectory(prefix="packages-") as folder:
        scratch = Path(folder)
        # This builds the wheel from the source archive, and so tries both.
        run(sys.executable, "-m", "build", "--outdir", scratch, CHECKOUT)
        (wheel,) = scratch.glob("*.whl")
        ways = {"a wheel": [wheel], "an upgrade from git": [RELEASE_WITH_APP, REPOSITORY]}
        for name, sources in ways.items():
            prefix = scratch / name.replace(" ", "-")
            venv.create(prefix)
            for source in sources:
                pip = sys.executable, "-m", "pip", "--python", prefix
                run(*pip, "install", "--no-deps", "--force-reinstall", source)
            check_beside_another_app(prefix)
            check_files(prefix)
            print(f"ok: {name}", flush=True)


def check_beside_another_app(prefix: Path) -> None:
    """Many FastAPI projects have `app/main.py` and no `__init__.py`, so any other `app` wins."""
    python, project = prefix / "bin/python", prefix / "project"
    (project / "app").mkdir(parents=True)
    (project / "app/main.py").write_text("print('theirs')")
    assert run(python, "-c", "import app.main", cwd=project) == "theirs\n"

    (project / "app/__init__.py").write_text("raise SystemExit('the wrong app')")
    on_path = os.environ | {"PYTHONPATH": str(project)}
    for command in [prefix / "bin/topsketch"], [python, "-m", "topsketch"]:
        assert run(*command, "--help", cwd=project, env=on_path).startswith("usage: topsketch")

    program = "import topsketch; topsketch.expose_app(); from app.readers import ReadOptions"
    run(python, "-c", program, cwd=prefix)


def check_files(prefix: Path) -> None:
    (installed,) = prefix.glob("lib/*/site-packages")
    assert not (installed / "app").exists(), "a top-level app was installed"
    for package, folder in ("sketch", installed), ("app", installed / "topsketch.private"):
        tracked = run("git", "ls-files", package, cwd=CHECKOUT).splitlines()
        absent = [name for name in tracked if not (folder / name).is_file()]
        assert not absent, f"not installed: {absent}"


def run(*command: str | Path, **arguments) -> str:
    return subprocess.check_output(command, text=True, **arguments)


if __name__ == "__main__":
    main()
