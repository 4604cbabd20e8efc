"""A top for each group, beside ClickHouse's `topK`, DuckDB's exact query and a plain sketch."""

import io
import shlex
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import uvloop
from numpy.typing import NDArray

from app.cli.output.columns import groups_method
from benchmarks import command
from benchmarks.load import drive, request
from benchmarks.report import Timing, argument_parser, publish, race, table
from benchmarks.service import ARROW, BATCH, PATH
from benchmarks.streams import KEYS, zipf_ranks
from sketch import Sketch
from sketch.core import engine_of
from tests.support.service import Service

LIMIT = 5
LIBRARY_BATCH = 100_000
QUERIES = 11
SETTLING_SECONDS = 2  # For the checkpoint that an ingest leaves under way.
GROUP_PREFIX, KEY_PREFIX = "tenant-", "/api/items/"

_DUCKDB = f"""
import duckdb, sys
duckdb.execute("SET enable_progress_bar = false")
duckdb.execute(f'''COPY (
    SELECT tenant, endpoint, count(*) AS total FROM '{{sys.argv[1]}}' GROUP BY tenant, endpoint
    QUALIFY row_number() OVER (PARTITION BY tenant ORDER BY total DESC) <= {LIMIT}
) TO '{{sys.argv[2]}}' ''')
"""

Numbers = NDArray[np.int64]
Figures = dict[str, str]


@dataclass(frozen=True)
class Workload:
    """The groups' sizes follow Zipf's law with this exponent. Their heaviest keys differ."""

    updates: int
    groups: int
    exponent: float
    repeats: int
    through_service: bool = True

    def pairs(self) -> Numbers:
        """For each update, its group's number times `KEYS`, plus its key's."""
        groups = zipf_ranks(self.exponent, self.updates, self.groups, seed=1)
        return groups * KEYS + (zipf_ranks(1.1, self.updates, KEYS, seed=2) + groups % 100) % KEYS

    def __str__(self) -> str:
        sizes = "Zipf" if self.exponent else "tiny"
        return f"{self.updates / 1e6:g}M updates, {self.groups:,} {sizes} groups"


FULL = (
    Workload(5_000_000, 5000, 1.0, 3),
    Workload(50_000_000, 5000, 1.0, 1, through_service=False),
    Workload(5_000_000, 10**6, 0.0, 1),
)
QUICK = Workload(200_000, 200, 1.0, 1), Workload(100_000, 20_000, 0.0, 1)


class Truth:
    """Exact totals of distinct pairs, which are in order."""

    def __init__(self, pairs: Numbers, totals: Numbers) -> None:
        self.pairs, self.totals = pairs, totals

    def recall(self, listed: Numbers) -> float:
        """The mean share of a group's top that is listed. Any key that ties for it counts."""
        groups = self.pairs // KEYS
        present, starts, counts = np.unique(groups, return_index=True, return_counts=True)
        wanted = np.minimum(counts, LIMIT)
        falling = -(np.sort(groups << 32 | 2**32 - 1 - self.totals) % 2**32) + 2**32 - 1
        rows = np.searchsorted(self.pairs, listed).clip(max=len(self.pairs) - 1)
        rows = rows[self.pairs[rows] == listed]
        places = np.searchsorted(present, groups[rows])
        right = self.totals[rows] >= falling[starts + wanted - 1][places]
        return float((np.bincount(places[right], minlength=len(present)) / wanted).mean())


def as_text(pairs: Numbers) -> pa.Table:
    def texts(prefix: str, numbers: Numbers) -> pa.ChunkedArray:
        names = command.joined(prefix, np.arange(numbers.max() + 1))
        return pa.chunked_array(map(names.take, np.array_split(numbers, len(numbers) // 10**6 + 1)))

    columns = texts(GROUP_PREFIX, pairs // KEYS), texts(KEY_PREFIX, pairs % KEYS)
    return pa.table(columns, ["tenant", "endpoint"])


def as_pairs(groups: pa.Array, keys: pa.Array) -> Numbers:
    def numbers(prefix: str, texts: pa.Array) -> Numbers:
        return pc.utf8_slice_codeunits(texts, len(prefix)).cast(pa.int64()).to_numpy()

    return numbers(GROUP_PREFIX, groups) * KEYS + numbers(KEY_PREFIX, keys)


def listed_by(sketch: Sketch) -> Numbers:
    """As the command lists them. A key whose name is lost counts as not listed."""
    tops = groups_method(sketch, "csv", share=False)(LIMIT, True, "any", count=None)
    large = [(group, item.key) for group, top in tops.items() for item in top if item.key]
    groups, keys = (pa.array([pair[side] for pair in large], pa.string()) for side in range(2))
    small = as_pairs(tops.small.groups.dictionary_decode(), tops.small.names)
    return np.concatenate([small, as_pairs(groups, keys)])


def filled(rows: pa.Table, grouped: bool) -> Sketch:
    sketch = Sketch(key_type="text", grouped=grouped)
    for batch in rows.to_batches(LIBRARY_BATCH):
        sketch.update(batch["endpoint"], groups=batch["tenant"] if grouped else None)
    return sketch


def mib(nbytes: float) -> str:
    return f"{nbytes / 2**20:,.0f} MiB" if nbytes >= 10 * 2**20 else f"{nbytes / 2**20:.1f} MiB"


def against_plain(count: int, timings: dict[str, Timing]) -> str:
    grouped, plain = (count / timings[name].median / 1e6 for name in ("grouped", "plain"))
    return f"{grouped / plain:.2f}×: {grouped:.1f}M updates/s against {plain:.1f}M"


def in_library(work: Workload, pairs: Numbers, rows: pa.Table, path: Path) -> Figures:
    before = Truth(*np.unique(pairs, return_counts=True))
    stays = np.random.default_rng(3).random(len(before.pairs)) < 0.1
    after = Truth(before.pairs[stays], before.totals[stays])

    kept: dict[bool, Sketch] = {}

    def fill(grouped: bool) -> None:
        kept[grouped] = filled(rows, grouped)

    timings = race({"grouped": partial(fill, True), "plain": partial(fill, False)}, work.repeats)
    sketch = kept[True]
    memory, recall = engine_of(sketch).footprint, before.recall(listed_by(sketch))
    gone = as_text(before.pairs[~stays])
    sketch.update(gone["endpoint"], -before.totals[~stays], groups=gone["tenant"])
    figures = {
        "Distinct pairs": f"{len(before.pairs) / 1e6:.1f}M",
        "Recall, and after deleting": f"{recall:.4f}, {after.recall(listed_by(sketch)):.4f}",
        "Memory, and after deleting": f"{mib(memory)}, {mib(engine_of(sketch).footprint)}",
    }
    listed, size = clickhouse(path)
    recalls = f"{before.recall(listed):.4f}, {after.recall(listed):.4f}"
    figures[f"ClickHouse's `topK({LIMIT})`: recalls and memory"] = f"{recalls}, in {mib(size)}"
    return figures | {"Library's ingest, beside a plain sketch": against_plain(len(rows), timings)}


def clickhouse(path: Path) -> tuple[Numbers, int]:
    """What `topK` lists, and the bytes of its states as a table would store them."""
    import chdb

    found = chdb.query(
        "SELECT tenant, finalizeAggregation(state) AS top, length(toString(state)) AS size FROM ("
        f"  SELECT tenant, topKState({LIMIT})(endpoint) AS state"
        f"  FROM file('{path}', CSVWithNames, 'tenant String, endpoint String') GROUP BY tenant"
        ")",
        "ArrowTable",
    )
    tops = found["top"].combine_chunks()
    groups = found["tenant"].take(pc.list_parent_indices(tops))
    return as_pairs(groups, tops.flatten()), pc.sum(found["size"]).as_py()


def as_command(work: Workload, path: Path) -> Figures:
    ours, theirs = (path.with_name(name) for name in ("ours.csv", "theirs.csv"))
    question = f"--by tenant --key endpoint --limit {LIMIT} {shlex.quote(str(path))}"
    result, peer = command.run(
        f"{command.TOP} {question} > {shlex.quote(str(ours))}",
        shlex.join([sys.executable, "-c", _DUCKDB, str(path), str(theirs)]),
        repeats=work.repeats,
    )
    if len({pyarrow.csv.read_csv(answer).num_rows for answer in (ours, theirs)}) > 1:
        raise SystemExit("The command and DuckDB list different numbers of keys.")
    speed = peer.timing.median / result.timing.median
    return {"Command, beside DuckDB": f"{speed:.2f}×: {result}, against {peer}"}


def posts(rows: pa.Table, grouped: bool) -> Iterator[bytes]:
    columns = rows.rename_columns(["group", "key"]).select(["group", "key"] if grouped else ["key"])
    for batch in columns.to_batches(BATCH):
        with pa.ipc.new_stream(sink := io.BytesIO(), batch.schema) as writer:
            writer.write_batch(batch)
        yield request("POST", f"{PATH}/updates", sink.getvalue(), ARROW)


def get_top(group: int | None) -> bytes:
    in_group = "" if group is None else f"&group={GROUP_PREFIX}{group}"
    return request("GET", f"{PATH}/top?limit={LIMIT}{in_group}")


def in_service(work: Workload, rows: pa.Table, service: Service) -> Figures:
    """Ingest is timed until a final `top` returns. It includes any wait for a checkpoint."""

    def send(requests: list[bytes], connections: int) -> list[float]:
        return uvloop.run(drive(service.port, requests, connections, retry_busy=True))

    ingest: dict[str, Timing] = {"grouped": Timing([]), "plain": Timing([])}
    waits: dict[int | None, list[float]] = {0: [], work.groups // 2: [], None: []}
    bodies = {name: list(posts(rows, name == "grouped")) for name in ingest}
    for _ in range(work.repeats):
        for name, groups in ("grouped", [0, work.groups // 2]), ("plain", [None]):
            requests = bodies[name]
            settings = {"key_type": "text", "grouped": name == "grouped"}
            service.http.put(PATH, json=settings).raise_for_status()
            start = time.perf_counter()
            send(requests, 4)
            send([get_top(groups[0])], 1)
            ingest[name].seconds.append(time.perf_counter() - start)
            if service.http.get(PATH).json()["updates"] != len(rows):
                raise SystemExit("The service did not count every update once.")
            time.sleep(SETTLING_SECONDS)
            for group in groups:
                for write in requests[:QUERIES]:
                    waits[group] += send([write, get_top(group)], 1)[1:]
            service.http.delete(PATH).raise_for_status()
    largest, middle, plain = (f"{1000 * Timing(each).median:.0f} ms" for each in waits.values())
    return {
        "Service's ingest, beside a plain sketch": against_plain(len(rows), ingest),
        "`top` after a write: largest group, middle one, plain sketch": (
            f"{largest}, {middle}, {plain}"
        ),
    }


def measure(work: Workload, folder: Path, service: Service) -> Figures:
    rows, path = as_text(pairs := work.pairs()), folder / "requests.csv"
    pyarrow.csv.write_csv(rows, path, pyarrow.csv.WriteOptions(quoting_style="none"))
    steps: list[Callable[[], Figures]] = [
        partial(in_library, work, pairs, rows, path),
        partial(as_command, work, path),
    ]
    if work.through_service:
        steps.append(partial(in_service, work, rows, service))
    figures: Figures = {}
    for step in steps:
        start = time.monotonic()
        figures |= (found := step())
        print(f"{work}, after {time.monotonic() - start:.0f} s: {found}", flush=True)
    return figures


def main() -> None:
    quick = argument_parser(__doc__).parse_args().quick
    workloads = QUICK if quick else FULL
    # Beside the checkout, because a temporary folder may be in memory, where fsync is free.
    with (
        tempfile.TemporaryDirectory(prefix=".bench-", dir=Path(__file__).parent) as folder,
        Service(Path(folder) / "service") as service,
    ):
        measure(QUICK[0], Path(folder), service)  # Loads the kernels, and is not counted.
        columns = [measure(work, Path(folder), service) for work in workloads]
    rows = [[title, *(column.get(title, "") for column in columns)] for title in columns[0]]
    method = (
        f"Recall is the mean share of each group's true top {LIMIT} that is listed, before and "
        "after nine keys in ten are deleted, which `topK` cannot follow. Its size is that of its "
        "stored states. Keys are text, drawn by Zipf 1.1 from a million, and all settings are the "
        f"defaults. The library gets Arrow batches of {LIBRARY_BATCH:,}, and the service of "
        f"{BATCH:,} on four connections. DuckDB's query is exact, with `row_number()`."
    )
    text = f"{table(['', *map(str, workloads)], rows)}\n\n{method}"
    publish("groups", text, quick)


if __name__ == "__main__":
    main()
