"""A file is counted whole or not at all, and every obstacle comes with its way out."""

from datetime import datetime, timedelta

import pytest
from playwright.sync_api import expect

from tests.dashboard.driving import add, drop, expect_top, fill, names, panel, press, stored
from tests.support.service import Service, eventually

pytestmark = pytest.mark.long

GAPS = b"key,delta\ntea,5\n,2\njam,many\ntea,1\n"
DAYS = b"key,time\nold,2020-03-01\ntea,2020-03-09\ntea,2020-03-10\njam,2020-03-10\n"
FOUR_DAYS = {"pane": "1d", "keep": 4, "clock": "event"}


def refused(dialog):
    press(dialog, "Send file")
    return dialog.get_by_role("alert")


def news(page):
    return page.locator(".banner:visible")


def test_bad_rows_leave_nothing_behind_and_a_button_skips_them(page, service):
    page.goto("/")
    dialog = drop(page, "orders.csv", GAPS)
    alert = refused(dialog)
    expect(alert).to_contain_text("2 of 4 rows cannot be read")
    expect(alert).to_contain_text("line 3: the key is empty")
    expect(alert).not_to_contain_text("?")
    assert names(service) == []

    press(alert, "Count empty keys")
    expect(alert).to_contain_text("1 of 4 rows cannot be read")
    press(alert, "Skip 1 bad row")
    expect_top(page, {"tea": 6, "empty key": 2})
    expect(news(page)).to_contain_text("1 of 4 rows was not counted")
    expect(news(page)).to_contain_class("error")
    assert names(service) == ["orders"]


def test_a_bad_row_far_into_a_file_leaves_an_existing_sketch_as_it_was(page, service, tmp_path):
    fill(service, "orders", {"tea": 1})
    good = b"teapot-with-a-long-name,1\n" * 200_000
    (tmp_path / "orders.csv").write_bytes(b"key,delta\n" + good + b"cup,many\n" + good)
    page.goto("/")
    with page.expect_file_chooser() as chooser:
        press(page, "Add a file")
    chooser.value.set_files(tmp_path / "orders.csv")
    dialog = page.get_by_role("dialog")
    expect(dialog.get_by_label("Key column")).to_have_value("key")
    expect(refused(dialog)).to_contain_text("line 200002")
    assert stored(service, "orders") == {"tea": 1}

    (tmp_path / "orders.csv").write_bytes(b"key,delta\ncup,2\n")
    expect(refused(dialog)).to_contain_text("has changed")


def test_fractional_amounts_offer_decimal_places(page):
    page.goto("/")
    press(refused(drop(page, "prices.csv", b"key,delta\ntea,2.25\n")), "Round to 2 decimal places")
    expect(panel(page, "Top keys").locator("tbody .total")).to_have_text("2.25")
    expect(news(page)).not_to_contain_class("error")


def test_an_option_with_a_few_values_offers_each(page):
    page.goto("/")
    dialog = drop(page, "costs.csv", b"key,delta\nrent,100\nshop,15\nrye,3\nTotal,118\n")
    press(refused(dialog), "Rows of totals: skip")
    expect_top(page, {"rent": 100, "shop": 15, "rye": 3})


@pytest.mark.usefixtures("refusals")
def test_closing_the_tab_half_way_deletes_the_new_sketch(page, service):
    page.route("**/updates*", lambda route: None)
    page.goto("/")
    dialog = drop(page, "orders.csv", b"key,delta\ntea,5\n")
    with page.expect_request("**/updates*"):
        press(dialog, "Send file")
    assert names(service) == ["orders"]
    page.goto("about:blank")
    eventually(lambda: page.wait_for_timeout(10) or names(service) == [])


@pytest.mark.usefixtures("refusals")
@pytest.mark.parametrize("exists", [True, False])
def test_a_file_whose_answer_was_lost_is_sent_again_and_counted_once(page, service, exists):
    def lose_the_answer(route):
        assert route.fetch().ok
        route.abort()

    if exists:
        fill(service, "orders", {})
    page.route("**/updates*", lose_the_answer, times=1)
    page.goto("/")
    dialog = drop(page, "orders.csv", b"key,delta\ntea,5\n")
    expect(refused(dialog)).to_contain_text("unreachable")
    expect(dialog.get_by_role("alert")).to_contain_text("counts once" if exists else "Nothing was")
    assert names(service) == ["orders"] * exists
    press(dialog, "Send file")
    expect(news(page)).to_contain_text("1 row counted")
    expect_top(page, {"tea": 5})


@pytest.mark.usefixtures("refusals")
def test_a_file_too_large_for_one_step_goes_in_parts_only_if_asked(page, tmp_path):
    rows = b"key,delta\n" + b"tea,1\n" * 50
    with Service(tmp_path, env={"TOPSKETCH_MAX_BATCH_UPDATES": "10"}) as small:
        page.goto(small.url)
        press(drop(page, "orders.csv", rows), "Send file")
        expect_top(page, {"tea": 50})
        alert = refused(drop(page, "more.csv", rows))
        expect(alert).to_contain_text("stay counted")
        assert stored(small, "orders") == {"tea": 50}
        press(alert, "Send in parts")
        expect_top(page, {"tea": 100})
        page.goto("about:blank")


@pytest.mark.parametrize(
    ("apart", "newest_pane"),
    [
        (timedelta(minutes=30), "2020-03-10 12:00 to 12:05"),
        (timedelta(days=9), "2020-03-10 to 2020-03-11"),
        (timedelta(days=200), "to 2020-03-11"),
    ],
)
def test_the_window_is_fitted_to_the_file(page, apart, newest_pane):
    moments = [datetime(2020, 3, 10, 12) - step * apart for step in range(40)]
    page.goto("/")
    dialog = drop(page, "hits.csv", "\n".join(["key,at", *(f"a,{at}" for at in moments)]).encode())
    dialog.get_by_label("Time column").select_option("at")
    press(dialog, "Send file")
    expect_top(page, {"a": 40})
    expect(news(page)).to_contain_text("40 rows counted")
    expect(panel(page, "Total over time").locator(".readout")).to_contain_text(newest_pane)


def test_a_window_that_is_too_short_is_announced_before_anything_is_sent(page, service):
    page.goto("/")
    dialog = drop(page, "hits.csv", DAYS)
    dialog.get_by_label("Time column").select_option("time")
    dialog.get_by_text("Sketch settings").click()
    dialog.get_by_label("Panes", exact=True).select_option(label="Of one length")
    alert = refused(dialog)
    expect(alert).to_contain_text("2 of 4 rows are older than the window keeps")
    assert names(service) == []
    press(alert, "Fit the window to the file")
    expect_top(page, {"tea": 2, "jam": 1, "old": 1})


def test_loss_in_an_existing_window_is_asked_about_and_looks_like_a_loss(page, service):
    fill(service, "hits", {}, window=FOUR_DAYS)
    add(service, "hits", [{"key": "rye", "time": "2020-03-02"}])
    page.goto("/")
    alert = refused(drop(page, "hits.csv", DAYS))
    press(alert, "Leave out 1 row")
    expect(alert).to_contain_text("what hits holds from before 2020-03-07 is dropped")
    assert stored(service, "hits") == {"rye": 1}
    press(alert, "Drop the older counts")
    expect_top(page, {"tea": 2, "jam": 1})
    expect(news(page)).to_contain_text("1 of 4 rows was not counted")
    expect(news(page)).to_contain_class("error")

    send = panel(page, "Send an update")
    send.get_by_label("Key").fill("tea")
    send.get_by_label("Time").fill("2020-01-01")
    press(send, "Add")
    expect(send.get_by_role("alert")).to_contain_text("older than the window keeps")


def test_a_file_makes_a_sketch_with_fields_which_takes_other_column_names(page):
    page.goto("/")
    dialog = drop(page, "hits.csv", b"path,agent\n/a,x\n/a,y\n")
    dialog.get_by_label("Key column").select_option("path")
    dialog.get_by_label("Key, part 2").select_option("agent")
    dialog.get_by_label("explain spikes").check()
    press(dialog, "Send file")
    expect_top(page, {"/a": 2})

    dialog = drop(page, "more.csv", b"agent,url\nx,/b\n")
    dialog.get_by_label("path").select_option("url")
    press(dialog, "Send file")
    expect_top(page, {"/a": 2, "/b": 1})
    press(page, "agent")
    expect_top(page, {"x": 2, "y": 1})
