"""A real browser on a real service. Every page is watched for errors and foreign requests."""

import os
import shutil
from collections.abc import Iterator

import pytest
from playwright.sync_api import Browser, Page, expect, sync_playwright

from tests.dashboard.driving import PATIENCE_MS
from tests.support.service import Service

_NAMES = ("chromium", "chromium-browser", "google-chrome")
_OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-quic",
    "--disable-sync",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


# Not for the session: Playwright's event loop would be in the way of other tests' asyncio.run.
@pytest.fixture(scope="package")
def browser() -> Iterator[Browser]:
    path = os.environ.get("TEST_BROWSER") or next(filter(None, map(shutil.which, _NAMES)), None)
    if path is None:
        give_up = pytest.fail if os.environ.get("REQUIRE_BROWSER") == "1" else pytest.skip
        give_up("no Chromium on PATH; install it, or set TEST_BROWSER to its executable")
    expect.set_options(timeout=PATIENCE_MS)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=_OFFLINE)


@pytest.fixture(scope="package")
def shared_service(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Service]:
    with Service(tmp_path_factory.mktemp("dashboard")) as service:
        yield service


@pytest.fixture
def service(shared_service: Service) -> Service:
    """A service with no sketches."""
    for sketch in shared_service.http.get("/v1/sketches").json()["sketches"]:
        shared_service.http.delete(f"/v1/sketches/{sketch['name']}").raise_for_status()
    return shared_service


@pytest.fixture
def page(browser: Browser, service: Service, request: pytest.FixtureRequest) -> Iterator[Page]:
    """Chromium logs every failed request; a test that means to have some uses `refusals`."""
    # Far from UTC, so that a time read or shown in the local zone is noticed.
    context = browser.new_context(base_url=service.url, timezone_id="Pacific/Auckland")
    context.set_default_timeout(PATIENCE_MS)
    page = context.new_page()
    errors: list[str] = []
    foreign: list[str] = []

    def on_request(url: str) -> None:
        if page.url.startswith("http") and url.split("/")[2] != page.url.split("/")[2]:
            foreign.append(url)

    page.on("console", lambda entry: errors.append(entry.text) if entry.type == "error" else None)
    page.on("pageerror", lambda error: errors.append(str(error)))
    page.on("request", lambda sent: on_request(sent.url))
    yield page
    context.close()
    if "refusals" in request.fixturenames:
        errors = [text for text in errors if not text.startswith("Failed to load resource")]
    assert errors == []
    assert foreign == []


@pytest.fixture
def refusals() -> None:
    """Marks a test in which some requests fail on purpose."""
