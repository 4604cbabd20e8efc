"""What an answer says of itself, its exact amounts, and names supplied afterwards."""

import copy
import json
import pickle
from dataclasses import asdict, dataclass
from decimal import Decimal

import pytest

from sketch import Item, Sketch, UpdateError, WindowedSketch

LARGE, SMALL = "90071992547409.93", "191.50"
ACCOUNTS = [f"account {number}" for number in range(10_000)]
CRAMPED = {"key_type": "text", "name_memory": 2000}


def sketch_of(totals, **settings):
    sketch = Sketch(**settings)
    sketch.update(totals.keys(), totals.values())
    return sketch


@pytest.mark.parametrize("scheme", ["devore", "hybrid", "deterministic"])
@pytest.mark.parametrize("refine", [True, False])
def test_total_is_exact_under_noise(scheme, refine):
    totals = {key: key % 7 - 2 for key in range(20_000)} | {5: 2**62, 6: 2**61, 7: 2**61}
    top = sketch_of(totals, k=1, scheme=scheme, universe=2**20).top(refine=refine)
    assert top.total == sum(totals.values()) > 2**63
    assert (top.complete, top.omitted) == (False, None)


def test_scan_knows_its_total_only_when_it_knows_every_key():
    sparse, dense = {1: 5, 2: -3}, {key: 1 + key % 7 for key in range(4000)}
    settings = {"k": 1, "scheme": "scan", "universe": 4000}
    assert [sketch_of(each, **settings).top().total for each in (sparse, dense)] == [2, None]


@pytest.mark.parametrize(
    ("query", "omitted"),
    [
        ({}, 30),
        ({"limit": 50}, 0),
        ({"limit": 49, "refine": False}, 1),
        ({"sign": "positive"}, 20),
        ({"sign": "negative"}, 0),
    ],
)
def test_exact_answer_counts_the_keys_that_it_leaves_out(query, omitted):
    top = sketch_of({key + 10: key for key in range(-10, 41)}).top(**query)
    assert (top.omitted, top.complete, top.total) == (omitted, omitted == 0, 765)


@pytest.mark.parametrize(
    ("totals", "shares"),
    [
        ({1: 6, 2: 3, 3: 1}, [0.6, 0.3]),
        ({1: -3, 2: -1}, [0.75, 0.25]),
        ({1: 6, 2: -3}, None),
        ({1: 6, 2: 3, 3: -2}, None),
        ({}, None),
    ],
)
def test_shares_are_given_only_for_parts_of_a_whole(totals, shares):
    assert sketch_of(totals).top(2).shares() == shares


def test_floats_stay_and_exact_amounts_survive_a_pickle():
    top = sketch_of({1: LARGE, 2: SMALL}, decimals=2).top()
    for each in top, copy.deepcopy(top), pickle.loads(pickle.dumps(top)):
        assert [str(item.exact.estimate) for item in each] == [LARGE, SMALL]
        assert each.exact.total == Decimal(LARGE) + Decimal(SMALL)
        assert {type(each.total), type(each.noise), type(each[0].lower)} == {float}
    assert json.loads(json.dumps(top.as_json()))["items"][1]["upper"] == 191.5
    assert json.loads(json.dumps(asdict(top[1])))["upper"] == 191.5


def test_a_program_may_extend_item_with_slots():
    @dataclass(frozen=True, slots=True)
    class Labelled(Item):
        label: str = ""

    item = Labelled(7, Decimal(SMALL), 190, 193, label="tea")
    assert (item.as_json()["estimate"], str(item.exact.estimate)) == (191.5, SMALL)
    assert type(item.estimate) is float
    assert copy.copy(item) == item


@pytest.mark.parametrize("filler", [0, 20_000], ids=["quiet", "busy"])
def test_changes_and_history_are_exact(filler):
    window = WindowedSketch("1h", 2, "event", k=1, decimals=2)
    for time, amount in ("2024-05-17T10:00", SMALL), ("2024-05-17T11:00", LARGE):
        window.update(range(filler), 1, time)
        window.update(range(filler), -1, time)
        window.update(7, amount, time)
    [change] = window.changes(last="1h")
    assert change.exact.estimate == Decimal(LARGE) - Decimal(SMALL)
    assert [str(change.exact.before), str(change.exact.after)] == [SMALL, LARGE]
    assert [str(pane.exact.estimate) for pane in window.history(7)] == [SMALL, LARGE]


@pytest.mark.parametrize("drift", [0, 1], ids=["exact", "noisy"])
def test_supplied_keys_name_a_difference_and_change_no_counter(drift):
    old = dict.fromkeys(ACCOUNTS, 10**6)
    changed = dict.fromkeys(ACCOUNTS[::1000], 900_000)
    new = {key: 10**6 + drift * (n % 3 - 1) for n, key in enumerate(ACCOUNTS)} | changed
    difference = sketch_of(new, **CRAMPED) - sketch_of(old, **CRAMPED)
    before = difference.copy()
    assert "add_names" in difference.top().advice

    difference.add_names(ACCOUNTS[:7000])
    difference.add_names(ACCOUNTS[7000:])

    assert difference == before
    for each in difference, Sketch.from_bytes(difference.to_bytes()):
        assert {item.key for item in each.top(10)} == set(changed)
        assert each.top(10).advice is None


def test_supplied_keys_name_a_windows_top_and_its_changes():
    def unnamed_window():
        window = WindowedSketch("1h", 4, "event", k=2, **CRAMPED)
        window.update(ACCOUNTS, 1, "2024-05-17T10:00")
        window.update(ACCOUNTS[1:], 1, "2024-05-17T11:00")
        window.update(ACCOUNTS[:-1], 1, "2024-05-17T12:00")
        window.update(ACCOUNTS[2:-1], -3, "2024-05-17T12:00")
        return window

    window = unnamed_window()
    assert window.top()[0].key is None
    window.add_names(ACCOUNTS)
    assert window == unnamed_window()
    for each in window, window.range(), WindowedSketch.from_bytes(window.to_bytes()):
        assert [item.key for item in each.top()] == [ACCOUNTS[1], ACCOUNTS[0], ACCOUNTS[-1]]

    by_range, by_answer, hour = unnamed_window(), unnamed_window(), {"end": "2024-05-17T12:00"}
    by_range.add_names(ACCOUNTS, last="1h", **hour)
    assert by_answer.changes(last="1h", **hour)[0].key is None
    by_answer.add_names(ACCOUNTS, end="2024-05-17T11:00")
    for each in by_range, by_answer:
        assert [item.key for item in each.changes(last="1h", **hour)] == [ACCOUNTS[0]]


def test_only_text_keys_take_names():
    with pytest.raises(UpdateError, match="only text keys"):
        Sketch().add_names([1])
