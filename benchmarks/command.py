"""`topsketch top` against what people would run in its place, each as a whole process."""

import os
import shlex
import statistics
import subprocess
import sys
import sysconfig
import tempfile
from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from benchmarks.report import Timing, argument_parser, headline, publish, race, table
from benchmarks.streams import random_keys, zipf_ranks

TOP = f"{shlex.quote(str(Path(sysconfig.get_path('scripts'), 'topsketch')))} top --limit 10"
UNIQ = "sort | uniq -c | sort -rn | head"
LONGER = 10

# A child's peak memory starts from its parent's, so a small process has to stand between.
_MEASURE = """
import resource, subprocess, sys
subprocess.run(sys.argv[1], shell=True, check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""
_DUCKDB = """
import duckdb, sys
duckdb.execute("SET enable_progress_bar = false")
query = f"SELECT sum(bytes) AS total, url FROM '{sys.argv[1]}' GROUP BY url ORDER BY total DESC"
for row in duckdb.execute(f"{query} LIMIT 10").fetchall():
    print(*row)
"""
_AGENT = "Mozilla/5.0 (X11; Linux x86_64; rv:128.0) Gecko/20100101 Firefox/128.0"


class Result(NamedTuple):
    """What a command printed, and the peak MiB of its largest process."""

    timing: Timing
    printed: list[str]
    peak: float

    def __str__(self) -> str:
        spread = f" {self.timing.spread}" if len(self.timing.seconds) > 1 else ""
        return f"{self.timing.median:.1f} s{spread}, {self.peak:,.0f} MiB"

    @property
    def brief(self) -> str:
        return f"{self.timing.median:.1f} s, {self.peak:,.0f} MiB"


def ranks(rows: int, distinct: int) -> NDArray[np.int64]:
    """Every key once, and the other rows drawn from them by Zipf 1.1."""
    drawn = np.concatenate([np.arange(distinct), zipf_ranks(1.1, rows - distinct, distinct)])
    return np.random.default_rng(0).permutation(drawn)


def joined(*parts: object) -> pa.Array:
    texts = (one if isinstance(one, str) else pc.cast(one, pa.string()) for one in parts)
    return pc.binary_join_element_wise(*texts, "")


def write_lines(path: Path, *parts: object) -> None:
    """A line for each row of the columns among `parts`, with the strings between them."""
    rows = max(len(one) for one in parts if isinstance(one, pa.Array))
    with path.open("wb") as file:
        for start in range(0, rows, 10**6):
            some = (one[start:][: 10**6] if isinstance(one, pa.Array) else one for one in parts)
            text = joined(*some, "\n")
            file.write(text.buffers()[2][: pc.sum(pc.binary_length(text)).as_py()])


def urls(rows: int, distinct: int) -> pa.Array:
    return joined("/item/", random_keys(distinct)).take(ranks(rows, distinct))


def requests(rows: int, distinct: int) -> pa.Table:
    rng = np.random.default_rng(1)
    return pa.table(
        {
            "time": 1_700_000_000 + np.arange(rows) // 100,
            "url": urls(rows, distinct),
            "status": rng.choice([200, 304, 404], rows, p=[0.9, 0.07, 0.03]),
            "bytes": rng.integers(100, 50_000, rows),
        }
    )


def write_table(path: Path, rows: pa.Table) -> None:
    """As DuckDB writes it, in the format that the suffix names."""
    import duckdb

    with duckdb.connect() as database:
        database.execute("SET enable_progress_bar = false")
        database.register("requests", rows)
        kind = path.suffix[1:].removeprefix("nd")
        database.execute(f"COPY requests TO '{path}' (FORMAT {kind})")


def write_access_log(path: Path, rows: pa.Table, distinct: int) -> None:
    a, b, c, d = random_keys(distinct).astype(np.uint32).view(np.uint8).reshape(-1, 4).T.copy()
    clients = joined(a, ".", b, ".", c, ".", d).take(ranks(len(rows), distinct))
    time, url, status, size = (column.combine_chunks() for column in rows.columns)
    seconds = time.cast(pa.timestamp("s")).dictionary_encode()
    time = pc.strftime(seconds.dictionary, "%d/%b/%Y:%H:%M:%S +0000").take(seconds.indices)
    request = " - - [", time, '] "GET ', url, ' HTTP/1.1" ', status, " ", size
    write_lines(path, clients, *request, f' "https://example.com/" "{_AGENT}"')


def run(*commands: str, repeats: int = 3) -> list[Result]:
    printed: dict[str, list[str]] = {}
    peaks: dict[str, list[float]] = defaultdict(list)

    def measure(command: str) -> None:
        output = subprocess.check_output([sys.executable, "-c", _MEASURE, command], text=True)
        *printed[command], peak = output.splitlines()
        peaks[command].append(int(peak) / (2**20 if sys.platform == "darwin" else 2**10))

    os.sync()
    timings = race({command: partial(measure, command) for command in commands}, repeats)
    return [Result(timings[one], printed[one], statistics.median(peaks[one])) for one in commands]


def compared(work: str, ours: Result, name: str, peer: Result) -> tuple[str, ...]:
    """A row of the report. The peer prints the exact top ten, each total before its key."""
    exact = {key: int(total) for total, key in map(str.split, peer.printed)}
    found = {row[0]: int(row[1]) for row in (line.split(",") for line in ours.printed[1:])}
    error = max(abs(found.get(key, 0) - total) / total for key, total in exact.items())
    speed = f"{peer.timing.median / ours.timing.median:.1f}×"
    answer = f"{len(found.keys() & exact)}, within {error:.2%}"
    return work, str(ours), name, str(peer), speed, answer


def on_tables(folder: Path, rows: pa.Table, quick: bool) -> list[tuple[str, ...]]:
    report = []
    for name in "CSV", "NDJSON", "Parquet":
        path = folder / f"requests.{name.lower()}"
        write_table(path, rows)
        ours, peer = run(
            f"{TOP} --key url --delta bytes {shlex.quote(str(path))}",
            shlex.join([sys.executable, "-c", _DUCKDB, str(path)]),
        )
        report.append(compared(f"{name}, bytes by URL", ours, "DuckDB, every core", peer))
        if name != "NDJSON":
            headline(name.lower(), ours.brief, f"DuckDB: {peer.brief}", quick)
        path.unlink()
    return report


def on_access_log(folder: Path, rows: pa.Table, clients: int) -> tuple[str, ...]:
    write_access_log(path := folder / "access.log", rows, clients)
    log = shlex.quote(str(path))
    ours, peer = run(
        f"{TOP} --key client {log}", f"export LC_ALL=C; awk '{{print $1}}' {log} | {UNIQ}"
    )
    path.unlink()
    return compared("Access log, by client", ours, "`awk`, `sort`, `uniq -c`", peer)


def on_lines(folder: Path, keys: pa.Array, quick: bool) -> tuple[list[tuple[str, ...]], Result]:
    """Rows of the report, and the result of a longer input."""
    write_lines(path := folder / "keys.txt", keys)
    log, name = shlex.quote(str(path)), "`sort`, `uniq -c`"
    ours, piped, peer = run(
        f"{TOP} {log}", f"cat {log} | {TOP} -", f"export LC_ALL=C; <{log} {UNIQ}"
    )
    (longer,) = run(f"cat {' '.join([log] * LONGER)} | {TOP} -", repeats=1)
    headline("lines", ours.brief, f"{name}: {peer.brief}", quick)
    rows = [compared("A URL on each line", ours, name, peer)]
    return [*rows, compared("The same from a pipe", piped, name, peer)], longer


def main() -> None:
    quick = argument_parser(__doc__).parse_args().quick
    count, distinct = (300_000, 90_000) if quick else (10_000_000, 3_000_000)
    rows = requests(count, distinct)
    with tempfile.TemporaryDirectory() as folder:
        report = on_tables(Path(folder), rows, quick)
        report.append(on_access_log(Path(folder), rows, distinct))
        lines, longer = on_lines(Path(folder), rows["url"].combine_chunks(), quick)
    header = ["Input", "`topsketch top`", "Peer", "Its time and memory", "Speed", "Top ten found"]
    text = (
        f"{table(header, report + lines)}\n\n"
        f"Each input has {count:,} rows and {distinct:,} distinct keys, each once and then by "
        f"Zipf 1.1. The tables have four columns, and were written by DuckDB. Times include "
        f"start-up, and memory is the peak of the largest process. The peers are exact, and the "
        f"sketch has its default settings. The pipe's input {LONGER} times over takes {longer}."
    )
    publish("command", text, quick)


if __name__ == "__main__":
    main()
