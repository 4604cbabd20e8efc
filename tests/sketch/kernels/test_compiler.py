"""The disk cache: used when it can be, and never in the way when it cannot."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import sketch

# Prints, for each kernel that was used, its signatures and how many had to be compiled.
REPORT = """
import json, sys
from numba.core.dispatcher import Dispatcher
print(json.dumps({
    f"{name}.{value.__name__}": (len(value.signatures), sum(value.stats.cache_misses.values()))
    for name, module in list(sys.modules.items()) if name.startswith("sketch.")
    for value in vars(module).values()
    if isinstance(value, Dispatcher) and value.__module__ == name
    and not value.targetoptions.get("no_cpython_wrapper")
}))
"""
ONE_KERNEL = """
import numpy as np
from sketch.kernels.accumulate import add_totals
counters = np.zeros(3, np.int64)
add_totals(counters, 3, np.array([[2, 0, 2]], np.int32), np.array([5, 6, 7]))
assert counters.tolist() == [6, 0, 12]
"""


def run(script: str, folder: Path | None = None, **variables: str) -> dict[str, list[int]]:
    command = [sys.executable, "-B", "-W", "error", "-c", script + REPORT]
    environment = os.environ | variables
    return json.loads(subprocess.check_output(command, cwd=folder, env=environment))


@pytest.fixture
def install(tmp_path: Path) -> Path:
    source = Path(sketch.__file__).parent
    shutil.copytree(source, tmp_path / "sketch", ignore=shutil.ignore_patterns("__pycache__"))
    return tmp_path


def compilations(install: Path, **variables: str) -> int:
    variables = {"NUMBA_CACHE_DIR": str(install / "cache")} | variables
    return run(ONE_KERNEL, install, **variables)["sketch.kernels.accumulate.add_totals"][1]


def test_install_with_no_writable_cache_folder_works(install):
    # A file where each folder would go stops even root, whom permissions do not.
    blocked = install / "sketch" / "kernels" / "__pycache__"
    blocked.touch()
    nowhere = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocked))
    assert compilations(install, **nowhere) == 1
    assert not list(install.rglob("*.nb?"))


def test_stale_or_damaged_cache_is_replaced(install):
    assert compilations(install) == 1
    with (install / "sketch" / "kernels" / "lanes.py").open("a") as shared_code:
        shared_code.write("\n")
    assert compilations(install) == 1
    for path in install.rglob("*.nb?"):
        path.write_bytes(path.read_bytes()[:40])
    assert [compilations(install), compilations(install)] == [1, 0]


def test_after_warming_nothing_is_left_to_compile():
    # As `python -m sketch.warm`, which every release has had.
    warmed = run("import runpy; runpy.run_module('sketch.warm', run_name='__main__')")
    script = """
import numpy as np, pyarrow as pa
from sketch import Sketch, core, warm
warm.warm()
numbers = np.arange(400_000)
for keys in numbers, numbers[::-2], pa.array(numbers), numbers[:9].tolist(), 7:
    for key_type in "integer", "text":
        sketch = Sketch(key_type=key_type, name_memory=10_000)
        sketch.update(keys, -3)
        sketch.update(keys, keys)
        sketch.top()
nearly_exact = Sketch(k=100, memory="512KiB")
core.engine_of(nearly_exact)._counters.identification[1, :2] = 5, 2
nearly_exact.top()
spelled = Sketch(key_type="text", name_memory=100, spell_bytes=8)
spelled.update(numbers[:20])
spelled.top()
"""
    report = run(script)
    # A cache that earlier work has filled would hide a signature that warming does not reach.
    assert {name for name in report if report[name][0] > warmed[name][0]} == set()
    assert {name for name, (_, compiled) in report.items() if compiled} == set()
    assert {
        name for name, (signatures, _) in report.items() if not (signatures or "._" in name)
    } == set()
    assert max(signatures for signatures, _ in report.values()) <= 3
