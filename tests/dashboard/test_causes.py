"""From a spike in the chart to its causes, and on to the tops within one."""

import pytest
from playwright.sync_api import Page, expect

from tests.dashboard.driving import add, expect_top, fill, panel, press
from tests.support.service import Service

pytestmark = pytest.mark.long

WINDOW = {"pane": "1m", "keep": 20, "clock": "event"}


def test_dragging_over_a_spike_shows_its_causes(page: Page, service: Service) -> None:
    fill(service, "web", {}, fields=["path", "agent"], window=WINDOW)
    usual = [{"path": path, "agent": agent, "delta": 100} for path in "abc" for agent in "xyz"]
    add(service, "web", [record | {"time": 60 * at} for at in range(20) for record in usual])
    bot = [{"path": path, "agent": "<b>bot", "delta": 150, "time": 300} for path in "abc"]
    add(service, "web", [*bot, {"path": "a", "agent": "x", "delta": 5000, "time": 900}])
    page.goto("/")
    causes, chart = panel(page, "Causes"), panel(page, "Total over time")
    expect(causes).to_contain_text("The largest jump: 1970-01-01 00:15 to 00:16")
    expect(chart.locator(".levels span")).to_have_text(["0", "2K", "4K"])

    box = chart.get_by_role("slider").bounding_box()
    assert box
    page.mouse.move(box["x"] + box["width"] * 5.5 / 20, box["y"] + 9)
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] * 6.5 / 20, box["y"] + 9)
    page.mouse.up()
    expect(causes).to_contain_text("2,250 in all, against 1,800")
    expect(causes.locator(".part")).to_have_text(["agent<b>bot"])

    causes.get_by_role("link").click()
    expect_top(page, dict.fromkeys("abc", 150))
    press(page, "Show all")
    expect_top(page, dict.fromkeys("abc", 750))
    press(page, "agent")
    expect_top(page, dict.fromkeys("xyz", 600) | {"<b>bot": 450})


def test_the_example_has_an_incident_to_explain(page: Page) -> None:
    page.goto("/")
    press(page, "Start the example stream")
    expect(panel(page, "Causes").get_by_role("link").first).to_contain_text("203.0.113.0/24")
    expect(page.get_by_role("list", name="Risers").get_by_role("link").first).to_be_visible()
    updates = page.locator(".updates")
    expect(updates).not_to_have_text(updates.inner_text())
    press(page, "Stop")
    expect(page.get_by_text("This tab is sending")).to_be_hidden()
