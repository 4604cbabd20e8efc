"""From an empty service to a top list."""

import random
import shutil
from collections import Counter
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from playwright.sync_api import Page, expect

from sketch import Sketch
from tests.dashboard.driving import (
    drop,
    expect_top,
    fill,
    panel,
    press,
    run_shown_curl,
    stop_timers,
    stored,
)
from tests.support.service import Service

pytestmark = pytest.mark.long

needs_curl = pytest.mark.skipif(not shutil.which("curl"), reason="curl is not installed")


def test_dropped_file_gives_its_top_and_a_deletion_moves_it(page: Page) -> None:
    rng = random.Random(1)
    rows = [(f"item {rng.randrange(8)}", rng.randint(-20, 90)) for _ in range(400)]
    exact: Counter[str] = Counter()
    for product, units in rows:
        exact[product] += units
    lines = [f"{number};{product};{units}" for number, (product, units) in enumerate(rows)]

    page.goto("/")
    expect(page.get_by_text("This service has none yet")).to_be_visible()
    dialog = drop(page, "May orders.csv", "\r\n".join(["Order;Product;Units", *lines]).encode())
    dialog.get_by_label("Key column").select_option("Product")
    dialog.get_by_label("Amount column").select_option("Units")
    press(dialog, "Send file")

    expect(page.get_by_text("400 rows counted")).to_be_visible()
    expect(page.get_by_role("heading", level=1)).to_have_text("May-orders")
    expect_top(page, dict(exact.most_common()))

    winner, total = exact.most_common(1)[0]
    send = panel(page, "Send an update")
    send.get_by_label("Product").fill(winner)
    send.get_by_label("Amount").fill(str(total + 7))
    press(send, "Subtract")
    exact[winner] = -7
    expect_top(page, dict(exact.most_common()))


def test_plain_lines_need_no_columns(page: Page) -> None:
    page.goto("/")
    dialog = drop(page, "visits.log", b"[up] /a\n/b\n[up] /a\n")
    expect(dialog.get_by_text("Each line is a key")).to_be_visible()
    press(dialog, "Send file")
    expect_top(page, {"[up] /a": 2, "/b": 1})


def test_log_is_filtered_and_counted_by_subnet_and_path(page: Page, service: Service) -> None:
    line = '192.0.2.{} - - [02/Jan/2024:03:04:05 +0000] "GET {} HTTP/1.1" {} 10\n'
    requests = (1, "/a", 500), (2, "/a", 503), (3, "/b", 500), (4, "/c", 200), (5, "/up", 500)
    page.goto("/")
    dialog = drop(page, "web.log", "".join(line.format(*one) for one in requests).encode())
    dialog.get_by_label("Key column").select_option("client")
    dialog.get_by_label("Key, part 2").select_option("path")
    dialog.get_by_label("Amount column").select_option("bytes")
    dialog.get_by_text("Reading options").click()
    dialog.get_by_label("Conditions").fill("status>=500\n\npath!=/up")
    dialog.get_by_label("IPv4 subnet bits").fill("24")
    expect(dialog.get_by_role("group", name="First rows")).not_to_contain_text("/c")
    press(dialog, "Send file")
    expect(page.get_by_text("3 rows counted. 2 left out")).to_be_visible()
    assert stored(service, "web") == {"192.0.2.0/24\t/a": 20, "192.0.2.0/24\t/b": 10}


def test_pattern_gives_plain_lines_their_columns(page: Page) -> None:
    page.goto("/")
    dialog = drop(page, "till.log", b"open\nsold 2 tea at 3\n")
    dialog.get_by_text("Reading options").click()
    dialog.get_by_label("Line pattern").fill(r"(?P<n>\d+) (?P<item>\w+) at (?P<each>\d+)")
    dialog.get_by_label("Line pattern").blur()
    dialog.get_by_label("Key column").select_option("item")
    dialog.get_by_label("Amount column").select_option("n")
    dialog.get_by_label("Multiplied by").select_option("each")
    press(dialog, "Send file")
    expect(page.get_by_text("1 not matching the pattern")).to_be_visible()
    expect_top(page, {"tea": 6})


def test_header_of_a_csv_with_one_column_is_not_a_key(page: Page) -> None:
    page.goto("/")
    dialog = drop(page, "visits.CSV", b'url\n"/a"\n/b\n/a\n')
    dialog.get_by_label("Key column").select_option("url")
    press(dialog, "Send file")
    expect_top(page, {"/a": 2, "/b": 1})


def test_parquet_file_longer_than_a_preview_offers_its_columns(page: Page, tmp_path: Path) -> None:
    padding = [random.Random(row).randbytes(50_000).hex() for row in range(3)]
    table = pa.table({"note": padding, "product": ["tea", "cup", "tea"], "units": [9, 5, -6]})
    pq.write_table(table, tmp_path / "sales.parquet")
    page.goto("/")
    with page.expect_file_chooser() as chooser:
        press(page, "Choose a file")
    chooser.value.set_files(tmp_path / "sales.parquet")
    page.get_by_label("Key column").select_option("product")
    page.get_by_label("Amount column").select_option("units")
    press(page, "Send file")
    expect_top(page, {"cup": 5, "tea": 3})


@pytest.mark.usefixtures("refusals")
def test_cost_is_shown_before_a_sketch_is_created(page: Page, service: Service) -> None:
    page.goto("/")
    press(page, "Create a sketch")
    dialog = page.get_by_role("dialog", name="New sketch")
    dialog.get_by_label("Heavy keys").fill("1000000000")
    expect(dialog.get_by_role("status")).to_contain_text("cannot be used")
    dialog.get_by_label("Heavy keys").fill("30")
    mebibytes = round(Sketch(k=30, key_type="text", spell_bytes=64).nbytes / 2**20, 1)
    expect(dialog.get_by_role("status")).to_contain_text(f"{mebibytes:g} MiB of counters")
    assert service.http.get("/v1/sketches").json() == {"sketches": []}

    dialog.get_by_label("Name").fill("clicks")
    press(dialog, "Create")
    expect(page.get_by_text("No key stands out from zero")).to_be_visible()
    assert service.http.get("/v1/sketches/clicks").json()["settings"]["k"] == 30


def test_sketch_with_fields_is_created_and_sent_a_record(page: Page) -> None:
    page.goto("/")
    press(page, "Create a sketch")
    page.get_by_label("Name").fill("web")
    page.get_by_label("Rank").select_option("fields")
    page.get_by_label("Fields, to explain").fill("path, status")
    press(page, "Create")
    send = panel(page, "Send an update")
    send.get_by_label("path").fill("/a")
    send.get_by_label("status").fill("500")
    press(send, "Add")
    expect_top(page, {"/a": 1})
    press(page, "status")
    expect_top(page, {"500": 1})


def test_sketch_is_deleted_only_after_confirmation(page: Page, service: Service) -> None:
    fill(service, "orders", {"tea": 1})
    stop_timers(page)  # A refresh that the deletion overtook would log a 404.
    page.goto("/")
    expect_top(page, {"tea": 1})
    press(page, "Delete")
    page.keyboard.press("Enter")
    expect(page.get_by_role("dialog")).to_be_hidden()
    assert stored(service, "orders") == {"tea": 1}
    press(page, "Delete")
    press(page, "Delete sketch")
    expect(page.get_by_text("This service has none yet")).to_be_visible()
    assert service.http.get("/v1/sketches/orders").status_code == 404


@needs_curl
def test_curl_calls_on_show_do_what_the_page_does(
    page: Page, service: Service, tmp_path: Path
) -> None:
    page.goto("/")
    expect(page.locator(".curl")).to_contain_text("votes")
    run_shown_curl(page.get_by_role("main"), tmp_path)
    expect_top(page, {"coffee": 5, "tea": 3})
    assert '"coffee"' in run_shown_curl(panel(page, "Top keys"), tmp_path)

    awkward = 'it\'s $(echo a) `echo b` \\ "{c,d}" !'
    panel(page, "Send an update").get_by_label("Key").fill(awkward)
    run_shown_curl(panel(page, "Send an update"), tmp_path)

    rows = b"it's $HOME,n\ncocoa,2\n"
    (tmp_path / f"{awkward}.csv").write_bytes(rows)
    dialog = drop(page, f"{awkward}.csv", rows)
    dialog.get_by_label("Key column").select_option("it's $HOME")
    dialog.get_by_label("Amount column").select_option("n")
    dialog.get_by_text("The same from a terminal").click()
    run_shown_curl(dialog, tmp_path)
    assert stored(service, "votes") == {"coffee": 5, "tea": 3, "cocoa": 2, awkward: 1}
