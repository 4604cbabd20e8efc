"""Tokens, and what stands in for them on a local service."""

import json

import pytest

from tests.api.wire import ok, refusal
from tests.support.service import Service

READ, WRITE = "r3ad-only-secret", "wr1te-secret"


def bearer(token: str) -> dict[str, str]:
    return {"authorization": f"Bearer {token}"}


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    env = {
        "TOPSKETCH_READ_TOKEN": READ,
        "TOPSKETCH_WRITE_TOKEN": WRITE,
        "TOPSKETCH_ACCESS_LOG": "true",
    }
    with Service(tmp_path_factory.mktemp("guarded"), env=env) as service:
        yield service


def test_every_route_with_data_needs_a_token_and_every_write_the_write_token(guarded):
    for path, methods in ok(guarded.http.get("/openapi.json"))["paths"].items():
        url = path.replace("{name}", "a")
        for method in methods:
            response = guarded.http.request(method, url)
            if path in ("/healthz", "/readyz"):
                ok(response)
                continue
            refusal(response, 401, "Bearer")
            assert response.headers["www-authenticate"].startswith("Bearer")
            writes = method != "get" and ("{name}" in path or path in ("/v1/restore", "/v1/check"))
            status = guarded.http.request(method, url, headers=bearer(READ)).status_code
            assert (status == 403) == writes and status != 401


@pytest.mark.parametrize("header", ["Bearer", f"Bearer {WRITE}x", f"Basic {WRITE}", WRITE])
def test_near_misses_are_refused(guarded, header):
    refusal(guarded.http.get("/v1/sketches", headers={"authorization": header}), 401)


def test_write_token_does_everything_under_any_host_name(guarded):
    headers = bearer(WRITE) | {"host": "sketches.example"}
    ok(guarded.http.put("/v1/sketches/a", headers=headers))
    ok(guarded.http.get("/v1/sketches/a/top", headers=headers))
    assert guarded.http.get("/").is_success


def test_logs_are_json_and_hold_no_token(guarded):
    guarded.http.get(f"/v1/sketches/{READ}?key={WRITE}", headers=bearer(WRITE))
    entries = [json.loads(line) for line in guarded.log.splitlines() if "is serving" not in line]
    assert entries[-1].items() >= {"path": "/v1/sketches/***", "status": 422}.items()
    assert READ not in guarded.log and WRITE not in guarded.log


@pytest.mark.parametrize(
    "headers",
    [
        {"origin": "https://other.example"},
        {"origin": "null"},
        {"origin": "http://localhost:1", "host": "localhost:2"},
        {"sec-fetch-site": "cross-site"},
        {"sec-fetch-site": "same-site"},
        {"host": "rebound.example:8000", "origin": "http://rebound.example:8000"},
        {"host": "localhost.other.example"},
    ],
)
def test_page_on_another_origin_neither_reads_nor_writes(http, create, headers):
    path = create()
    refusal(http.post(f"{path}/updates", content='{"key": 1}', headers=headers), 403)
    refusal(http.get(f"{path}/top", headers=headers), 403)
    assert ok(http.get(path))["updates"] == 0


@pytest.mark.parametrize("host", ["localhost:49153", "127.0.0.1:80", "[::1]:9000"])
def test_own_page_works_through_a_mapped_port(http, create, host):
    headers = {"host": host, "origin": f"http://{host}", "sec-fetch-site": "same-origin"}
    ok(http.post(f"{create()}/updates", content='{"key": 1}', headers=headers))
