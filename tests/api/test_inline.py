"""What is read on the event loop never waits for a kernel."""

import json
import subprocess
import sys

import pyarrow as pa

from app.api.inline import Inline
from app.readers import ReadLimits, ReadOptions
from sketch.settings import Settings
from tests.readers.support import ipc
from tests.support.service import eventually

# In a process of its own, which has loaded no kernel yet.
PROGRAM = """
import io, json, pyarrow as pa
from numba.core.caching import Cache
from app.api.inline import load_kernels
from app.readers import read_whole
from sketch.settings import Settings

def arrow(**columns):
    table = pa.table(columns)
    with pa.ipc.new_stream(sink := io.BytesIO(), table.schema) as writer:
        writer.write_table(table)
    return sink.getvalue()

def loading(*arguments):
    loads.append(arguments)
    return load(*arguments)

loads, load = [], Cache.load_overload
Cache.load_overload = loading
keys = {"integer": "7", "text": "a", "ipv4": "192.0.2.1", "ipv6": "::1", "uuid": "0" * 32}
for key_type, key in keys.items():
    settings = Settings(key_type=key_type)
    load_kernels(settings)
    before = len(loads)
    for body in [
        json.dumps({"key": key}).encode(),
        json.dumps([{"key": key, "delta": -2}] * 50).encode(),
        json.dumps({"keys": [key, key], "deltas": [1, 2.0]}).encode(),
        arrow(key=[key] * 9, delta=[2.0] * 9),
        arrow(key=[key] * 999, delta=["1e1"] * 999),
        arrow(key=pa.array([key], pa.large_string()), delta=pa.array([1], pa.int8())),
    ]:
        read_whole(body, settings).batch.to_bytes()
    assert 0 < before == len(loads), (key_type, loads[before:])
"""


def test_tiny_bodies_need_only_the_kernels_loaded_for_them():
    run = subprocess.run([sys.executable, "-P", "-c", PROGRAM], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


def test_small_body_that_is_much_work_is_left_to_a_thread():
    inline, settings = Inline(ReadLimits()), Settings()

    def read(count: int, **layout):
        body = ipc(pa.table({"key": pa.repeat(7, count)}), **layout)
        assert len(body) < 2**16
        return inline.read(body, settings, ReadOptions(), None)

    eventually(lambda: read(100))
    assert read(100, rows=1) is None
    assert read(10**5, compression="zstd") is None


def test_json_columns_are_read_inline_only_if_they_are_integers():
    inline, settings = Inline(ReadLimits()), Settings(decimals=1)

    def read(**columns):
        return inline.read(json.dumps(columns).encode(), settings, ReadOptions(), None)

    keys = list(range(5000))
    assert eventually(lambda: read(keys=keys, deltas=keys)).batch.keys[:, 0].tolist() == keys
    assert read(keys=list(map(str, keys))) is None
    assert read(keys=keys, deltas=[0.5] * len(keys)) is None
