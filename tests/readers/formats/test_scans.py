"""The compiled scans of text against independent readings, on lines with a byte or two changed."""

import csv
import io
import json
import random
import re

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from app.readers import Reading, ReadLimits, ReadOptions, read
from app.readers.formats.json import documents
from app.readers.formats.json import lines as scan
from tests.readers.support import CENTS, TEXT, outcome, updates

VALUES = [
    *('"a"', '""', '"é"', r'"\u00e9\/\n"', r'"\ud83d\ude00"', r'"\ud83d"', r'"\\"', r'"\""'),
    *(f'"{"long " * 9}"', '"7"', "7", "-0", "-12", "1.50", "2E+3", "1e-2", "9" * 18, "9" * 20),
    *("true", "false", "null", "NaN", "07", "1.", "-", "1e", "nul", r'"\x"', r'"\u12g4"', "[1]"),
    *("[]", "{}", '["x", 2, null]', '{"k": "in"}', '[{"k": 1}, [[]]]', "[1,]", '{"k"}', "[1}", ""),
]
SHAPES = [
    '{"k":%s,"n":%s,"other":%s}\n',
    '{"other": [%s, {}], "k": %s, "n": %s} \r\n',
    '{"a":{"k":%s,"k":%s},"n":%s}\n',
    '{"a": {"k": %s}, "a.k": %s, "n": %s}\n',
    '{"a":%s,"a":{"k":%s},"key":%s}\n',
    ' {"n"\t: %s , "\\u006b": %s, "delta": %s}\n',
    '{"a":{"b.k":%s,"b":{"k":%s}},"k,n":%s,"dleta":1}\n',
    '{"index":%s,"b":{"k":%s},"a":[{"k":%s}]}\n',
]
TEXT_ = r'(?:[^"\\]|\\.)'
REQUEST = re.compile(
    rf"(?P<client>[^ ]+) [^ .:]+ (?P<user>.*) \[\d\d/[A-Za-z]{{3}}/\d{{4}}(?::\d\d){{3}} "
    rf'[-+]\d{{4}}\] "{TEXT_}*" (?P<status>\d\d\d|-) (?P<bytes>\d+|-)'
    rf'(?: "(?P<referer>{TEXT_}*)" "(?P<agent>{TEXT_}*)"(?: .*)?|(?P<more> [^"].*| ))?'
)
REQUESTS = [
    r'::1 - a b [02/Jan/2024:03:04:05 +0000] "GET /\" HTTP/1.1" 200 17 "-" "an \\ agent" more',
    'h - "" [02/Jan/2024:03:04:05 -0100] "" - -',
    'h id - [02/Jan/2024:03:04:05 +0000] "GET /" 404 0 "" ""',
]


def changed(line, rng, marks):
    at = rng.randrange(len(line))
    return line[:at] + rng.choice(["", *marks]) + line[at + rng.randrange(2) :]


@pytest.mark.parametrize("seed", range(4))
def test_json_lines_are_scanned_as_the_parser_reads_them(seed, monkeypatch):
    rng, taken = random.Random(seed), []
    monkeypatch.setattr(scan, "FEWEST_LINES", 1)

    def watched(cursor):
        taken.append(records := scan.scanned_records(cursor))
        return records

    def reading(text, reader, options):
        monkeypatch.setattr(documents, "scanned_records", reader)
        found, skipped, error = outcome(text, CENTS, format="ndjson", **options)
        return found, skipped, error and error.describe()

    for _ in range(130):
        shape, usual = rng.choice(SHAPES), [rng.choice(VALUES[:18]), "1", "2"]
        lines = [
            (shape if rng.random() < 0.6 else rng.choice(SHAPES))
            % tuple(rng.choice(VALUES) if rng.random() < 0.15 else one for one in usual)
            for _ in range(6)
        ]
        lines = [
            changed(one, rng, '"\\,:{}[]\n\t0\udcff') if rng.random() < 0.1 else one
            for one in lines
        ]
        text = "".join(lines).encode(errors="surrogateescape")
        options = {
            "key": rng.choice(["k", "k", "a.k", "a.b.k", "other", "k,n", None]),
            "keep_empty": rng.random() < 0.3,
            "delta": rng.choice(["n", None]),
            "skip_bad": rng.random() < 0.6,
        }
        assert reading(text, watched, options) == reading(text, lambda _: None, options), text
    assert sum(records.count for records in taken if records) > 200


def test_a_fault_after_many_scanned_lines_has_its_line():
    lines = [json.dumps({"key": f"k{n}", "delta": n}) for n in range(3000)]
    lines[1000:1000] = ["", '{"delta": 1, "key": "swapped"}']
    lines[2500] = '{"key": "k", "delta": 01}'
    found, _, error = outcome("\n".join(lines))
    assert found == [
        (one["key"], one["delta"]) for one in map(json.loads, filter(None, lines[:2500]))
    ]
    assert error.line == 2501


def test_lines_of_many_shapes_are_all_scanned(monkeypatch):
    monkeypatch.setattr(documents, "object_records", None)
    rng, events = random.Random(0), []
    for n in range(1000):
        fields = [("ip", f"k{n % 9}"), (f"f{n}", [{"x": None}] * (n % 3)), ("n", {"v": n})]
        events.append(dict(rng.sample(fields, rng.choice([2, 3]))))
    text = "".join(json.dumps(event) + "\n" for event in events)

    found = updates(text, key="ip", delta="n.v", where="n.v!=", keep_empty=True)

    assert found == [(event.get("ip", ""), event["n"]["v"]) for event in events if "n" in event]


@pytest.mark.parametrize(
    ("limits", "cause"), [({"line_bytes": 50}, "long"), ({"nesting": 1}, "deep")]
)
def test_scanned_lines_are_held_to_the_limits(limits, cause):
    lines = '{"key": "a", "b": [1]}\n' * 999 + f'{{"key": "{"a" * 50}", "b": [1]}}\n'
    assert cause in outcome(lines, limits=ReadLimits(**limits))[2].describe()


@pytest.mark.parametrize("part", [name for name in REQUEST.groupindex if name != "more"])
def test_an_access_log_is_read_as_its_grammar_says(part):
    rng, marks = random.Random(part), ' "\\-.:[]0a'
    # What may stand before the time depends on the column that is read, and has its own tests.
    halves = [re.split(r"(?<= \[)", rng.choice(REQUESTS)) for _ in range(6000)]
    lines = [head + changed(changed(tail, rng, marks), rng, "") for head, tail in halves[:2000]]
    lines += [head + changed(tail, rng, marks) for head, tail in halves[2000:]]
    fitting = filter(None, map(REQUEST.fullmatch, lines))
    sure = (
        one for one in fitting if not ('"' in (one["more"] or "") and part in ("referer", "agent"))
    )
    parts = [found[part] or "-" for found in sure]
    expected = [(one.replace("-", "0") if part == "bytes" else one, 1) for one in parts]
    found = outcome("\n".join(lines), format="access", key=part, skip_bad=True)
    assert found == (expected, len(lines) - len(expected), None)


@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
def test_cells_of_any_length_come_back_as_they_were_written(quoting):
    rng, file = random.Random(0), io.StringIO()
    cells = ["a" + "".join(rng.choices('bbb",\n', k=rng.randrange(70))) for _ in range(900)]
    rows = list(zip(cells[::3], cells[1::3], cells[2::3], strict=True))
    csv.writer(file, quoting=quoting).writerows([("x", "y", "z"), *rows])
    for index, name in enumerate("xyz"):
        assert updates(file.getvalue(), key=name) == [(row[index], 1) for row in rows]


@pytest.mark.parametrize("opening", ["a", None])
def test_parquet_is_read_in_short_batches_only_where_its_dictionary_has_a_long_text(opening):
    def largest(keys):
        pq.write_table(pa.table({"key": [opening, *keys]}), file := io.BytesIO())
        file.seek(0)
        chunks = read(file, TEXT, ReadOptions(skip_bad=True), ReadLimits(key_bytes=2**20))
        return max(len(chunk.batch) + chunk.skipped for chunk in chunks)

    assert largest(map(str, range(20_000))) == 20_001
    assert largest(["b"] * 999 + ["c" * 2**19]) <= 64


@pytest.mark.parametrize(
    ("name", "kind"), [("a.key", pa.string()), ("key", pa.binary(2**16))], ids=["nested", "fixed"]
)
def test_no_kind_of_text_in_parquet_is_spelt_out_all_at_once(name, kind):
    chunks = pa.chunked_array([pa.array(["c" * 2**16], kind)] * 1200)
    table = pa.table({"key": chunks, "a": pa.table({"key": chunks}).to_struct_array()})
    pq.write_table(table, file := io.BytesIO())
    file.seek(0)
    records = Reading(TEXT, ReadOptions(key=name), ReadLimits()).records(file, None)
    assert next(records).count <= 2**9


@pytest.mark.parametrize("shape", ['{"key":"a","delta":%d}\n', "a,%d\n"])
def test_numbers_of_every_length_are_read_exactly(shape):
    rng = random.Random(0)
    numbers = [rng.randrange(-(10**length), 10**length) for length in list(range(1, 19)) * 20]
    text = "key,delta\n" * shape.startswith("a") + "".join(shape % one for one in numbers)
    assert updates(text) == [("a", one) for one in numbers]
