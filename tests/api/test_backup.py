"""The manual's back-up and restore, run as written."""

import re
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.api.wire import ok
from tests.support.service import environment

PAGE = Path(__file__).parents[2] / "docs" / "guides" / "backup.md"


@pytest.mark.skipif(not all(map(shutil.which, ["curl", "python3"])), reason="needs curl, python3")
def test_restored_sketch_has_the_same_settings_and_bytes(service, http, create, tmp_path):
    window = {"pane": "1d", "keep": 2, "clock": "event"}
    path = create(key_type="text", seed=2**63 + 1, shards=2, window=window)
    ok(http.post(f"{path}/updates", json={"key": "tea", "time": "2024-03-01"}))
    before, snapshot = ok(http.get(path)), http.get(f"{path}/snapshot").content

    [commands] = re.findall(r"```sh\nS=\S+\n(.*?)```", PAGE.read_text("utf-8"), re.DOTALL)
    env = environment({"S": service.url + path, "no_proxy": "127.0.0.1"})
    subprocess.run(["sh", "-ec", commands], cwd=tmp_path, env=env, check=True, timeout=120)

    assert ok(http.get(path)) == before | {"updates": 0}
    assert http.get(f"{path}/snapshot").content == snapshot
