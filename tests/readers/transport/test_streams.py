"""Plain lines, detection, compression, and input that trickles."""

import bz2
import gzip
import io
import lzma
import os
import subprocess
import sys
import tracemalloc
import zipfile
import zlib

import pyarrow as pa
import pytest

from app.readers import ReadError, ReadLimits, ReadOptions, TooLargeError, read, read_whole
from app.readers.transport.stream import MAGIC
from sketch import Sketch
from sketch.settings import Settings
from sketch.updates.batch import Batch
from tests.readers.support import (
    CENTS,
    INTEGER,
    TEXT,
    Pipe,
    body,
    body_error,
    listed,
    outcome,
    pieces,
    refusal,
    updates,
)

COMPRESSORS = {
    "gzip": gzip.compress,
    "zstd": lambda data: pa.compress(data, "zstd", asbytes=True),
    "xz": lambda data: lzma.compress(data, preset=0),
    "bzip2": lambda data: bz2.compress(data, 1),
}


@pytest.mark.parametrize(
    "first",
    [
        "name,count",
        "key",
        "a,5",
        '"a',
        "[2024-01-02] up",
        "{worker} idle",
        '["GET /"] 200',
        "{} not found",
        "PAR1",
        "BZh9",
        " a ",
        "a\0b",
        "a\rb",
    ],
)
def test_plain_lines_are_whole_keys(first):
    data = f"{first}\r\n\nb,2\n \t\n007".encode()
    for source in data, pieces(data, 1):
        assert updates(source) == [(first, 1), ("b,2", 1), ("007", 1)]


def test_plain_lines_of_other_keys_are_trimmed_and_numbered():
    assert updates(" 7\t\n  \n8.0\n", INTEGER) == [(7, 1), (8, 1)]
    assert updates("10.0.0.1 \n", Settings(key_type="ipv4")) == [("10.0.0.1", 1)]
    assert refusal(pieces(b"1\n\n2\n\n\nx\n", 4), INTEGER).startswith("line 6: ")
    assert refusal(b"a\n\n\xff\n").startswith("line 3: ")


def test_a_header_that_names_the_key_makes_a_table():
    assert updates(pieces(b"key,delta\na,5\n", 1)) == [("a", 5)]
    assert updates("Sales\nkey,delta\na,5\n") == [("a", 5)]
    assert updates("key,delta\n", format="lines") == [("key,delta", 1)]
    assert "--format" in refusal(pieces(b"Sales\nkey,delta\na,5\n", 1))


@pytest.mark.parametrize("text", ["Item,Qty\na,5\n", "a,5\n", "key=7&delta=1", "{key: 7}", "[1,2]"])
def test_a_service_does_not_count_lookalikes_as_lines_unless_told(text):
    for hint in None, "application/x-www-form-urlencoded":
        body_error(text, TEXT, hint)
    assert body(text, TEXT, format="lines")[0] == (text.split("\n")[0], 1)


@pytest.mark.parametrize(
    "text", ['// note\n{"key": 7}', "```\n{\n", "'{key: 7}'", '#\n[{"key": 7}]']
)
def test_wrapped_json_is_not_counted_as_lines_by_a_service(text):
    assert "looks like JSON" in str(body_error(text, TEXT))


@pytest.mark.parametrize(
    "text",
    [
        '// exported today\n{"key": "a", "delta": 5}\n',
        '```json\n[\n  {\n    "key": "a"\n  }\n]\n```\n',
        "{'key': 'a', 'delta': 5}\n",
        "```tsv\nkey\tdelta\na\t5\n```\n",
        "2024\nkey;delta\na;5\n",
    ],
)
def test_updates_below_a_preamble_are_never_counted_as_lines(text):
    body_error(text, TEXT)
    for source in text, Pipe([text.encode()]):
        found, _, error = outcome(source, skip_bad=True)
        assert (found, "--format" in error.describe("--{}".format)) == ([], True)


@pytest.mark.parametrize("first", ["[INFO] up", "[12:00][db]: up", "index"])
def test_a_service_counts_the_first_line_of_a_log(first):
    assert body(f"{first}\nb\n", TEXT) == [(first, 1), ("b", 1)]


def test_a_lone_header_is_one_wherever_it_could_not_be_meant_as_a_key():
    assert updates("key\n1\n", INTEGER) == body("key\n1\n") == [(1, 1)]
    assert body("key\na\n", TEXT) == [("a", 1)]


def test_a_body_holds_a_bounded_number_of_updates():
    for text in "1\n2\n3\n", '[{"key": 1}, {"key": 2}, {"key": 3}]':
        assert len(body(text, limits=ReadLimits(updates=3))) == 3
        assert isinstance(body_error(text, limits=ReadLimits(updates=2)), TooLargeError)


def test_foreign_files_are_named():
    workbook = io.BytesIO()
    with zipfile.ZipFile(workbook, "w") as archive:
        archive.writestr("xl/workbook.xml", "")
    assert "Excel" in refusal(workbook.getvalue(), hint="a.csv")
    assert "snapshot" in refusal(gzip.compress(Sketch(k=1).to_bytes()))
    assert "multipart" in refusal("--x\n", hint="multipart/form-data; boundary=x")


@pytest.mark.parametrize(
    "option",
    [
        {"format": "xml"},
        {"encoding": "zlib"},
        {"encoding": "\0"},
        {"delimiter": ",,"},
        {"decimal": ";"},
    ],
)
def test_a_bad_option_is_refused(option):
    with pytest.raises(ReadError, match=next(iter(option))):
        ReadOptions(**option)


@pytest.mark.parametrize("kind", COMPRESSORS)
def test_compressed_members_are_all_read(kind):
    compress = COMPRESSORS[kind]
    data = (
        compress(b"key,delta\na,1\nb") + compress(b"") + compress(b"c,2\nkey,delta\nd,3") + bytes(9)
    )
    expected = [("a", 1), ("bc", 2), ("d", 3)]
    assert body(data, TEXT) == updates(pieces(data, 1)) == expected


@pytest.mark.parametrize("kind", COMPRESSORS)
def test_output_larger_than_a_block_is_whole(kind):
    data = COMPRESSORS[kind]((b"k" * 1023 + b"\n") * 4096)
    assert sum(len(chunk.batch) for chunk in read(io.BytesIO(data * 2), TEXT)) == 8192


@pytest.mark.parametrize("kind", COMPRESSORS)
def test_a_cut_or_trailing_garbage_is_an_error_and_never_a_short_count(kind):
    data = COMPRESSORS[kind](b"alpha\nbeta\ngamma\n")
    start = len(MAGIC[kind][0])
    for damaged in [data[:end] for end in range(start, len(data))] + [data + b"more\n"]:
        found, _, error = outcome(damaged, skip_bad=True)
        assert kind in str(error)
        assert {key for key, _ in found} <= {"alpha", "beta", "gamma"}


@pytest.mark.parametrize("kind", COMPRESSORS)
def test_an_empty_compressed_file_has_no_updates(kind):
    assert updates(COMPRESSORS[kind](b"")) == []


def xz_with_dictionary(data, bits):
    """Only the block's header is changed, since compressing with such a dictionary is slow."""
    packed = bytearray(lzma.compress(data, preset=0))
    packed[16] = 2 * (bits - 12)
    packed[20:24] = zlib.crc32(packed[12:20]).to_bytes(4, "little")
    return bytes(packed)


def test_a_dictionary_is_held_to_a_limit():
    assert updates(xz_with_dictionary(b"a\n", 27)) == [("a", 1)]
    zstd_with_window_of_1_gib = MAGIC["zstd"][0] + b"\x00\xa0\x11\x00\x00a\n"
    for data in xz_with_dictionary(b"a\n", 30), zstd_with_window_of_1_gib:
        error = body_error(data, TEXT)
        assert isinstance(error, TooLargeError)
        assert "dictionary" in str(error)


@pytest.mark.parametrize("kind", COMPRESSORS)
@pytest.mark.parametrize("filler", [b"a", b"\n", b" ", b'[{"key":"', b'key,n\n"\n'])
def test_a_bomb_is_refused_in_bounded_memory(kind, filler):
    opening, rest = COMPRESSORS[kind](filler), COMPRESSORS[kind](filler[-1:] * 2**22)
    tracemalloc.start()
    try:
        error = body_error(opening + rest * 500, TEXT, limits=ReadLimits(decompressed_bytes=2**22))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert isinstance(error, TooLargeError)
    assert peak < 2**27


@pytest.mark.parametrize(
    ("header", "line", "options"),
    [
        (b"", b"a\n", {}),
        (b"", b'{"key": "a"}\n', {}),
        (b"", b'{"u": "a"}\n', {"key": "u"}),
        (b"", b"a,1\n", {"format": "csv"}),
        (b"", b"x a 1\n", {"key": 2, "delimiter": " "}),
        (b"key\n", b"a\n", {"format": "csv"}),
        (b"url\n", b"a\n", {"header": True}),
        (b"url,who\n", b"a,b\n", {"header": True, "key": 1}),
        (b"key,delta\n", b"a,1\n", {}),
        (b"Title\nurl;n\n", b"a;1\n", {"key": "url"}),
        (b"[", b'{"key": "a"},\n', {}),
    ],
)
@pytest.mark.parametrize("compressed", [False, True])
def test_each_line_is_given_before_the_next_is_asked_for(header, line, options, compressed):
    packer = zlib.compressobj(wbits=31)
    waiting = []

    def send(data):
        waiting.append(
            packer.compress(data) + packer.flush(zlib.Z_SYNC_FLUSH) if compressed else data
        )

    chunks = read(Pipe(iter(waiting.pop, None)), TEXT, ReadOptions(**options))
    for data in header + line, line, line:
        send(data)
        assert listed(next(chunks).batch, TEXT) == [("a", 1)]


def test_a_real_pipe_trickles():
    out, into = os.pipe()
    with os.fdopen(out, "rb") as source, os.fdopen(into, "wb", buffering=0) as sink:
        chunks = read(source, TEXT)
        sink.write(b"a\nb")
        assert listed(next(chunks).batch, TEXT) == [("a", 1)]
        sink.write(b"c\n")
        assert listed(next(chunks).batch, TEXT) == [("bc", 1)]


def test_a_source_that_fails_does_not_give_its_cut_line():
    def dropped():
        yield b"key,delta\na,1\nb,12"
        raise ConnectionError

    chunks = read(Pipe(dropped()), TEXT)
    assert listed(next(chunks).batch, TEXT) == [("a", 1)]
    with pytest.raises(ConnectionError):
        next(chunks)


@pytest.mark.parametrize(
    ("settings", "key"),
    [
        (CENTS, "a"),
        (INTEGER, 2**64 - 1),
        (Settings(key_type="ipv4"), "192.0.2.255"),
        (Settings(key_type="ipv6", decimals=18), "::1"),
    ],
)
def test_a_chunks_table_encodes_to_the_same_batch(settings, key):
    data = f"key,delta,time\n{key},-2,1971-01-01T00:00:00.001\n".encode()
    chunk = read_whole(data, settings, ReadOptions(needs_time=True))
    again = Batch.encode(settings, *chunk.table.columns)
    assert listed(again, settings) == [(key, -2, 31_536_000_001)]


def test_options_load_without_the_heavy_libraries():
    code = "import sys, app.readers; print({'numba', 'pyarrow'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code]).strip() == b"set()"
