"""What a person does on the page, and what they see there."""

import subprocess
from pathlib import Path
from typing import Any

from playwright.sync_api import Locator, Page, expect

from tests.support.service import Service

PATIENCE_MS = 60_000

_DROP = """([name, bytes]) => {
    const dataTransfer = new DataTransfer();
    dataTransfer.items.add(new File([new Uint8Array(bytes)], name));
    const drag = { dataTransfer, bubbles: true, cancelable: true };
    for (const type of ["dragover", "drop"]) document.body.dispatchEvent(new DragEvent(type, drag));
}"""


def fill(service: Service, name: str, totals: dict[str, float], **settings: Any) -> None:
    """Create a sketch, of text keys by default, and add the totals to it."""
    service.http.put(
        f"/v1/sketches/{name}", json={"key_type": "text"} | settings
    ).raise_for_status()
    add(service, name, [{"key": key, "delta": delta} for key, delta in totals.items()])


def add(service: Service, name: str, updates: list[dict[str, Any]]) -> None:
    if updates:
        service.http.post(f"/v1/sketches/{name}/updates", json=updates).raise_for_status()


def stored(service: Service, name: str) -> dict[str, float]:
    answer = service.http.get(f"/v1/sketches/{name}/top").raise_for_status().json()
    return {item["key"]: item["estimate"] for item in answer["items"]}


def names(service: Service) -> list[str]:
    return [sketch["name"] for sketch in service.http.get("/v1/sketches").json()["sketches"]]


def drop(page: Page, name: str, content: bytes) -> Locator:
    expect(page.get_by_text("Live", exact=True)).to_be_visible()
    page.evaluate(_DROP, [name, list(content)])
    return page.get_by_role("dialog", name="Add a file")


def press(within: Page | Locator, name: str) -> None:
    within.get_by_role("button", name=name, exact=True).click()


def panel(page: Page, name: str) -> Locator:
    return page.get_by_role("region", name=name)


def expect_top(page: Page, totals: dict[str, int]) -> None:
    """The top list is these keys and totals, in this order."""
    rows = panel(page, "Top keys").locator("tbody")
    expect(rows.locator(".total")).to_have_text([spelled(total) for total in totals.values()])
    expect(rows.locator(".name")).to_have_text(list(totals))


def spelled(total: int, sign: str = "-") -> str:
    return f"{total:{sign},}".replace("-", "−")


def run_shown_curl(within: Locator, folder: Path) -> str:
    """Paste the command on show into a shell."""
    command = within.locator(".curl code").text_content()
    assert command
    shell = ["sh", "-ec", f'curl() {{ command curl -q -sSf --noproxy "*" "$@"; }}\n{command}']
    return subprocess.check_output(shell, cwd=folder, text=True, timeout=PATIENCE_MS / 1000)


def stop_timers(page: Page) -> None:
    """The page then refreshes only when it is used, or when `page.clock` is moved on."""
    page.clock.install(time=0)
    page.clock.pause_at(3600)
