"""A check stores nothing, and foretells the receipt that the same body gets from `updates`."""

import json
import random

import pytest

from tests.api.wire import name_of, ok, refusal

DAY = 86_400


def check(http, body, settings, **options):
    return http.post("/v1/check", params={"settings": json.dumps(settings)} | options, content=body)


def test_bad_rows_are_counted_and_the_first_is_explained(http):
    body, text = b"item,n\ntea,1\n,2\njam,many\nrye,4\n", {"key_type": "text"}
    found = ok(check(http, body, text, key="item", delta="n", skip_bad=True, where="item!=rye"))
    assert found.pop("first_error").startswith("line 3: the key is empty")
    assert found == {"accepted": 1, "skipped": 2, "left_out": 1}
    refusal(check(http, body, text, key="item", delta="n"), 422, "line 3")


@pytest.mark.parametrize(
    "window",
    [
        {"pane": "1d", "keep": 9},
        {"retention": "1h:2d,7d:21d"},
        {"retention": "1h:2d,1d:20d", "zone": "America/New_York"},
    ],
)
def test_late_rows_are_foretold_for_a_sketch_that_is_ahead_or_behind(http, create, window):
    path, rng = create(window=window | {"clock": "event"}), random.Random(1)
    for last_day in 50, 45, 60:
        moments = sorted(rng.randrange(last_day * DAY) for _ in range(300))
        body = "key,time\n" + "".join(f"7,{1_583_000_000 + moment}\n" for moment in moments)
        before = ok(http.get(path))["updates"]
        found = ok(http.post("/v1/check", params={"sketch": name_of(path)}, content=body))
        assert ok(http.get(path))["updates"] == before
        receipt = ok(http.post(f"{path}/updates", content=body))
        assert 0 < receipt["late"] < 300
        assert {name: found[name] for name in receipt} == receipt
        assert found["kept_from"] == ok(http.get(f"{path}/top"))["range"]["from"]


def test_rows_that_later_parts_of_a_file_expire_are_late(http):
    body = b"key,time\n" + b"7,2020-03-01T10:00\n" * 300_000 + b"7,2020-03-09T11:00\n"
    found = ok(check(http, body, {"window": {"pane": "1d", "keep": 2, "clock": "event"}}))
    assert found == {
        "accepted": 1,
        "late": 300_000,
        "earliest": "2020-03-01T10:00:00Z",
        "latest": "2020-03-09T11:00:00Z",
        "kept_from": "2020-03-08T00:00:00Z",
    }


def test_a_time_in_the_future_is_a_bad_row(http):
    body, settings = b"key,time\n7,2020-03-01\n7,2999-01-01\n", {"window": {"clock": "event"}}
    found = ok(check(http, body, settings, skip_bad=True))
    assert (found["accepted"], found["skipped"], found["late"]) == (1, 1, 0)
    assert "is in the future" in found["first_error"]
    refusal(check(http, body, settings), 422, "is in the future")


def test_the_target_must_be_one_sketch_or_valid_settings(http):
    refusal(check(http, b"7\n", {}, sketch="a"), 422, "choose one")
    refusal(check(http, b"7\n", []), 422, "not a JSON object")
    refusal(check(http, b"7\n", {"kay": 1}), 422, "kay")
    refusal(http.post("/v1/check?sketch=absent", content=b"7\n"), 404)
