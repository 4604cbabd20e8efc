import gzip
import io
from decimal import Decimal
from uuid import UUID

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from app.readers import ReadError, ReadLimits, TooLargeError
from sketch.settings import Settings
from tests.readers.support import (
    CENTS,
    INTEGER,
    TEXT,
    body,
    body_error,
    ipc,
    outcome,
    pieces,
    refusal,
    updates,
)

TABLE = pa.table({"other": [[1], [], None], "Key": ["a", "", "a"], "delta": [5, -2, 1]})
UPDATES = [("a", 5), ("", -2), ("a", 1)]


def parquet(table, **options):
    sink = io.BytesIO()
    pq.write_table(table, sink, **options)
    return sink.getvalue()


def keyed(kind):
    return TABLE.set_column(1, "key", TABLE["Key"].cast(kind))


WRITERS = {
    "stream": lambda: ipc(TABLE, rows=2),
    "stream without its end mark": lambda: ipc(TABLE)[:-8],
    "joined streams": lambda: ipc(TABLE[:1]) + ipc(TABLE[1:]),
    "file": lambda: ipc(TABLE, file=True, rows=1),
    "lz4 file": lambda: ipc(TABLE, file=True, compression="lz4"),
    "zstd stream": lambda: ipc(TABLE, compression="zstd"),
    "gzipped": lambda: gzip.compress(ipc(TABLE)),
    "dictionary": lambda: ipc(keyed(pa.dictionary(pa.int32(), pa.string())), compression="zstd"),
    "views": lambda: ipc(keyed(pa.string_view())),
    "bytes": lambda: ipc(keyed(pa.binary())),
    "polars file": lambda: pl.from_arrow(TABLE).write_ipc(None).getvalue(),
    "polars categories": lambda: (
        pl.from_arrow(TABLE).cast({"Key": pl.Categorical}).write_ipc_stream(None).getvalue()
    ),
    "parquet": lambda: parquet(TABLE, row_group_size=2),
    "delta-encoded parquet": lambda: parquet(
        TABLE, use_dictionary=False, column_encoding={"Key": "DELTA_BYTE_ARRAY"}
    ),
    "gzipped parquet": lambda: gzip.compress(parquet(TABLE, use_dictionary=False)),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_container_reads_from_a_body_a_file_and_a_pipe(name):
    data = WRITERS[name]()
    assert body(data, TEXT) == updates(data) == updates(pieces(data, 11)) == UPDATES


@pytest.mark.parametrize("write", [ipc, parquet])
def test_typed_columns_stay_exact(write):
    wide = pa.table({"key": pa.array([2**64 - 1], pa.uint64())})
    assert body(write(wide)) == [(2**64 - 1, 1)]
    price = Decimal("1234567890123456.78")
    table = pa.table({"id": [7], "price": [price], "at": pa.array([5], pa.timestamp("s"))})
    assert body(write(table), CENTS, key="id", delta=2, time="at") == [("7", price, 5000)]
    uuids = pa.table({"key": pa.array([UUID(int=9).bytes], pa.uuid())})
    assert body(write(uuids), Settings(key_type="uuid")) == [(str(UUID(int=9)), 1)]


@pytest.mark.parametrize("write", [lambda table: ipc(table, rows=2), parquet])
@pytest.mark.parametrize(
    "columns",
    [
        {"key": [1, 2, None, 4]},
        {"key": [1, 2, -3, 4]},
        {"key": [1, 2, 3, 4], "delta": [1, 1, None, 1]},
        {"key": [1, 2, 3, 4], "delta": [1.0, 1.0, float("nan"), 1.0]},
    ],
)
def test_a_bad_value_gives_its_position_or_is_skipped(write, columns):
    data = write(pa.table(columns))
    assert body_error(data).position == 2
    assert outcome(data, INTEGER, skip_bad=True) == ([(1, 1), (2, 1), (4, 1)], 1, None)


@pytest.mark.parametrize("write", [ipc, parquet])
def test_unusable_columns_are_refused(write):
    assert '"other", "Key", "delta"' in refusal(write(TABLE), key="sku")
    assert "nested" in refusal(write(TABLE), delta="other")
    assert '"detla"' in refusal(write(pa.table({"key": ["a"], "detla": [2]})))
    body_error(write(pa.table({"key": [True]})))


def test_buffers_are_validated_in_full():
    data = ipc(pa.table({"key": ["aaaa", "bbbb", "cccc"]}))
    offsets = b"\x04\0\0\0\x08\0\0\0\x0c\0\0\0"
    assert data.count(offsets) == 1
    assert "not valid Arrow" in refusal(data.replace(offsets, b"\xff\xff\xff\x7f" + offsets[4:]))
    assert "not valid Arrow" in refusal(data.replace(b"bbbb", b"b\xffbb"))


@pytest.mark.parametrize("name", ["file", "parquet"])
def test_a_file_cut_anywhere_is_refused(name):
    data = WRITERS[name]()
    for end in range(8, len(data), 8):
        refusal(data[:end])


@pytest.mark.parametrize("sizes", [[0], [0, 3], [3, 0, 3]])
def test_parquet_row_groups_may_be_empty(sizes):
    sink = io.BytesIO()
    with pq.ParquetWriter(sink, TABLE.schema) as writer:
        for size in sizes:
            writer.write_table(TABLE[:size])
    assert updates(sink.getvalue()) == UPDATES * (sum(sizes) // 3)


def test_joined_files_are_refused_rather_than_half_read():
    assert "joined" in refusal(ipc(TABLE, file=True) * 2)
    assert "joined" in refusal(parquet(TABLE) * 2)
    assert "joined" in refusal(parquet(TABLE[:1]) + parquet(TABLE, write_page_index=True))
    assert "joined" in refusal(parquet(TABLE) + parquet(pa.table({"other": [1]})))


@pytest.mark.parametrize("indexed", [False, True])
def test_a_parquet_file_is_not_searched_for_another_if_its_footer_covers_it(indexed):
    seam = "\0PAR1PAR1\x15"
    data = parquet(pa.table({"key": [seam]}), compression="none", write_page_index=indexed)
    assert updates(data) == [(seam, 1)]


def test_damage_anywhere_in_a_parquet_index_leaves_the_process_alive():
    data = parquet(pa.table({"key": ["a"]}), store_schema=False)
    for at in range(len(data)):
        for byte in 0x16, 0x00:
            found, _, error = outcome(data[:at] + bytes([byte]) + data[at + 1 :], format="parquet")
            assert error is not None or len(found) <= 1


def test_the_copy_of_a_piped_file_is_bounded():
    data, limits = WRITERS["parquet"](), ReadLimits(spool_bytes=100)
    assert isinstance(outcome(pieces(data, 50), limits=limits)[2], TooLargeError)
    assert updates(data, limits=limits) == UPDATES


BOMBS = {
    "zeros": lambda: pa.table({"key": pa.repeat(0, 2**20)}),
    "nulls": lambda: pa.table({"key": pa.nulls(2**22)}),
    "one long word": lambda: pa.table(
        {"key": pa.DictionaryArray.from_arrays(pa.repeat(0, 2**16), ["k" * 2**15])}
    ),
}


@pytest.mark.parametrize("name", BOMBS)
@pytest.mark.parametrize("write", [lambda table: ipc(table, compression="zstd"), parquet])
def test_what_inflates_past_the_limit_is_refused(name, write):
    data = write(BOMBS[name]())
    assert len(data) < 2**20
    error = body_error(data, TEXT, limits=ReadLimits(decompressed_bytes=2**21), skip_bad=True)
    assert isinstance(error, TooLargeError)


def as_body(data, settings, limits):
    try:
        return body(data, settings, limits=limits)
    except ReadError as error:
        return str(error)


@pytest.mark.parametrize("settings", [INTEGER, Settings(universe=8, decimals=2), TEXT])
@pytest.mark.parametrize(
    "limits",
    [ReadLimits(), ReadLimits(updates=2), ReadLimits(columns=1), ReadLimits(block_bytes=8)],
)
@pytest.mark.parametrize(
    "columns",
    [
        {"key": pa.array([1, 2**64 - 1, 1], pa.uint64()), "delta": [5, -2, 0]},
        {"key": pa.array([1, 2, 7], pa.int8())},
        {"key": pa.array([], pa.int64())},
        {"key": [1, None, 3]},
        {"key": [1, -2, 3]},
        {"key": [1, 2, 3], "delta": [1, None, 3]},
        {"key": [1, 2, 3], "delta": [1, -(2**63), 3]},
        {"key": [1, 2, 3], "amount": [1, 2, 3]},
        {"delta": [4, 5, 6], "key": [1, 2, 3]},
        {"key": ["tea", "", " 7", "Total", "茶"], "delta": [1, 2, 3, 4, 5]},
        {"key": pa.array([" 1", "2"], pa.large_string())},
        {"key": ["tea", None]},
        {"key": ["tea", "x" * (2**16 + 1)]},
        {"key": pa.array([b"tea", b"\xff"]).view(pa.string())},
    ],
)
def test_lone_batch_is_read_like_any_other_stream(columns, limits, settings):
    lone = ipc(pa.table(columns))
    assert as_body(lone, settings, limits) == as_body(lone[:-8], settings, limits)
    assert as_body(lone * 2, settings, limits) == as_body(lone + lone[:-8], settings, limits)


@pytest.mark.parametrize(("keys", "settings"), [([1, 2, 3], INTEGER), (["a", "", "tea"], TEXT)])
def test_damaged_lone_batch_is_read_as_from_a_file(keys, settings):
    sound = ipc(pa.table({"key": keys, "delta": [4, 5, 6]}))
    for at in range(4, len(sound)):
        for flip in 0x01, 0x80:
            data = sound[:at] + bytes([sound[at] ^ flip]) + sound[at + 1 :]
            found, _, error = outcome(data, settings)
            assert as_body(data, settings, ReadLimits()) == (str(error) if error else found), at


def test_a_batch_that_its_metadata_calls_compressed_is_not_inflated():
    packed = (2**22).to_bytes(8, "little") + pa.compress(bytes(2**22), "zstd", asbytes=True)
    batch = pa.record_batch({"key": pa.array(list(packed), pa.uint8())})
    options = pa.ipc.IpcWriteOptions(metadata_version=pa.ipc.MetadataVersion.V4)
    with pa.ipc.new_stream(sink := io.BytesIO(), batch.schema, options=options) as writer:
        writer.write_batch(batch, custom_metadata={"ARROW:experimental_compression": "zstd"})
    for data in sink.getvalue(), sink.getvalue()[:-8]:
        assert "compress" in as_body(data, INTEGER, ReadLimits(decompressed_bytes=2**20))


def test_a_lone_batch_is_checked_where_pyarrow_reads_it():
    """Without its mark a message begins four bytes earlier, and so can be read as another."""

    def parts(rows, **options):
        data = ipc(pa.table({"key": pa.repeat(1, rows)}), **options)
        start = 8 + int.from_bytes(data[4:8], "little")
        end = start + 8 + int.from_bytes(data[start + 4 : start + 8], "little")
        return data[:start], data[start + 8 : end], data[end:-8]

    schema, plain, room = parts(2**13)
    _, compressed, packed = parts(2**17, compression="zstd")
    root = 8 + len(plain) + int.from_bytes(compressed[:4], "little")
    both = root.to_bytes(4, "little") + plain + bytes(4) + compressed + bytes(4)
    message = len(both).to_bytes(4, "little") + both + packed
    data = schema + message.ljust(8 + root + len(room), b"\0") + b"\xff" * 4 + bytes(4)
    assert isinstance(
        body_error(data, INTEGER, limits=ReadLimits(decompressed_bytes=2**18)), TooLargeError
    )
