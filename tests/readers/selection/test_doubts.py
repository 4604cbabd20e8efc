"""Ordinary tables that could be misread without a word."""

import io
from decimal import Decimal

import pytest

from app.readers import Feed, ReadOptions, read, read_whole
from tests.readers.support import CENTS, TEXT, outcome, pieces, refusal, updates, warnings

SALES = {"key": "item", "delta": "qty"}


@pytest.mark.parametrize("gap", "\t,;")
def test_quotes_that_swallow_rows_are_warned_of(gap):
    text = 'who|size\neve|"5\nmax|7\nmax|9"\nzoe|1\n'.replace("|", gap)
    (warning,) = warnings(text, key="who")
    assert warning.startswith("line 2: ")
    assert "--quote to none" in warning
    assert [who for who, _ in updates(text, key="who", quote="none")] == [
        "eve",
        "max",
        "max",
        "zoe",
    ]
    assert warnings(text, key="who", quote="double") == []


def test_line_break_in_a_quoted_cell_is_no_cause_for_a_warning():
    assert warnings('who,said\neve,"one\ntwo"\n', key="who") == []


def test_quote_that_never_closes_is_text_without_quoting():
    text = 'who\tsaid\n"eve\t"hi\nmax\tho\n'.replace('"eve', "eve")
    assert "--quote to none" in refusal(text, key="who")
    assert updates(text, key="said", quote="none") == [('"hi', 1), ("ho", 1)]


@pytest.mark.parametrize("years", ["2021,2022", "2020,2015,2010", "Q1 2024,Q2 2024"])
def test_header_of_periods_is_not_counted_as_a_row(years):
    text = f"region,{years}\neast{',3' * (years.count(',') + 1)}\n"
    found, _, error = outcome(text, key=1, delta=2)
    assert found == [("east", 3)] or "--header" in error.describe("--{}".format)
    assert updates(text, key=1, delta=2, header=True) == [("east", 3)]


def test_first_row_with_one_year_is_counted_with_a_warning():
    assert "--header" in warnings("region,2024\neast,3\n", key=1, delta=2)[0]
    assert warnings("east,2024\nwest,3\n", key=1, delta=2, header=False) == []


def test_deltas_that_are_rounded_away_are_counted():
    text = "item,qty\n" + "a,0.004\nb,0\nc,1.004\n" * 20 + "d,-0.0002\n"
    (warning,) = warnings(text, CENTS, **SALES)
    assert warning.startswith("21 deltas were rounded to 0; 4 decimals keep them")


@pytest.mark.parametrize("size", [7, 1000])
@pytest.mark.parametrize(
    ("rows", "skipped"),
    [
        ("a,2.004\nb,3.004\nTotal,5.008", 1),
        ("a,2\n,4\nb,3\nTotal,9", 2),
        ("a,2\n,4\nb,3\nTotal,5", 2),
        ("a,2\nc,n/a\nb,3\nTotal,5", 2),
        ("a,$2\nb,$3\nTOTAL:,$5", 1),
    ],
)
def test_total_row_is_known_despite_rounding_and_bad_rows(rows, skipped, size):
    text = f"item,qty\n{rows}\n".encode()
    found = outcome(pieces(text, size), CENTS, skip_bad=True, **SALES)
    assert found == ([("a", 2), ("b", 3)], skipped, None)


def test_total_row_is_known_whatever_is_asked():
    text = "item,qty,price\na,2,10\nb,3,20\nTotal,5,30\n"
    for asked in {"delta": "-qty"}, {"delta": "qty*price"}, {"delta": "qty", "where": ["qty>2"]}:
        assert "line 4: the row is a total" in refusal(text, key="item", **asked)


def test_key_called_total_counts_if_it_is_no_sum():
    assert updates("item,qty\na,2\nb,3\nTotal,40\n", **SALES)[-1] == ("Total", 40)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["$2.50", "-$1,200.00", "($3.00)", "4"], ["2.5", "-1200", "-3", "4"]),
        (["2,50 €", "-1.200,00\u00a0€"], ["2.5", "-1200"]),
        (["CHF 1'200.50", "CHF -3.00"], ["1200.5", "-3"]),
    ],
)
def test_one_currency_is_taken_off(cells, expected):
    text = "item;qty\n" + "".join(f"a;{cell}\n" for cell in cells)
    assert updates(text, CENTS, **SALES) == [("a", Decimal(amount)) for amount in expected]


@pytest.mark.parametrize("size", [5, 1000])
def test_two_currencies_are_refused_unless_one_is_chosen(size):
    text = "item,qty,land\na,$2.50,us\nb,£4.00,uk\n".encode()
    said = refusal(pieces(text, size), CENTS, skip_bad=True, **SALES)
    assert said.startswith('line 3: the delta is in "£", after others in "$"')
    assert updates(pieces(text, size), CENTS, where=["land=uk"], **SALES) == [("b", 4)]


def test_total_row_is_known_by_any_part_of_a_key():
    text = "region,item,qty\nn,tea,2\ns,rye,3\n,Total,5\n"
    assert "line 4: the row is a total" in refusal(
        text, key="region,item", delta="qty", keep_empty=True
    )


@pytest.mark.parametrize("size", [1, 1000])
def test_total_row_does_not_count_as_the_empty_key(size):
    text = b"day,item,qty\nMon,tea,2\nMon,,2\nTue,,4\nTotal,,8\n"
    found, _, error = outcome(pieces(text, size), keep_empty=True, **SALES)
    assert (found, error.line) == ([("tea", 2), ("", 2), ("", 4)], 5)
    assert "is a total" in str(error)


def test_misspelt_key_is_warned_of_though_empty_keys_count():
    options = ReadOptions(key="user.nmae", keep_empty=True)
    [warning] = read_whole(b'{"user": {"name": "a"}}\n' * 2, TEXT, options).warnings
    assert warning.describe("--{}".format) == (
        'no record has the field "user.nmae"; the fields are "user.name"; correct --key.'
    )


def test_refusal_of_a_nested_field_shows_what_is_inside():
    text = '{"id": 1, "user": {"name": "a", "org": {"id": 2}}}\n'
    assert 'the fields are "user.org.id"' in refusal(text, key="user.org.di")
    assert 'the fields are "id", "user"' in refusal(text, key="usr.name")
    assert "a field inside it" in refusal(text, key="user")


def test_number_in_a_product_is_not_taken_for_a_column_beside_a_name():
    text = "item,qty,price\ntea,2,7\n"
    assert "not a constant" in refusal(text, key="item", delta="qty*3")
    assert updates(text, key="item", delta="2*3") == [("tea", 14)]
    assert updates("item,qty,3\ntea,2,7\n", key="item", delta="qty*3") == [("tea", 14)]


def test_rows_of_the_headers_own_words_count_if_only_the_first_is_a_header():
    text = "from,to\nup,to\nto,from\nFrom,To\n"
    assert "say so with --header" in refusal(text, key="from,to")
    assert len(updates(text, key="from,to", header=True)) == 3
    [warning] = warnings("from,to\nup,to\nFrom,To\n", key="from,to")
    assert warning.startswith("line 3: rows that repeat the header") and "--header" in warning


def test_a_repeated_header_that_could_not_be_data_needs_no_warning():
    for options in SALES, {"key": "item"}, {"key": 1, "header": True}:
        assert len(updates("item,qty\na,1\n" * 2, **options)) == 2
        assert warnings("item,qty\na,1\n" * 2, **options) == []


def test_a_second_row_of_the_header_is_warned_of():
    text = "Product,,Sales,\nitem,colour,qty,price\ntea,green,2,3\n"
    assert warnings(text, key="Product")[0].startswith("line 2: this row was counted, but")
    assert warnings(text, key="Product", header=True) == warnings(text, key="item") == []
    assert updates(text, key="item") == [("tea", 1)]


def test_a_header_may_begin_with_a_quoted_line_break():
    assert updates('"Item\nname";qty\ntea;2\n', key="Item name", delta="qty") == [("tea", 2)]


@pytest.mark.parametrize(
    ("text", "options", "unused"),
    [
        ('{"key": "a"}\n', {"delimiter": ";", "header": False}, ["delimiter", "header"]),
        ('[{"key": "a"}]', {"quote": "none"}, ["quote"]),
        ("title\na\n", {"format": "lines", "delimiter": ";", "header": True}, ["delimiter"]),
        ("key;other\na;b\n", {"delimiter": ";", "header": True, "quote": "none"}, []),
    ],
)
def test_a_table_option_that_the_format_cannot_use_is_warned_of(text, options, unused):
    whole = read_whole(text.encode(), TEXT, ReadOptions(**options))
    *_, last = read(io.BytesIO(text.encode()), TEXT, ReadOptions(**options))
    chunks = [whole, last]
    if not text.startswith("["):
        chunks.append(Feed(TEXT, ReadOptions(**options)).lines(text.encode())[0])
    for chunk in chunks:
        assert chunk.batch.names.to_pylist() == ["a"]
        assert [one.fix for one in chunk.warnings] == [f"drop {{{name}}}" for name in unused]
