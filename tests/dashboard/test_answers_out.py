"""Sources, the export, local time, and what a glance at the page must not get wrong."""

import pytest
from playwright.sync_api import Page, expect

from app.cli.process import run
from sketch import Sketch
from tests.dashboard.driving import add, expect_top, fill, panel, press
from tests.support.service import Service

pytestmark = pytest.mark.long

DAYS = {"pane": "1d", "keep": 400, "clock": "event"}


def test_sources_show_their_lag_as_it_changes(page: Page, service: Service) -> None:
    def move(**query) -> None:
        service.http.post("/v1/sketches/fed/updates", params=query).raise_for_status()

    fill(service, "fed", {"tea": 1})
    page.goto("/")
    expect_top(page, {"tea": 1})
    sources = panel(page, "Sources")
    expect(sources).to_be_hidden()
    move(source="<b>file", to="9", lag=3 * 2**20, lag_unit="bytes", note="<i>line 4")
    move(source="queue", to="7", lag=1200, lag_unit="records")
    move(source="table", to="0/1", lag=200)
    move(source="till", to="a")
    lags = ["3 MiB behind", "1,200 records behind", "3 min behind", ""]
    expect(sources.locator(".lag")).to_have_text(lags)
    expect(sources.get_by_role("listitem").first).to_contain_text("<b>file3 MiB behind<i>line 4")
    move(source="table", to="0/2", lag=0, **{"from": "0/1"})
    expect(sources.locator(".lag").nth(2)).to_have_text("Caught up")


def test_stopped_source_is_neither_live_nor_caught_up(page: Page, service: Service) -> None:
    def move(**query) -> None:
        query |= {"source": "log", "to": "1", "lag": 0}
        service.http.post("/v1/sketches/fed/updates", params=query).raise_for_status()

    fill(service, "fed", {"tea": 1})
    move(state="stopped", note="<b>a bad row", loss="<i>line 9")
    page.goto("/")
    expect(page.locator("#status")).to_have_text("Stale")
    expect(panel(page, "Top keys")).to_contain_text('"log" has stopped (<b>a bad row)')
    expect(panel(page, "Sources").locator(".lag")).to_have_text("Stopped")
    move(state="running", **{"from": "1"})
    expect(page.locator("#status")).to_have_text("Live")
    expect(panel(page, "Sources").locator(".lag")).to_have_text("Caught up")
    expect(panel(page, "Sources")).to_contain_text("<i>line 9")


def test_export_is_the_commands_csv(page: Page, service: Service, capsys, monkeypatch) -> None:
    keys = ["=1+1", " @x", "'=a", "-5", "-", "-a", "＝b", "\tc", 'a,"b";\n', "", "é😀"]
    keys += ["\r=d", "\x1b[0m", "\u202ee", "\U000e0041", "<unnamed 1>"]
    totals = {key: number / 2 for number, key in enumerate(keys, -20)}
    fill(service, "odd", totals | {"large": "90071992547409.93"}, decimals=2)
    page.goto("/")
    expect(page.locator("tbody tr")).to_have_count(len(keys) + 1)
    with page.expect_download() as saving:
        press(page, "Export CSV")

    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    assert run(["top", "--url", service.url, "--name", "odd", "--format", "csv"]) == 0
    exported = saving.value.path().read_bytes().decode()
    assert exported == "\ufeff" + capsys.readouterr().out
    assert "\n'=1+1,-10.00," in exported
    assert saving.value.suggested_filename == "odd-top.csv"


def test_local_time_is_shown_typed_and_remembered(page: Page, service: Service) -> None:
    fill(service, "hours", {}, window={"pane": "1h", "keep": 48, "clock": "event"})
    times = {"tea": "2020-03-09T20:30Z", "jam": "2020-03-09T21:30Z"}
    add(service, "hours", [{"key": key, "time": time} for key, time in times.items()])
    page.goto("/?sketch=hours&last=1h")
    expect(page.locator(".covered")).to_have_text("2020-03-09 21:00 to 22:00 UTC")
    page.get_by_label("Local time").check()
    local = "2020-03-10 10:00 to 11:00 Pacific/Auckland"
    expect(panel(page, "Key history").locator(".readout")).to_contain_text(local)
    page.reload()
    expect(page.locator(".covered")).to_have_text(local)
    press(page, "Custom")
    expect(page.get_by_label("To (Pacific/Auckland")).to_have_value("2020-03-10T11:00")
    page.get_by_label("From (Pacific/Auckland)").fill("2020-03-10T09:00")
    page.get_by_label("To (Pacific/Auckland").fill("2020-03-10T10:00")
    press(page, "Apply")
    expect_top(page, {"tea": 1})


@pytest.mark.parametrize(("width", "lines"), [(1920, 1), (1280, 3)])
def test_long_keys_are_not_cut(page: Page, service: Service, width: int, lines: int) -> None:
    url = "https://shop.example/catalogue/kitchen/kettles?page="
    fill(service, "urls", {f"{url}1": 2, f"{url}2": 1})
    page.set_viewport_size({"width": width, "height": 900})
    page.goto("/")
    expect_top(page, {f"{url}1": 2, f"{url}2": 1})
    key = page.locator("tbody .key").first
    assert key.evaluate("k => k.scrollWidth <= k.clientWidth && k.scrollHeight <= k.clientHeight")
    line = key.evaluate("k => parseFloat(getComputedStyle(k).lineHeight)")
    assert round(key.bounding_box()["height"] / line) <= lines


def test_merged_sketch_is_not_said_to_have_no_updates(page: Page, service: Service) -> None:
    fill(service, "merged", {})
    part = Sketch(key_type="text")
    part.update("tea", 5)
    service.http.post("/v1/sketches/merged/merge", content=part.to_bytes()).raise_for_status()
    page.goto("/")
    expect_top(page, {"tea": 5})
    expect(page.get_by_role("link", name="merged")).not_to_contain_text("0 updates")
    expect(page.locator(".updates")).to_be_hidden()


def test_history_is_drawn_around_the_data_and_the_range(page: Page, service: Service) -> None:
    fill(service, "week", {}, window=DAYS)
    add(service, "week", [{"key": "tea", "time": f"2020-03-{day}"} for day in range(14, 21)])
    page.goto("/")
    expect(panel(page, "Key history").locator(".ticks span")).to_have_text(
        ["2020-03-07", "2020-03-21"]
    )
    add(service, "week", [{"key": "tea", "time": day} for day in ("2019-05-01", "2020-02-20")])
    expect(panel(page, "Key history").locator(".ticks span")).to_have_text(
        ["2019-05-01", "2020-03-21"]
    )
    press(page, "7d")
    expect(panel(page, "Key history").locator(".ticks span")).to_have_text(
        ["2020-02-20", "2020-03-21"]
    )
