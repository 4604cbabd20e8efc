"""The page leads with what is counted: a column for each part of a key, and as many as wanted."""

import pytest
from playwright.sync_api import expect

from tests.dashboard.driving import add, drop, expect_top, fill, panel, press, stored

pytestmark = pytest.mark.long

SALES = b"Country,Code,Quantity\nUnited Kingdom,22197,9\nFrance,a\\b,4\n"


def test_each_part_of_a_key_has_a_column_and_a_box(page, service):
    page.goto("/")
    dialog = drop(page, "sales.csv", SALES)
    dialog.get_by_label("Key column").select_option("Country")
    dialog.get_by_label("Key, part 2").select_option("Code")
    dialog.get_by_label("Amount column").select_option("Quantity")
    press(dialog, "Send file")
    top = panel(page, "Top keys")
    expect(top.locator("tbody .name")).to_have_text(["United Kingdom", "22197", "France", "a\\b"])
    page.reload()
    expect(top.locator("thead :is(.name, .total)")).to_have_text(["Country", "Code", "Quantity"])
    expect(page.get_by_text("Quantity by Country and Code")).to_be_visible()
    expect(page.get_by_role("main")).not_to_contain_text("U+0009")

    send, key = panel(page, "Send an update"), panel(page, "Key total")
    for boxes in send, key:
        boxes.get_by_label("Country").fill("France")
        boxes.get_by_label("Code").fill("a\\b")
    page.keyboard.press("Enter")
    press(send, "Add")
    expect(key.locator(".total")).to_have_text("5")

    press(drop(page, "june.csv", SALES), "Send file")
    expect(key.locator(".total")).to_have_text("9")
    assert stored(service, "sales") == {"United Kingdom\t22197": 18, "France\ta\\\\b": 9}

    settings = service.http.get("/v1/sketches/sales").json()["settings"]
    page.goto("about:blank")
    service.http.delete("/v1/sketches/sales")
    fill(service, "sales", {"x\ty": 1}, **settings)
    page.goto("/")
    expect(top.locator("thead .name")).to_have_text(["Key, part 1", "Key, part 2"])


def test_more_keys_are_listed_on_request(page, service):
    totals = {f"key {number}": number for number in range(130, 0, -1)}
    fill(service, "many", totals)
    page.goto("/")
    expect(page.locator("tbody tr")).to_have_count(20)
    press(page, "Show more")
    expect(page.locator("tbody tr")).to_have_count(100)
    press(page, "Show more")
    page.reload()
    expect_top(page, totals)
    expect(page.get_by_role("button", name="Show more")).to_be_hidden()
    page.get_by_role("link", name="key 1", exact=True).click()
    expect(panel(page, "Key total").locator(".total")).to_be_in_viewport()


def test_the_scheme_and_its_theorem_are_shown_only_on_request(page, service):
    fill(service, "votes", {"tea": 1})
    page.goto("/")
    expect_top(page, {"tea": 1})
    press(page, "New sketch")
    expect(page.get_by_text("MiB of counters")).to_be_visible()
    assert not any(word in page.locator("body").inner_text() for word in ("devore", "Theorem"))
    press(page, "Cancel")
    page.get_by_text("Settings of this sketch").click()
    expect(page.get_by_text("Theorem")).to_be_visible()


@pytest.mark.parametrize(
    ("kind", "record"),
    [
        ({}, {"key": "tea"}),
        ({"grouped": True}, {"key": "tea", "group": "a"}),
        ({"fields": ["item", "shop"]}, {"item": "tea", "shop": "a"}),
    ],
)
@pytest.mark.usefixtures("refusals")  # One pane of data has no jump to explain.
def test_the_first_row_is_in_the_upper_half_of_a_phone(page, service, kind, record):
    fill(service, "other", {})
    fill(service, "sales", {}, window={"retention": "1m:6h,1h:14d,1d:365d"}, **kind)
    add(service, "sales", [record])
    page.set_viewport_size({"width": 375, "height": 667})
    page.goto("/?sketch=sales")
    expect_top(page, {"tea": 1})
    assert page.locator("tbody tr").bounding_box()["y"] < 667 / 2
    assert page.evaluate("document.documentElement.scrollWidth") == 375
    if "grouped" in kind:
        press(page, "Choose a group")
        expect(panel(page, "Groups").get_by_role("listitem")).to_be_in_viewport()
    press(page, "Sketches")
    page.get_by_role("link", name="other").click()
    expect(page.get_by_role("heading", level=1)).to_have_text("other")
