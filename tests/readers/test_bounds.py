"""What one input can cost: columns, pages, memory, and the time until it can be stopped."""

import gc
import io
import json
import subprocess
import sys

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from app.readers import ReadError, ReadLimits, ReadOptions, TooLargeError, read, read_whole
from tests.readers.support import TEXT, body, body_error, ipc, outcome, updates


@pytest.mark.parametrize(
    "data",
    [
        b"key,a,b,c\nx,,,\n",
        b"#Fields: key a b c\nx - - -\n",
        ipc(pa.table({"key": ["x"], "a": [{"b": "", "c": ""}]})),
    ],
)
def test_columns_are_limited(data):
    assert updates(data, key="key", limits=ReadLimits(columns=4)) == [("x", 1)]
    assert isinstance(outcome(data, key="key", limits=ReadLimits(columns=3))[2], TooLargeError)


def test_short_rows_come_a_bounded_number_at_a_time():
    table = io.BytesIO(b"key,delta\n" + b"a,1\n" * 600_000)
    counts = [len(chunk.batch) for chunk in read(table, TEXT)]
    assert sum(counts) == 600_000 and max(counts) <= 2**18


def test_header_of_empty_columns_is_refused_or_read_at_once():
    text = "key" + "," * 200_000 + "\nx" + "," * 200_000 + "\n"
    assert "limit of 16384" in str(body_error(text, TEXT, "text/csv"))
    assert body(text, TEXT, "text/csv", ReadLimits(columns=10**6)) == [("x", 1)]


@pytest.mark.parametrize("dictionary", [False, True])
@pytest.mark.parametrize("version", ["1.0", "2.0"])
def test_parquet_page_is_refused_before_it_is_inflated(dictionary, version):
    table = pa.table({"small": ["a"], "large": ["a" * 2**21]})
    layout = {"use_dictionary": dictionary, "data_page_version": version, "compression": "zstd"}
    pq.write_table(table, sink := io.BytesIO(), **layout)
    data, limits = sink.getvalue(), ReadLimits(block_bytes=2**20)
    assert updates(data, key="small", limits=limits) == [("a", 1)]
    # With its compressed bytes spoilt, inflating the page would give another error.
    spoilt = data.replace(b"\x28\xb5\x2f\xfd", bytes(4))
    assert "page is larger than the limit" in str(outcome(spoilt, key="large", limits=limits)[2])


LONG = "a" * 2**14
PREFIXED = {"use_dictionary": False, "column_encoding": "DELTA_BYTE_ARRAY"}
SWELLING = {
    "list": (lambda: pa.array([[LONG] * 2**11]), {}),
    "prefixes": (lambda: pa.repeat(LONG, 2**11), PREFIXED),
    "prefixes in 2.0": (lambda: pa.repeat(LONG, 2**11), PREFIXED | {"data_page_version": "2.0"}),
    "wide nulls": (lambda: pa.nulls(2**13, pa.binary(2**14)), {"use_dictionary": False}),
}


@pytest.mark.parametrize("name", SWELLING)
def test_small_parquet_pages_are_refused_before_they_swell(name):
    column, layout = SWELLING[name]
    pq.write_table(pa.table({"key": column()}), sink := io.BytesIO(), **layout)
    limits = ReadLimits(decompressed_bytes=2**20, block_bytes=2**20)
    gc.collect()
    before = pa.total_allocated_bytes()
    with pytest.raises(ReadError, match="nested" if name == "list" else "limit") as refusal:
        read_whole(sink.getvalue(), TEXT, limits=limits)
    # The traceback keeps alive all that was decoded.
    decoded = pa.total_allocated_bytes() - before
    assert refusal.tb and decoded < 2**24


def test_parquet_with_shared_prefixes_is_read_whole_in_small_steps():
    keys = [f"/page/{n}" for n in range(3000)]
    pq.write_table(pa.table({"key": keys}), sink := io.BytesIO(), **PREFIXED)
    assert updates(sink.getvalue(), limits=ReadLimits(block_bytes=2**16)) == [(k, 1) for k in keys]


def test_parquet_list_that_is_not_read_does_no_harm():
    pq.write_table(pa.table({"a": ["x"], "a.b": [[1]]}), sink := io.BytesIO())
    assert updates(sink.getvalue(), key="a") == [("x", 1)]


class StoppedError(Exception):
    pass


@pytest.mark.parametrize(
    ("opening", "filler", "options"),
    [
        (b"a\n", b" " * 63 + b"\n", {}),
        (b"key,delta\n", b"\n", {}),
        (b"#Fields: a\n", b"# a comment\n", {"key": "a"}),
        (b"", b"no match here\n", {"pattern": "(?P<key>x)"}),
        (b'{"key": "a"}\n', b"\n", {}),
        (b"[", b" ", {"format": "json"}),
        (b'{"keys": [', b"1,", {}),
        (b'{"other": [', b"1,", {"records": "rows"}),
    ],
)
def test_reading_can_be_stopped_though_nothing_comes_of_it(opening, filler, options):
    steps = iter(range(4))

    def check():
        if next(steps, None) is None:
            raise StoppedError

    data = opening + filler * (2**24 // len(filler))
    with pytest.raises(StoppedError):
        read_whole(data, TEXT, ReadOptions(skip_bad=True, **options), check=check)


PEAKS = """
import itertools, json, resource, sys
from app.readers import ReadOptions, read
from tests.readers.support import TEXT, Pipe

opening, row, closing, options = json.loads(sys.argv[1])
block = "".join(row.replace("@", str(n)) for n in range(2**21 // len(row))).encode()
for blocks in 3, 30:
    source = Pipe([opening.encode(), *itertools.repeat(block, blocks), closing.encode()])
    count = sum(len(chunk.batch) for chunk in read(source, TEXT, ReadOptions(**options)))
    assert count >= blocks * (2**21 // len(row))
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""
LONG_INPUTS = {
    "access": ("", 'h@ - - [02/Jan/2024:03:04:05 +0000] "GET /@ HTTP/1.1" 200 7\n', "", {}),
    "fields": ("#Fields: client note\n", "h@ something-or-other\n", "", {}),
    "pattern": ("", "a request from h@\n", "", {"pattern": r"from (?P<client>\w+)"}),
    "records": ('{"all": [', '{"client": "h@", "n": 1},', '{"client": 1}]}', {"records": "all"}),
    "debezium": (
        "",
        '{"op": "c", "before": null, "after": {"client": "h@"}, "source": "%s"}\n' % ("x" * 200),
        "",
        {"format": "debezium"},
    ),
}


@pytest.mark.long
@pytest.mark.parametrize("name", LONG_INPUTS)
def test_memory_is_flat_at_ten_times_the_input(name):
    *text, options = LONG_INPUTS[name]
    task = json.dumps([*text, options | {"key": "client"}])
    run = subprocess.run([sys.executable, "-c", PEAKS, task], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    once, tenfold = map(int, run.stdout.split())
    assert tenfold < 1.15 * once
