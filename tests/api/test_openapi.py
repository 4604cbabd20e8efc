"""The OpenAPI document tells the truth."""

import json
import re
import subprocess
import sys
from urllib.parse import urljoin

import pytest

from tests.api.wire import name_of, ok, refusal

CONFIG = """
# No schema can say which keys, ranges or snapshots suit a given sketch.
[checks]
positive_data_acceptance.enabled = false

[dictionaries.sketches]
values = NAMES

[dictionaries.ranges]
values = ["1h", "2h"]

[parameters]
"path.name" = { dictionary = "sketches", probability = 0.9 }
"query.last" = { dictionary = "ranges", probability = 0.8 }

# The tool takes `null` for a breach of "any text", though as a body it is just four letters.
[[operations]]
include-path-regex = "/(updates|stream|preview|check)$"
checks = { negative_data_rejection.enabled = false }

# The sketches must outlive the run.
[[operations]]
include-method = "DELETE"
parameters = { "path.name" = "absent" }
"""


def test_every_example_works(http, create):
    checked = 0
    for route, methods in ok(http.get("/openapi.json"))["paths"].items():
        for method, operation in methods.items():
            for kind, body in operation.get("requestBody", {}).get("content", {}).items():
                examples = [json.dumps(each["value"]) for each in body.get("examples", {}).values()]
                for example in [*examples, *filter(None, [body.get("example")])]:
                    path = create()
                    if method == "put":
                        http.delete(path)
                    url = route.replace("/v1/sketches/{name}", path)
                    ok(http.request(method, url, content=example, headers={"content-type": kind}))
                    checked += 1
    assert checked >= 12


def test_manual_loads_only_this_services_files(http):
    page = http.get("/docs")
    links = re.findall(r'(?:src|href)="([^"]+)"', page.text)
    assert len(links) == 3 and "//" not in "".join(links)
    assert all(http.get(f"/{link}").is_success for link in links)
    assert "default-src 'self'" in page.headers["content-security-policy"]


def test_document_points_behind_a_proxys_prefix(http):
    [server] = ok(http.get("/openapi.json"))["servers"]
    assert urljoin("https://a.example/top/openapi.json", server["url"]) == "https://a.example/top/"


def test_every_route_refuses_an_unknown_parameter(http):
    for path, methods in ok(http.get("/openapi.json"))["paths"].items():
        for method, operation in methods.items():
            names = [p["name"] for p in operation.get("parameters", []) if p["in"] == "query"]
            response = http.request(method, path.replace("{name}", "absent") + "?start=1")
            refusal(response, 422, "'start'", ", ".join(names) or "it takes none")


def test_head_gives_the_headers_of_get(http, create):
    url = f"{create()}/top"
    head, get = http.head(url), http.get(url)
    assert (head.status_code, head.content) == (200, b"")
    assert int(head.headers["content-length"]) == len(get.content)
    assert head.headers["cache-control"] == get.headers["cache-control"] == "no-store"


def test_wrong_routes_and_methods_are_problems(http):
    for path in "/v2", "/v1/sketches/", "/static/absent.js", "/docs/absent.js":
        refusal(http.get(path), 404)
    refusal(http.post("/docs"), 405)
    response = http.post("/v1/sketches/a")
    refusal(response, 405, "PUT")
    assert set(response.headers["allow"].split(", ")) == {"GET", "HEAD", "PUT", "DELETE"}


@pytest.mark.long
def test_schemathesis_finds_no_departure(service, http, create, tmp_path):
    paths = [create(), create(key_type="text", window={"pane": "1h", "keep": 4})]
    for path in paths:
        ok(http.post(f"{path}/updates", json={"keys": ["7", "7", "42"]}))
    names = [name_of(path) for path in paths]
    (tmp_path / "schemathesis.toml").write_text(CONFIG.replace("NAMES", json.dumps(names)))
    command = [sys.executable, "-m", "schemathesis.cli", "run", f"{service.url}/openapi.json"]
    options = ["--seed=0", "--max-examples=12", "--phases=examples,fuzzing", "--no-color"]
    run = subprocess.run(command + options, cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
