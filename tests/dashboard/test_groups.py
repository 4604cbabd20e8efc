"""A grouped sketch: finding a group, and everything else on the page following it."""

import pytest
from playwright.sync_api import expect

from tests.dashboard.driving import add, drop, expect_top, fill, panel, press

pytestmark = pytest.mark.long

HOSTILE = '<img src=x onerror="alert(1)">&group=\tb'


def expect_groups(page, totals):
    rows = panel(page, "Groups").get_by_role("listitem")
    expect(rows.locator(".total")).to_have_text([str(total) for total in totals.values()])
    expect(rows.locator(".key")).to_have_text(list(totals))


def test_a_group_is_found_chosen_and_kept_in_the_address(page, service):
    fill(service, "shops", {}, grouped=True)
    updates = [{"group": f"shop {n}", "key": "tea", "delta": n} for n in range(1, 151)]
    add(service, "shops", [*updates, {"group": "shop 7", "key": "jam", "delta": 40}])
    page.goto("/")
    groups = panel(page, "Groups")
    expect(groups).to_contain_text("The largest 100 of 150 groups.")
    expect_top(page, {"tea": 11_325, "jam": 40})

    groups.get_by_label("Search groups").fill("P 7")
    expect_groups(page, {f"shop {n}": n for n in range(79, 69, -1)} | {"shop 7": 47})
    groups.get_by_role("link", name="shop 7 47").click()
    expect_top(page, {"jam": 40, "tea": 7})
    page.reload()
    expect(panel(page, "Top keys").locator(".scope .key")).to_have_text("shop 7")

    send = panel(page, "Send an update")
    send.get_by_label("Key").fill("jam")
    send.get_by_label("Amount").fill("39")
    press(send, "Subtract")
    expect_top(page, {"tea": 7, "jam": 1})
    groups.get_by_role("link", name="All groups").click()
    expect_top(page, {"tea": 11_325, "jam": 1})


def test_any_text_names_a_group_in_a_window(page, service):
    fill(service, "odd", {}, grouped=True, window={"pane": "1d", "keep": 4, "clock": "event"})
    rows = [(HOSTILE, 5, "2024-05-01"), (HOSTILE, 2, "2024-05-02"), ("", 9, "2024-05-02")]
    add(service, "odd", [{"group": g, "key": "tea", "delta": n, "time": t} for g, n, t in rows])
    page.goto("/?sketch=odd&last=1d")
    expect_groups(page, {"empty group": 9, HOSTILE.replace("\t", " "): 2})
    panel(page, "Groups").get_by_role("link", name="onerror").click()
    expect_top(page, {"tea": 2})
    expect(panel(page, "Risers and fallers")).to_contain_text("5 → 2")
    panel(page, "Groups").get_by_role("link", name="empty group").click()
    expect_top(page, {"tea": 9})


def test_a_file_makes_a_grouped_sketch(page, service):
    page.goto("/")
    dialog = drop(page, "orders.csv", b"shop,item\nacme,tea\nbolt,jam\nacme,jam\n")
    dialog.get_by_label("Key column").select_option("item")
    dialog.get_by_label("Group column").select_option("shop")
    press(dialog, "Send file")
    expect_groups(page, {"acme": 2, "bolt": 1})
