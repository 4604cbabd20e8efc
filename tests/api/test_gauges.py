"""A sketch as Prometheus metrics."""

import re
import shutil
import subprocess
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx
import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.api.wire import name_of, ok, refusal, totals
from tests.support.service import eventually, free_port

GUIDE = Path(__file__).parents[2] / "docs" / "guides" / "prometheus.md"
ODD_KEYS = ["", " ", 'a"} 1\nup{x="', "a\\", "a\\n", "a\n", "a\r", "a\0b", "a\tb", "é😀\u2028", "#"]
DAYS = {"pane": "1d", "keep": 4, "clock": "event"}


def gauges(http, path: str, **params) -> dict[str, dict[str | None, float]]:
    """Each gauge's values by key."""
    response = http.get(f"{path}/metrics", params=params)
    assert response.headers["content-type"].startswith("text/plain"), response.text
    found = {}
    for family in text_string_to_metric_families(response.text):
        assert family.type == "gauge"
        assert all(sample.labels["sketch"] == name_of(path) for sample in family.samples)
        found[family.name] = {sample.labels.get("key"): sample.value for sample in family.samples}
    return found


def test_gauges_follow_the_top_and_take_its_parameters(http, create):
    path = create(decimals=1)
    ok(http.post(f"{path}/updates", json={"keys": [1, 2, 3], "deltas": [9.5, -7, 2]}))
    assert totals(http.get(f"{path}/top?limit=2")) == [("1", 9.5), ("2", -7)]
    assert gauges(http, path, limit=2) == {
        "topsketch_top": {"1": 9.5, "2": -7},
        "topsketch_total_amount": {None: 4.5},
        "topsketch_noise": {None: 0},
    }
    ok(http.post(f"{path}/updates", json={"key": 1, "delta": -9.5}))
    assert gauges(http, path, sign="positive")["topsketch_top"] == {"3": 2}
    refusal(http.get(f"{path}/metrics?last=1m"), 422, "no window")


def test_changes_are_given_if_the_range_before_is_kept(http, create):
    path = create(window=DAYS)
    times = ["2020-03-09", "2020-03-10", "2020-03-10"]
    ok(http.post(f"{path}/updates", json={"keys": [1, 1, 2], "deltas": [9, 2, 5], "times": times}))
    found = gauges(http, path, last="1d")
    assert found["topsketch_top"] == {"2": 5, "1": 2}
    assert found["topsketch_change"] == {"1": -7, "2": 5}
    for found in gauges(http, path), gauges(http, path, last="3d"):
        assert found["topsketch_top"] == {"1": 11, "2": 5}
        assert "topsketch_change" not in found


def test_nameless_keys_have_a_series_each(http, create):
    path = create(key_type="text", name_memory=0)
    ok(http.post(f"{path}/updates", json={"keys": ["a", "b"], "deltas": [2, 1]}))
    items = ok(http.get(f"{path}/top"))["items"]
    listed = {f"<unnamed {item['fingerprint']}>": item["estimate"] for item in items}
    assert gauges(http, path)["topsketch_top"] == listed and len(listed) == 2


@contextmanager
def prometheus(folder: Path):
    address = f"127.0.0.1:{free_port()}"
    command = ["prometheus", "--config.file=prometheus.yml", "--storage.tsdb.path=data"]
    with (
        subprocess.Popen([*command, f"--web.listen-address={address}"], cwd=folder) as process,
        httpx.Client(base_url=f"http://{address}/api/v1", trust_env=False, timeout=60) as api,
    ):

        def ask(route: str, **params):
            assert process.poll() is None
            with suppress(httpx.ConnectError):
                response = api.get(route, params=params)
                return response.is_success and response.json()["data"]

        try:
            eventually(lambda: ask("alerts"))
            yield ask
        finally:
            process.kill()


@pytest.mark.long
@pytest.mark.skipif(not shutil.which("prometheus"), reason="needs prometheus")
def test_prometheus_stores_any_key_and_fires_the_guides_alert(service, http, tmp_path):
    path, heavy = "/v1/sketches/clients", ODD_KEYS[2]
    ok(http.put(path, json={"key_type": "text", "window": {"pane": "1m", "keep": 60}}))
    light = {key: number for number, key in enumerate(ODD_KEYS, 1)}
    ok(http.post(f"{path}/updates", json={"keys": [*light], "deltas": [*light.values()]}))
    files = dict(re.findall(r"cat > (\S+) <<'END'\n(.*?)^END", GUIDE.read_text(), re.S | re.M))
    # Only the pace, the address and the number of keys differ from the guide.
    pace = "global: {scrape_interval: 1s, evaluation_interval: 1s}\n"
    config = files["prometheus.yml"].replace("localhost:8000", f"127.0.0.1:{service.port}")
    (tmp_path / "prometheus.yml").write_text(pace + config.replace('"10"', '"20"'))
    (tmp_path / "topsketch.rules.yml").write_text(files["topsketch.rules.yml"].replace("2m", "1s"))

    with prometheus(tmp_path) as ask:
        series = eventually(lambda: ask("query", query="topsketch_top")["result"])
        assert {each["metric"].get("key", ""): int(each["value"][1]) for each in series} == light
        assert ask("alerts")["alerts"] == []

        ok(http.post(f"{path}/updates", json={"key": heavy, "delta": 5000}))
        [alert] = eventually(lambda: [a for a in ask("alerts")["alerts"] if a["state"] == "firing"])
        assert (alert["labels"]["alertname"], alert["labels"]["key"]) == (
            "OneClientDominates",
            heavy,
        )
        ok(http.post(f"{path}/updates", json={"key": heavy, "delta": -5003}))
        eventually(lambda: not ask("alerts")["alerts"])
    http.delete(path)
