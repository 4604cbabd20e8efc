"""Refreshing, and what happens when the service says no or nothing."""

from pathlib import Path

import pytest
from playwright.sync_api import Page, expect

from app.store.redis.keys import CATALOG
from tests.dashboard.driving import add, expect_top, fill, panel, press, stop_timers
from tests.support.redis import RedisServer
from tests.support.service import Service

pytestmark = pytest.mark.long

_SET_HIDDEN = """(hidden) => {
    Object.defineProperty(document, "hidden", { value: hidden, configurable: true });
    document.dispatchEvent(new Event("visibilitychange"));
}"""


def test_list_moves_by_itself_and_keeps_focus_and_typing(page: Page, service: Service) -> None:
    fill(service, "votes", {"tea": 9, "coffee": 5, "cocoa": 4})
    page.goto("/")
    typed = panel(page, "Send an update").get_by_label("Key")
    typed.fill("half-typ")
    page.get_by_role("link", name="cocoa").focus()
    add(service, "votes", [{"key": "tea", "delta": -8}, {"key": "cocoa", "delta": 2}])
    expect_top(page, {"cocoa": 6, "coffee": 5, "tea": 1})
    expect(page.get_by_role("link", name="cocoa")).to_be_focused()
    expect(typed).to_have_value("half-typ")


def test_only_repeated_refreshes_take_an_old_answer_and_never_from_before_a_write(page, service):
    fill(service, "votes", {"tea": 9})
    stop_timers(page)
    page.goto("/")
    expect_top(page, {"tea": 9})
    with page.expect_response("**/top?max_age=1500ms"):
        page.clock.run_for(1500)

    send = panel(page, "Send an update")
    send.get_by_label("Key").fill("tea")
    with page.expect_request("**/top"):
        press(send, "Add")
    expect_top(page, {"tea": 10})
    with page.expect_request("**/top?max_age=1500ms"):
        page.clock.run_for(1500)
    expect(panel(page, "Top keys").locator(".curl")).not_to_contain_text("max_age")


def test_hidden_page_asks_nothing_until_it_is_shown(page: Page, service: Service) -> None:
    fill(service, "votes", {"tea": 9})
    stop_timers(page)
    page.goto("/")
    expect_top(page, {"tea": 9})
    page.evaluate(_SET_HIDDEN, True)
    asked: list[str] = []
    page.on("request", lambda request: asked.append(request.url))
    add(service, "votes", [{"key": "tea", "delta": 1}])
    page.clock.run_for(60_000)
    page.evaluate("fetch('healthz').then((answer) => answer.text())")
    assert [url for url in asked if "/v1/" in url] == []
    page.evaluate(_SET_HIDDEN, False)
    expect_top(page, {"tea": 10})


@pytest.mark.usefixtures("refusals")
def test_token_is_asked_for_and_a_stopped_service_is_announced(page: Page, tmp_path: Path) -> None:
    reader, writer = "reader-0123456789abcdef", "writer-0123456789abcdef"
    tokens = {"TOPSKETCH_READ_TOKEN": reader, "TOPSKETCH_WRITE_TOKEN": writer}
    prompt = page.get_by_role("dialog", name="A token is needed")

    def answer(reason: str, token: str) -> None:
        expect(prompt).to_contain_text(reason)
        expect(prompt.get_by_label("Token")).to_be_focused()
        page.keyboard.insert_text(token)
        page.keyboard.press("Enter")

    with Service(tmp_path, env=tokens) as guarded:
        guarded.http.headers["Authorization"] = f"Bearer {writer}"
        fill(guarded, "votes", {"tea": 9})
        page.goto(guarded.url)
        press(prompt, "Cancel")
        press(page, "Enter token")
        answer("Enter this service’s read or write token", "wrong")
        answer("did not accept", reader)
        expect_top(page, {"tea": 9})

        send = panel(page, "Send an update")
        send.get_by_label("Key").fill("tea")
        press(send, "Add")
        answer("may only read", writer)
        press(send, "Add")
        expect_top(page, {"tea": 10})

        page.reload()
        expect_top(page, {"tea": 10})
        expect(panel(page, "Top keys")).to_contain_text("Bearer $TOKEN")
        assert writer not in page.content() + page.url
    expect(page.get_by_role("alert")).to_contain_text("The service is unreachable")


@pytest.mark.usefixtures("refusals")
def test_page_recovers_by_itself_when_the_network_is_back(page: Page, service: Service) -> None:
    fill(service, "votes", {"tea": 9})
    page.goto("/")
    expect_top(page, {"tea": 9})
    page.context.set_offline(True)
    page.get_by_role("link", name="tea").click()
    expect(page.get_by_role("alert")).to_contain_text("The service is unreachable")
    add(service, "votes", [{"key": "tea", "delta": 1}])
    page.context.set_offline(False)
    expect_top(page, {"tea": 10})
    expect(page.get_by_role("alert")).to_be_hidden()


def test_sketch_whose_settings_are_lost_is_shown_and_can_be_deleted(page, tmp_path):
    with (
        RedisServer(tmp_path / "redis") as redis,
        Service(tmp_path / "service", redis_url=redis.url) as service,
    ):
        redis.client.hset(CATALOG, "votes", "?")
        page.goto(service.url)
        expect(page.get_by_role("link", name="votes")).to_contain_text("damaged")
        expect(page.get_by_role("main")).to_contain_text('sketch "votes" is damaged')
        press(page, "Delete")
        press(page, "Delete sketch")
        expect(page.get_by_text("This service has none yet")).to_be_visible()
        page.goto("about:blank")
