"""A window with fields explains any range, and finds the largest jump."""

import numpy as np
import pytest

from sketch import QueryError, Sketch, WindowedSketch
from sketch.windows.jumps import largest_jump
from tests.support.traffic import FIELDS, Incident, Site

FLOOD = {"client": "198.48.0.0/13", "path": "/login"}
SPIKE = {"start": 360, "end": 480}


@pytest.fixture(
    scope="module", params=[{"pane": "1m", "keep": 10}, {"retention": "1m:10m,2m:20m"}], ids=str
)
def window(request):
    """Ten minutes, with a flood in the seventh and the eighth."""
    site = Site(4)
    window = WindowedSketch(clock="event", fields=FIELDS, memory="1MiB", **request.param)
    window.update(site.requests(10_000), 1, np.arange(10_000) * 0.06)
    window.update(site.planted(Incident(FLOOD, 2000)), 1, 360 + np.arange(2000) * 0.06)
    return window


def test_with_no_range_the_largest_jump_is_explained(window):
    found = window.explain()
    assert [cause.fields for cause in found.causes] == [FLOOD]
    assert found.notice.endswith("1970-01-01T00:06:00Z to 1970-01-01T00:08:00Z.")
    assert found.as_json() | {"notice": None} == window.explain(**SPIKE).as_json() | {
        "notice": None
    }


def test_a_jump_in_the_first_hour_of_a_long_retention_is_found_to_the_minute():
    window = WindowedSketch(clock="event", fields=["path"], retention="1m:1d,1h:30d,1d:365d")
    window.update(["/"] * 30, 100, 36_000 + 60 * np.arange(30))
    window.update(["/login"], 900, 36_000 + 60 * 12)
    assert window.explain().notice.endswith("1970-01-01T10:12:00Z to 1970-01-01T10:13:00Z.")


def test_a_range_is_compared_with_an_earlier_one(window):
    found = window.explain(against="6m", **SPIKE)
    assert (found.previous["from"], len(found.causes)) == ("1970-01-01T00:00:00Z", 1)
    assert window.explain(against="4m", last="2m").verdict == "chance"
    assert window.explain(last="2m").causes[0].estimate < 0
    for against, cause in ("1m", "no shorter"), ("150s", "whole panes"), ("1d", "does not keep"):
        with pytest.raises(QueryError, match=cause):
            window.explain(against=against, **SPIKE)


def test_fields_have_tops_changes_and_histories(window):
    [subnet] = window.changes(1, field="client", prefix="any", **SPIKE)
    assert subnet.key == FLOOD["client"]
    assert (subnet.before, subnet.after) == pytest.approx((0, 2000), abs=60)
    within = {"field": "path", "where": {"client": FLOOD["client"]}}
    assert window.top(1, half_life="5m", **within)[0].key == "/login"
    history = [pane.estimate for pane in window.history("/login", **within, last="10m")]
    assert history == pytest.approx([0] * 6 + [1000] * 2 + [0] * 2, abs=40)
    assert window.range(**SPIKE).top(1, field="path") == window.top(1, field="path", **SPIKE)


@pytest.mark.parametrize("settings", [{}, {"grouped": True}, {"fields": ["a"]}], ids=str)
def test_a_history_without_a_key_is_the_total(settings):
    window = WindowedSketch("1m", 4, "event", k=1, decimals=1, **settings)
    groups = "g" if "grouped" in settings else None
    window.update(np.arange(40_000), 0.5, 0, groups=groups)
    window.update([1, 2], [3, -4], [0, 180], groups=groups)
    assert [pane.estimate for pane in window.history()] == [20_003, 0, 0, -4]
    window.update([1], 2, 0, groups=groups)
    assert [pane.estimate for pane in window.history(step="2m")] == [20_005, -4]


def test_a_window_without_fields_or_data_has_nothing_to_explain():
    with pytest.raises(QueryError, match="no fields"):
        WindowedSketch().explain()
    with pytest.raises(QueryError, match="no fields"):
        Sketch().top(field="a")
    with pytest.raises(QueryError, match="too few panes"):
        WindowedSketch(fields=["a"]).explain()
    assert WindowedSketch(clock="event", fields=["a"]).explain(last="1m").verdict == "empty"


@pytest.mark.parametrize(
    ("totals", "jump"),
    [
        ([9, 9, 9, 9, 20, 20, 9, 9], range(4, 6)),
        ([0, 0, 2, 90, 90, 90, 99, 90, 3], range(6, 7)),  # The data starts and ends within a step.
        ([9, 9, 9, 2, 2, 2], range(3, 6)),
        ([0, 5, 0], None),
    ],
)
def test_the_largest_jump_lasts_as_long_as_the_change(totals, jump):
    assert largest_jump(np.array(totals, float)) == jump
