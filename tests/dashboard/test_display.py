"""Keys and totals are shown as what they are."""

import pytest
from playwright.sync_api import Page, expect

from tests.dashboard.driving import add, drop, expect_top, fill, panel, press, spelled, stored
from tests.support.service import Service

pytestmark = pytest.mark.long

MARKUP = "<img src=x onerror=document.title='ran'>"


def test_markup_is_shown_as_text_everywhere(page: Page, service: Service) -> None:
    fill(service, "pages", {MARKUP: 3}, window={"pane": "1d", "keep": 4})
    page.goto("/?last=2d&sketch=pages")
    expect_top(page, {MARKUP: 3})
    expect(panel(page, "Key history")).to_contain_text(MARKUP)
    expect(panel(page, "Risers and fallers")).to_contain_text(MARKUP)
    dialog = drop(page, f"{MARKUP}.csv", f"{MARKUP},delta\n{MARKUP},1\n".encode())
    expect(dialog.get_by_role("cell", name=MARKUP).first).to_be_visible()
    expect(page.locator("main img, dialog img")).to_have_count(0)
    assert page.title() == "pages · topsketch"


def test_keys_that_would_look_alike_are_told_apart(page: Page, service: Service) -> None:
    fill(service, "odd", {"": 5, "a": 4, "a ": 3, "a\0": 2, "\u202ea": 1})
    page.goto("/")
    expect_top(page, {"empty key": 5, "a": 4, "aspace": 3, "aU+0000": 2, "U+202Ea": 1})
    page.get_by_role("link", name="U+0000").click()
    expect(panel(page, "Key total").locator(".total")).to_have_text("2")
    page.get_by_role("link", name="empty key").click()
    expect(panel(page, "Key total").locator(".total")).to_have_text("5")


def test_nameless_key_is_shown_by_its_fingerprint(page: Page, service: Service) -> None:
    fill(service, "bare", {"tea": 5}, name_memory=0)
    (item,) = service.http.get("/v1/sketches/bare/top").json()["items"]
    page.goto("/")
    expect_top(page, {f"name not kept {item['fingerprint']}": 5})
    expect(panel(page, "Top keys")).to_contain_text("spell_bytes=64")


def test_numbers_above_2_to_the_53_keep_every_digit(page: Page, service: Service) -> None:
    key, total = str(2**64 - 1), 2**60 + 1
    fill(service, "big", {}, key_type="integer")
    page.goto("/")
    send = panel(page, "Send an update")
    send.get_by_label("Key").fill(key)
    send.get_by_label("Amount").fill(str(total))
    press(send, "Subtract")
    expect_top(page, {key: -total})
    assert stored(service, "big") == {key: -total}


def test_amounts_keep_every_digit_and_their_decimals(page: Page, service: Service) -> None:
    amounts = {"large": "90071992547409.93", "small": "191.50"}
    fill(service, "money", amounts, decimals=2, window={"pane": "366d", "keep": 4})
    page.goto("/")
    totals = panel(page, "Top keys").locator("tbody .total")
    expect(totals).to_have_text(["90,071,992,547,409.93", "191.50"])
    expect(panel(page, "Top keys")).to_contain_text("Total: 90,071,992,547,601.43.")
    expect(panel(page, "Key history").locator(".readout")).to_contain_text("547,409.93 (exact)")
    expect(panel(page, "Risers and fallers")).to_contain_text("0.00 → 90,071,992,547,409.93")


def test_shares_are_shown_while_all_keys_have_one_sign(page: Page, service: Service) -> None:
    fill(service, "stock", {"tea": 6, "jam": 3, "rye": 1}, k=1)
    page.goto("/")
    top = panel(page, "Top keys")
    expect(top.locator("tbody .share")).to_have_text(["60.0%", "30.0%"])
    expect(top).to_contain_text("Total: 10. Listed 2 of 3 keys.")
    add(service, "stock", [{"key": "jam", "delta": -3}, {"key": "rye", "delta": -2}])
    expect(top).to_contain_text("Total: 5. These are all the keys.")
    expect(top.get_by_text("Share", exact=True)).to_be_hidden()
    page.get_by_label("Sign").select_option("negative")
    expect(top).to_contain_text("These are all the negative keys.")


def test_bars_are_to_scale_on_either_side_of_zero(page: Page, service: Service) -> None:
    fill(service, "signed", {"up": 300, "down": -100})
    page.emulate_media(reduced_motion="reduce")
    page.goto("/")
    expect_top(page, {"up": 300, "down": -100})
    up, down = (bar.bounding_box() for bar in page.locator(".bar .fill").all())
    assert up["width"] == pytest.approx(3 * down["width"], abs=1)
    assert down["x"] + down["width"] == pytest.approx(up["x"], abs=1)
    page.get_by_label("Sign").select_option("negative")
    expect_top(page, {"down": -100})


def test_noisy_sketch_shows_its_intervals_and_warning(page: Page, service: Service) -> None:
    flat = {f"key {number}": 1 + number % 7 for number in range(30_000)}
    fill(service, "flat", flat | {"heavy": 20_000})
    answer = service.http.get("/v1/sketches/flat/top").json()
    first = answer["items"][0]
    assert answer["warning"]
    assert first["lower"] < first["upper"]
    page.goto("/")
    top = panel(page, "Top keys")
    expect(top.get_by_role("status")).to_have_text(answer["warning"])
    bounds = f"{spelled(first['lower'])} to {spelled(first['upper'])}"
    expect(top.locator("tbody .interval").first).to_have_text(bounds)
    expect(top.locator(".whisker").first).to_be_visible()


def test_page_fits_a_phone_and_follows_the_colour_scheme(page: Page, service: Service) -> None:
    totals = {"/a/long/path" * 20: 2**61, "tea": -(2**59)}
    fill(service, "a-long-name-" * 8, totals, window={"pane": "1h", "keep": 2000})
    page.set_viewport_size({"width": 375, "height": 700})
    page.goto("/")
    expect_top(page, totals)
    assert page.evaluate("document.documentElement.scrollWidth") == 375

    def brightness(scheme: str) -> int:
        page.emulate_media(color_scheme=scheme)
        colour = page.evaluate("getComputedStyle(document.body).backgroundColor")
        return sum(map(int, colour.removeprefix("rgb(").removesuffix(")").split(","))) // 3

    assert brightness("dark") < 64 < 192 < brightness("light")
