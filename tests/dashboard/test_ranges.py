"""A windowed sketch: ranges, changes and history."""

import pytest
from playwright.sync_api import Page, Route, expect

from tests.dashboard.driving import add, expect_top, fill, panel, press, stored
from tests.support.service import Service

pytestmark = pytest.mark.long

SALES = {
    "2020-03-08": {"tea": 100, "cocoa": 7},
    "2020-03-09": {"tea": 40, "coffee": 10},
    "2020-03-10": {"tea": -15, "coffee": 60},
}
EVERY_DAY = {"tea": 125, "coffee": 70, "cocoa": 7}
LAST_DAY = {"coffee": 60, "tea": -15}


@pytest.fixture(autouse=True)
def sales(page: Page, service: Service) -> None:
    fill(service, "sales", {}, window={"pane": "1d", "keep": 20, "clock": "event"})
    for day, totals in SALES.items():
        add(service, "sales", [{"key": k, "delta": d, "time": day} for k, d in totals.items()])
    page.goto("/")
    expect_top(page, EVERY_DAY)


def test_range_picks_the_top_and_the_changes_and_lives_in_the_url(page: Page) -> None:
    press(page, "1d")
    expect_top(page, LAST_DAY)
    page.reload()
    expect_top(page, LAST_DAY)
    expect(page.get_by_text("2020-03-10 to 2020-03-11 UTC").first).to_be_visible()
    expect(page.get_by_role("list", name="Risers")).to_have_text("coffee" + "+50" + "10 → 60")
    expect(page.get_by_role("list", name="Fallers")).to_have_text("tea" + "−55" + "40 → −15")

    press(page, "Custom")
    page.get_by_label("From (UTC)").fill("2020-03-08T00:00")
    page.get_by_label("To (UTC").fill("2020-03-10T00:00")
    press(page, "Apply")
    expect_top(page, {"tea": 140, "coffee": 10, "cocoa": 7})
    page.go_back()
    expect_top(page, LAST_DAY)


def test_history_is_read_pane_by_pane_with_the_keyboard_alone(page: Page) -> None:
    def tab_to(role: str, name: str) -> None:
        target = page.get_by_role(role, name=name, exact=True).first
        for _ in range(40):
            page.keyboard.press("Tab")
            if target.evaluate("element => element === document.activeElement"):
                return
        pytest.fail(f"Tab does not reach {name}")

    tab_to("link", "coffee")
    page.keyboard.press("Enter")
    history = panel(page, "Key history")
    expect(history.locator(".total")).to_have_text("70")
    tab_to("slider", "Pane")
    for reading in (
        "10 to 2020-03-11 UTC: 60",
        "09 to 2020-03-10 UTC: 10",
        "08 to 2020-03-09 UTC: 0",
    ):
        expect(page.get_by_role("slider", name="Pane")).to_have_attribute(
            "aria-valuetext", f"2020-03-{reading} (exact)"
        )
        page.keyboard.press("ArrowLeft")


def test_update_by_hand_does_not_expire_replayed_history(page: Page, service: Service) -> None:
    send = panel(page, "Send an update")
    send.get_by_label("Key").fill("cocoa")
    press(send, "Add")
    expect(send.get_by_role("status")).to_have_text("1 update counted.")
    assert stored(service, "sales") == EVERY_DAY | {"cocoa": 8}


def test_slow_answer_does_not_overwrite_a_newer_one(page: Page) -> None:
    held: list[Route] = []
    page.route("**/top?last=1d", lambda route: held.append(route))
    with page.expect_request("**/top?last=1d"):
        press(page, "1d")
    page.get_by_label("Sign").select_option("negative")
    expect_top(page, {"tea": -15})
    page.evaluate("""() => {
        window.listed = new Set();
        const rows = document.querySelector("tbody");
        const note = () => rows.querySelectorAll(".name").forEach((n) => listed.add(n.textContent));
        new MutationObserver(note).observe(rows, { childList: true });
    }""")
    held[0].continue_()
    with page.expect_response("**/history?key=tea&max_age=*"):
        pass
    assert "coffee" not in page.evaluate("[...listed]")


@pytest.mark.usefixtures("refusals")
def test_bad_address_is_explained(page: Page) -> None:
    page.goto("/?sketch=sales&last=soon")
    expect(panel(page, "Top keys").get_by_role("alert")).to_contain_text("not a duration")
    press(page, "All")
    expect_top(page, EVERY_DAY)
    page.goto("/?sketch=other")
    expect(page.get_by_text("There is no sketch named “other”")).to_be_visible()


def test_a_widened_range_says_so(page: Page) -> None:
    page.goto("/?sketch=sales&last=25h")
    expect(page.get_by_text("widened to whole panes of 1d")).to_be_visible()
    press(page, "1d")
    expect(page.get_by_text("widened to whole panes")).to_be_hidden()


def test_a_window_with_a_zone_is_made_and_read_in_local_days(page: Page, service: Service) -> None:
    press(page, "New sketch")
    dialog = page.get_by_role("dialog")
    dialog.get_by_label("Name", exact=True).fill("local")
    dialog.get_by_label("Time window").select_option("event")
    dialog.get_by_label("Pane length").fill("1d")
    dialog.get_by_label("Zone").fill("America/New_York")
    press(dialog, "Create")
    expect(page.get_by_role("heading", name="local")).to_be_visible()
    times = {"jam": "2020-03-07T23:30", "tea": "2020-03-08T23:30"}  # The second day has 23 hours.
    add(service, "local", [{"key": key, "time": time} for key, time in times.items()])

    press(page, "1d")
    expect_top(page, {"tea": 1})
    expect(page.get_by_text("2020-03-08 to 2020-03-09 America/New_York").first).to_be_visible()
    expect(panel(page, "Risers and fallers")).to_contain_text("1d against the 1d before")
    expect(panel(page, "Send an update").get_by_label("Time")).to_have_value("2020-03-08T00:00:00")
    press(page, "Custom")
    page.get_by_label("From (America/New_York)").fill("2020-03-07T00:00")
    page.get_by_label("To (America").fill("2020-03-08T00:00")
    press(page, "Apply")
    expect_top(page, {"jam": 1})


def test_a_retention_is_created_and_asked_from_minutes_to_months(
    page: Page, service: Service
) -> None:
    press(page, "New sketch")
    dialog = page.get_by_role("dialog")
    dialog.get_by_label("Name").fill("year")
    dialog.get_by_label("Time window").select_option("event")
    dialog.get_by_label("Panes", exact=True).select_option("several")
    dialog.get_by_label("Retention").fill("1m:1d,1h:30d,1d:365d")
    expect(dialog.get_by_label("Pane length")).to_be_hidden()
    expect(dialog.get_by_role("status")).to_contain_text("GiB if all are busy")
    press(page, "Create")
    expect(page.get_by_role("heading", name="year")).to_be_visible()
    page.get_by_text("Settings of this sketch").click()
    expect(page.get_by_text("1m for 1d, 1h for 30d, 1d for 365d, event time")).to_be_visible()
    times = "2020-01-10T08:00", "2020-03-08T08:00", "2020-03-10T12:00"
    add(service, "year", [{"key": "tea", "delta": 10**i, "time": t} for i, t in enumerate(times)])
    for last, total, step in ("1h", 100, "12:00 to 12:01"), ("7d", 110, "00:00 to 12:01"):
        press(page, last)
        expect_top(page, {"tea": total})
        expect(panel(page, "Key history").locator(".readout")).to_contain_text(step)
    expect(page.get_by_text("widened to whole panes of 1h")).to_be_visible()
    press(page, "90d")
    expect_top(page, {"tea": 111})
