"""Damaged input is refused cleanly, and no result depends on how the bytes arrive."""

import gzip
import io
import random
from contextlib import suppress

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from app.readers import ReadError, ReadLimits, ReadOptions, preview, read_whole
from tests.readers.support import CENTS, INTEGER, Pipe, ipc, outcome

TABLE = pa.table({"key": pa.array(["1", "22", "1"]).dictionary_encode(), "delta": [1.0, -2.0, 3.0]})
PARQUET = io.BytesIO()
pq.write_table(TABLE, PARQUET)

TEXTS = {
    "lines": b"1\n22\r\n\n333\n",
    "csv": b'Title\nkey,note,delta,time\n1,"a\n""b",2,5\n\n22,,"1,000",6\r\n'
    b"key,note,delta,time\n3,x,1,7",
    "semicolons": b"key;delta;time\n1;1.000;01/02/2024\n2;3;1/1/2024 1:00\n3;2,0;13/02/2024\n",
    "headerless": b"1\t2\n3\t4\n5\t6\n",
    "utf-16": "key,delta\r\n1,2\r\n3,4\r\n".encode("utf-16"),
    "ndjson": b'{"key": 1, "time": 5, "x": [{}]}\n{"key": "2", "delta": -1.0, "time": 6}\n',
    "list": b'{"updates": [{"key": 1, "time": 5},\n {"index": "2", "delta": 3, "time": 6}]}',
    "columns": b'{"keys": [1, "2"], "deltas": [3, -4], "times": [5, 6.5]}',
}
BINARIES = {
    "gzip": gzip.compress(TEXTS["csv"], mtime=0),
    "zstd": pa.compress(TEXTS["ndjson"], "zstd", asbytes=True),
    "arrow": ipc(TABLE),
    "arrow file": ipc(TABLE, file=True, compression="lz4"),
    "parquet": PARQUET.getvalue(),
}
INSERTS = [bytes([byte]) for byte in b'"\n\r,;\t{}[]:\\ 0-.e\0\xff\xc3'] + [
    b"\xef\xbb\xbf",
    b"null",
]
LIMITS = ReadLimits(decompressed_bytes=2**20)


def damaged(data: bytes, rng: random.Random) -> bytes:
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(data) + 1)
        new = rng.choice([rng.choice(INSERTS), rng.randbytes(1), b"", data[at // 2 : at]])
        data = data[:at] + new + data[at + rng.choice([0, 1, len(new), len(new), 9]) :]
    return data


def choices(rng: random.Random) -> dict:
    return {"skip_bad": rng.random() < 0.5, "needs_time": rng.random() < 0.2}


@pytest.mark.parametrize("name", [*TEXTS, *BINARIES])
def test_a_damaged_body_is_read_or_refused_cleanly(name):
    rng, refused = random.Random(name), 0
    for _ in range(150):
        data = damaged((TEXTS | BINARIES)[name], rng)
        try:
            read_whole(data, rng.choice([INTEGER, CENTS]), ReadOptions(**choices(rng)), LIMITS)
        except ReadError as error:
            assert str(error).isprintable(), data
            refused += 1
        with suppress(ReadError):
            preview(data)
    assert refused


@pytest.mark.parametrize("name", TEXTS)
def test_any_chunking_gives_the_same_result(name):
    rng = random.Random(name)
    for _ in range(80):
        data = damaged(TEXTS[name], rng)
        cuts = sorted(rng.choices(range(len(data) + 1), k=rng.choice([1, 4, 200])))
        parts = [data[start:end] for start, end in zip([0, *cuts], [*cuts, None], strict=True)]
        asked = (rng.choice([INTEGER, CENTS]), rng.choice([None, None, "a.csv"])), choices(rng)
        whole, cut = (outcome(Pipe(one), *asked[0], **asked[1]) for one in ([data], parts))
        assert (*whole[:2], str(whole[2])) == (*cut[:2], str(cut[2])), (data, parts, asked)
