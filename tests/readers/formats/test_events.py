"""Records inside a JSON document, and Debezium's change events."""

import base64
import json
import random
from collections import Counter
from decimal import Decimal

import pytest

from app.readers import ReadOptions, preview
from tests.readers.support import CENTS, outcome, pieces, refusal, updates

STOCK = {"format": "debezium", "key": "item", "delta": "qty"}
TEA = {"id": 1, "item": "tea", "qty": 5}


def lines(*values) -> str:
    return "".join(json.dumps(value) + "\n" for value in values)


def event(op: str, before=None, after=None) -> dict:
    return {"before": before, "after": after, "source": {"table": "stock"}, "op": op}


@pytest.mark.parametrize("size", [1, 1000])
@pytest.mark.parametrize("indent", [None, 2])
def test_list_inside_a_document_is_found_among_its_other_fields(size, indent):
    page = {"n": 2, "s": '"hits": [', "hits": {"x": [{"hits": []}], "hits": [{"u": "a"}]}, "z": {}}
    text = (json.dumps(page, indent=indent) + "\n").encode() * 2
    assert updates(pieces(text, size), records="hits.hits", key="u") == [("a", 1)] * 2
    assert preview(text, ReadOptions(records="hits.hits")).columns == ["u"]


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ('{"rows": []}', 'there is no field "Rows"; the fields are "rows"'),
        ('{"Rows": {}}', "is not a list"),
        ('[{"u": "a"}]', "not an object"),
        ('{"Rows": [{"u": "a"}', "ends before"),
        ('{"Rows": [{"u": "a"}, {"v": 1}]}', 'position 1: there is no field "u"'),
    ],
)
def test_document_without_such_a_list_is_refused(text, said):
    assert said in refusal(text, records="Rows", key="u")


def test_document_around_a_list_suggests_the_option():
    assert "--records" in refusal('{"Rows": [{"u": "a"}]}', key="u")


@pytest.mark.parametrize("envelope", [False, True])
def test_totals_follow_the_table(envelope):
    rng, table, events = random.Random(3), {}, []
    for _ in range(300):
        number = rng.randrange(20)
        before = table.pop(number, None)
        if before is None or rng.random() < 0.7:
            row = {"id": number, "item": rng.choice("abc"), "qty": rng.randrange(9)}
            table[number] = row | {"open": rng.random() < 0.5}
        after = table.get(number)
        op = rng.choice("cr") if before is None else "u" if after else "d"
        events += [event(op, before, after)] + [None] * (op == "d")
    if envelope:
        events = [{"schema": None, "payload": one} for one in events]
    found, expected = Counter(), Counter()
    for item, qty in updates(lines(*events), where=["open=true"], **STOCK):
        found[item] += qty
    for row in table.values():
        expected[row["item"]] += row["qty"] * row["open"]
    assert found == expected


def test_without_a_delta_rows_are_counted():
    text = lines(event("c", after=TEA), event("u", TEA, TEA | {"item": "jam"}))
    assert updates(text, format="debezium", key="item") == [("tea", 1), ("tea", -1), ("jam", 1)]
    assert preview(text.encode(), ReadOptions(format="debezium")).columns == list(TEA)


@pytest.mark.parametrize("units", [0, 250, -1, -129, 2**40])
def test_connects_decimals_and_dates_are_decoded(units):
    encoded = base64.b64encode(units.to_bytes(units.bit_length() // 8 + 1, signed=True)).decode()
    decimal = {"name": "org.apache.kafka.connect.data.Decimal", "parameters": {"scale": "2"}}
    columns = [{"field": "qty", **decimal}, {"field": "item", "name": "io.debezium.time.Date"}]
    schema = {"fields": [{"field": side, "fields": columns} for side in ("before", "after")]}
    text = lines(
        {"schema": schema, "payload": event("d", {"item": 19_724, "qty": encoded})},
        event("c", after={"item": "any scale", "qty": {"scale": 2, "value": encoded}}),
    )
    amount = Decimal(units).scaleb(-2)
    assert updates(text, CENTS, **STOCK) == [("2024-01-02", -amount), ("any scale", amount)]


def test_decimal_without_its_schema_names_the_connectors_setting():
    text = lines(event("c", after=TEA | {"qty": "APo="}))
    assert "decimal.handling.mode" in refusal(text, CENTS, **STOCK)


@pytest.mark.parametrize(
    ("lost", "said"),
    [
        (event("u", None, TEA), "REPLICA IDENTITY FULL"),
        (event("d"), "REPLICA IDENTITY FULL"),
        (event("t"), "truncated"),
    ],
)
def test_change_that_cannot_be_followed_cannot_be_skipped(lost, said):
    found, _, error = outcome(lines(event("c", after=TEA), lost), skip_bad=True, **STOCK)
    assert (found, error.line) == ([("tea", 5)], 2)
    assert said in str(error)


@pytest.mark.parametrize("rest", [{}, {"item": None, "qty": None}, {"item": "", "qty": 0}])
def test_old_row_of_only_a_primary_key_is_refused_even_if_it_is_filtered_out(rest):
    text = lines(event("d", {"id": 1, **rest}))
    assert "REPLICA IDENTITY FULL" in refusal(text, where=["qty>0"], **STOCK)


@pytest.mark.parametrize(
    "rest",
    [
        {"item": "", "qty": {"scale": 2, "value": "AA=="}, "made": "1970-01-01T00:00:00.000000Z"},
        {"item": "", "qty": "0.00", "day": "1970-01-01"},
    ],
)
@pytest.mark.parametrize("key", ["id", "item"])
def test_old_row_of_a_key_and_debeziums_stand_ins_is_refused(rest, key):
    text = lines(event("d", {"id": 1, **rest}))
    assert "REPLICA IDENTITY FULL" in refusal(text, CENTS, **STOCK | {"key": key})


def test_old_row_with_nothing_left_in_stock_is_whole():
    text = lines(event("d", TEA | {"qty": 0, "note": ""}), event("d", {"item": "jam", "qty": 0}))
    assert updates(text, **STOCK) == [("tea", 0), ("jam", 0)]
    blank = {"item": "jam", "qty": 0, "note": ""}
    text = lines(event("u", blank, blank | {"qty": 2}))
    assert updates(text, **STOCK) == [("jam", 0), ("jam", 2)]


def test_update_with_a_bad_new_row_is_not_half_applied():
    found, _, error = outcome(lines(event("u", TEA, TEA | {"qty": "x"})), **STOCK)
    assert (found, error.line) == ([], 1)


def test_flattened_row_is_no_event_and_an_event_is_no_row():
    assert "not a change event" in refusal(lines(TEA), **STOCK)
    assert "--format to debezium" in refusal(lines(event("c", after=TEA)), key="item")
