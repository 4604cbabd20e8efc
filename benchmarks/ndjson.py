"""NDJSON whose lines differ in their fields, as those of real logs do, against even lines."""

import shlex
import tempfile
from functools import partial
from pathlib import Path

import msgspec
import numpy as np
import pyarrow as pa

from app.readers import Reading, ReadLimits, ReadOptions
from benchmarks.command import TOP, requests, run, write_lines
from benchmarks.report import argument_parser, publish, race, table
from sketch.settings import Settings

SHARES = 0, 0.01, 0.5
_BLOCK_BYTES = 2**22


class Request(msgspec.Struct, gc=False):
    url: str
    bytes: int


def write_log(path: Path, rows: pa.Table, share: float) -> None:
    """This share of the lines has one more field, in the middle."""
    time, url, status, size = (column.combine_chunks() for column in rows.columns)
    has_more = np.random.default_rng(2).random(len(rows)) < share
    more = pa.array(["", ',"error":"timeout"']).take(has_more.astype(np.int8))
    start = '{"time":', time, ',"url":"', url, '","status":', status
    write_lines(path, *start, more, ',"bytes":', size, "}")


def parse(path: Path) -> int:
    reading = Reading(Settings(key_type="text"), ReadOptions("url", "bytes"), ReadLimits())
    with path.open("rb") as file:
        return sum(records.count for records in reading.records(file, path.name))


def parse_structs(path: Path) -> int:
    decoder, count = msgspec.json.Decoder(Request), 0
    with path.open("rb") as file:
        while block := file.read(_BLOCK_BYTES) + file.readline():
            count += len(decoder.decode_lines(block))
    return count


def main() -> None:
    quick = argument_parser(__doc__).parse_args().quick
    count = 200_000 if quick else 3_000_000
    rows, report = requests(count, count * 3 // 10), []
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{share}.ndjson") for share in SHARES]
        for path, share in zip(paths, SHARES, strict=True):
            write_log(path, rows, share)
        results = run(*(f"{TOP} --key url --delta bytes {shlex.quote(str(one))}" for one in paths))
        even = results[0]
        for path, share, result in zip(paths, SHARES, results, strict=True):
            assert result.printed == even.printed and parse(path) == parse_structs(path) == count
            parsers = {"ours": partial(parse, path), "peer": partial(parse_structs, path)}
            ours, peer = (one.median / count * 1e9 for one in race(parsers, 3).values())
            speed = f"{even.timing.median / result.timing.median:.2f}×"
            parsing = f"{ours:.0f} ns", f"{peer:.0f} ns", f"{peer / ours:.1f}×"
            report.append((f"{share:.0%}", result, speed, *parsing))
    header = ["Lines with one more field", "`topsketch top`", "Against even lines"]
    header += ["Parsing a line", "msgspec `Struct`", "Speed"]
    text = f"{table(header, report)}\n\n{count:,} lines, reading two fields."
    publish("ndjson", text, quick)


if __name__ == "__main__":
    main()
