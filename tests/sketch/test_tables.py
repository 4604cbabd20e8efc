"""Answers as Arrow tables, as data frames and as HTML."""

import pickle
import subprocess
import sys
from datetime import datetime
from decimal import Decimal
from pathlib import Path
from uuid import UUID
from xml.etree import ElementTree
from zoneinfo import ZoneInfo

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from sketch import QueryError, Sketch, WindowedSketch

KEYS = {
    "integer": [2**64 - 1, 7],
    "text": ["7", "é"],
    "ipv4": ["192.0.2.1", "10.0.0.7"],
    "ipv6": ["2001:db8::1", "10.0.0.7"],
    "uuid": [str(UUID(int=2**127)), str(UUID(int=7))],
}
DAYS = {"pane": "1d", "keep": 4, "clock": "event", "zone": "America/New_York"}
NOON, NEXT_NOON = "2024-03-09T12:00", "2024-03-10T12:00"  # The clocks go forward between them.
AMOUNTS = ["estimate", "lower", "upper"]


def sketch_of(keys, deltas, **settings):
    sketch = Sketch(**{"key_type": "text", **settings})
    sketch.update(keys, deltas)
    return sketch


def shown(answer):
    """The paragraphs and the table's rows, as text. The HTML must be well formed."""
    page = ElementTree.fromstring(answer._repr_html_())
    assert {each.tag for each in page.iter()} <= {
        *["div", "p", "table", "thead", "tbody", "tr", "th", "td", "i"]
    }
    rows = [["".join(cell.itertext()) for cell in row] for row in page.iter("tr")]
    return " ".join(each.text for each in page.iter("p")), rows


@pytest.mark.parametrize("kind", KEYS)
def test_every_key_type_survives_every_table(kind):
    top = sketch_of(KEYS[kind], [2**53 + 1, -3], key_type=kind).top()
    expected = {"key": KEYS[kind]} | {name: [2**53 + 1, -3] for name in AMOUNTS}
    expected |= {} if kind == "integer" else {"fingerprint": [None, None]}
    assert top.to_arrow().to_pydict() == expected
    assert top.to_polars().to_dict(as_series=False) == expected
    assert top.to_pandas().to_dict("list") == expected
    assert pl.DataFrame(top)["key"].to_list() == pd.DataFrame(top)["key"].to_list() == KEYS[kind]


def test_polars_takes_a_top_with_fingerprints_of_any_size():
    top = sketch_of(list("abcdefgh"), range(1, 9)).top()
    fingerprints = [item.fingerprint for item in top]
    assert min(fingerprints) < 2**63 < max(fingerprints)
    assert pl.DataFrame(top)["fingerprint"].to_list() == fingerprints


def test_lost_name_is_null_beside_its_exact_fingerprint():
    sketch = sketch_of(["kept", "lost"], [5, 3], name_memory=0)
    top = sketch.top()
    vars(top[0])["key"] = "kept"
    for frame in top.to_arrow().to_pydict(), top.to_pandas().to_dict("list"):
        assert frame["fingerprint"] == [None, top[1].fingerprint]
    assert top.to_arrow()["key"].to_pylist() == ["kept", None]
    text, rows = shown(top)
    assert (rows[2][0], top.advice in text) == (f"<unnamed {top[1].fingerprint:016x}>", True)


def test_decimals_are_exact_but_in_pandas_where_they_are_the_nearest_floats():
    amounts = [Decimal("90071992547409.93"), Decimal("0.57")]
    top = sketch_of(["a", "b"], amounts, decimals=2).top()
    assert top.to_arrow()["estimate"].type == pa.decimal128(38, 2)
    assert top.to_polars()["estimate"].to_list() == amounts
    assert top.to_pandas()["estimate"].to_list() == [float(amount) for amount in amounts]
    assert shown(top)[1][1][1] == "90,071,992,547,409.93"


def answers(window, key):
    return {
        "top": window.top(),
        "decayed": window.top(half_life="1d"),
        "estimate": window.estimate([key] * len(window.top())),
        "changes": window.changes(last="1d"),
        "history": window.history(key),
        "groups": window.groups(),
        "changes of groups": window.groups(changes=True, last="1d"),
        "totals of groups": window.groups(0),
        "range": window.range().top(),
        "groups of a range": window.range().groups(),
    }


@pytest.mark.parametrize(("kind", "decimals"), [("integer", 0), ("text", 2)])
def test_empty_answer_has_the_columns_of_a_full_one(kind, decimals):
    window = WindowedSketch(**DAYS, key_type=kind, decimals=decimals, grouped=True)
    empty = answers(window, KEYS[kind][0])
    window.update(KEYS[kind], [5, 3], [NOON, NEXT_NOON], groups="shop")
    for name, full in answers(window, KEYS[kind][0]).items():
        nothing = pickle.loads(pickle.dumps(empty[name]))
        assert (len(nothing), len(full) > 0) == (0, True), name
        assert nothing.to_arrow().schema == full.to_arrow().schema, name
        assert nothing.to_polars().schema == full.to_polars().schema, name
        assert nothing.to_pandas().dtypes.equals(full.to_pandas().dtypes), name
        assert ("Nothing to list." in shown(nothing)[0], len(shown(full)[1]) > 1) == (True, True)


def test_history_has_times_in_the_windows_zone():
    window = WindowedSketch(**DAYS)
    window.update([1, 1], [5, 3], [NOON, NEXT_NOON])
    frame = window.history(1, last="2d").to_pandas()
    midnights = [datetime(2024, 3, day, tzinfo=ZoneInfo(DAYS["zone"])) for day in (9, 10)]
    assert (frame["start"].to_list(), str(frame["start"].dt.tz)) == (midnights, DAYS["zone"])
    assert (frame["end"] - frame["start"]).to_list() == [pd.Timedelta(hours=n) for n in (24, 23)]
    assert frame["estimate"].to_list() == [5, 3]
    changes = window.changes(last="1d").to_arrow().to_pylist()
    assert changes == [{"key": 1, **dict.fromkeys(AMOUNTS, -2), "before": 5, "after": 3}]


def test_groups_are_a_row_for_each_key_or_else_for_each_total():
    sketch = Sketch(grouped=True)
    sketch.update([1, 2, 1], [5, 3, 7], groups=["a", "a", "b"])
    rows = sketch.groups().to_polars().select("group", "key", "estimate").rows()
    assert rows == [("a", 1, 5), ("a", 2, 3), ("b", 1, 7)]
    assert sketch.groups(0).to_polars().rows() == [("a", 8), ("b", 7)]
    text = shown(sketch.groups(1, count=1))[0]
    assert text == "Listed 1 of 2 groups. A group's lighter keys may not be listed."


def test_total_beyond_64_bits_is_kept():
    window = WindowedSketch(**DAYS)
    window.update([1, 2], [2**62, 2**62], [NOON, NEXT_NOON])
    assert sum(window.history(step="4d").to_arrow()["estimate"].to_pylist()) == 2**63


def test_explanation_is_a_row_for_each_cause():
    before, after = Sketch(fields=["path"]), Sketch(fields=["path"])
    for sketch in before, after:
        sketch.update({"path": [f"page{number % 50}" for number in range(5000)]})
    nothing = after.explain(before)
    after.update({"path": ["<b> c"] * 900})
    found = after.explain(before)
    cause = {"cause": 'path="<b> c"', **dict.fromkeys(AMOUNTS, 900), "before": 0, "after": 900}
    assert found.to_arrow().to_pylist() == [cause]
    assert nothing.to_arrow().schema == found.to_arrow().schema
    assert nothing.summary in shown(nothing)[0]
    assert shown(found)[1][1][0] == cause["cause"]


def test_key_of_several_columns_comes_apart_again():
    frame = pl.DataFrame({"shop": ["a\tb", "c\\t"], "item": ["", "7"]})
    top = sketch_of(frame, [5, 3]).top()
    assert top.to_polars(key_columns=["shop", "item"]).select("shop", "item").equals(frame)
    assert shown(top)[1][1:] == [["a\\tb", '""', *"555"], ["c\\t", "7", *"333"]]
    for names, cause in [(["a", "b", "c"], "is made of 2"), (["a", "lower"], "different names")]:
        with pytest.raises(QueryError, match=cause):
            top.to_arrow(key_columns=names)


def test_html_keeps_keys_and_groups_as_text():
    keys = ["<script>alert(1)</script>", "a&amp;b", "x\u202e\0"]
    sketch = Sketch(key_type="text", grouped=True)
    sketch.update(keys, [3, 2, 1], groups="<img src=x>")
    rows = shown(sketch.groups())[1]
    assert [row[:2] for row in rows[1:]] == [
        ["<img src=x>", key] for key in [*keys[:2], "x\\u202e\\x00"]
    ]


def test_html_says_what_is_partial_or_doubtful():
    exact = sketch_of([str(number) for number in range(100)], 1, k=50)
    assert "Listed 5 of 100 keys." in shown(exact.top(5))[0]
    text, rows = shown(exact.top(100))
    assert ("The first 60 of 100 rows" in text, len(rows)) == (True, 61)
    flat = sketch_of(range(50_000), 1, key_type="integer", memory="256KiB").top()
    flat.age = 2.5
    assert shown(flat)[0].startswith(f"Warning: {flat.warning}")
    assert "last 2.5 s may be missing" in shown(flat)[0]
    window = WindowedSketch(**DAYS)
    window.update(1, 5, NOON)
    assert "widened to whole panes" in shown(window.estimate([1], last="1h"))[0]


def test_top_pickled_by_version_1_makes_a_table():
    golden = Path(__file__).parents[1] / "golden" / "release-1" / "values.pickle"
    table = pickle.loads(golden.read_bytes())["Top"].to_arrow()
    assert table.select(["key", "estimate"]).to_pylist()[0] == {"key": "tea", "estimate": 40.25}


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_missing_library_is_named_with_its_fix(library, monkeypatch):
    top = Sketch().top()
    top.to_arrow()  # Arrow looks for pandas once, and remembers.
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(ModuleNotFoundError, match=f"pip install {library}"):
        getattr(top, f"to_{library}")()


def test_showing_an_answer_imports_no_library_of_tables():
    code = (
        "import sys; from sketch import Item, Top; Top([Item(1, 2, 2, 2)])._repr_html_();"
        "assert not {'numpy', 'pyarrow', 'pandas', 'polars'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
