"""`topsketch explain` against DuckDB's `GROUPING SETS`, and a live `explain` against a `top`."""

import json
import shlex
import sys
import tempfile
from itertools import combinations, product
from pathlib import Path

import numpy as np
import pyarrow as pa

from benchmarks.command import TOP, run
from benchmarks.report import argument_parser, publish, race, table
from sketch.client import Client
from tests.support.service import Service
from tests.support.traffic import FIELDS, Incident, Site, log_lines

SEED = 2000
NOON = 1_715_947_200
FLOOD = {"client": "198.48.0.0/13", "method": "POST", "path": "/login"}
LONGER = 10

# Each field's forms, as the sketch counts them. No path here has more than three folders.
_FORMS = {
    "client": {f"c{bits}": f"address >> {32 - bits}" for bits in range(4, 33, 4)},
    "path": {"path": "path"}
    | {f"f{n}": f"nullif(regexp_extract(path, '^(/[^/]*){{{n}}}/'), '')" for n in (1, 2, 3)},
    **{name: {name: name} for name in ("method", "status", "referer", "agent")},
}
_DUCKDB = """
import duckdb, sys
duckdb.execute("SET enable_progress_bar = false; SET preserve_insertion_order = false")
duckdb.execute(f"SET temp_directory = '{sys.argv[2]}'")
print(len(duckdb.execute(sys.argv[1]).fetchall()))
"""


def query(log: Path) -> str:
    """The cells that changed most. Choosing causes among them is left out, in DuckDB's favour."""
    forms = {name: sql for field in _FORMS.values() for name, sql in field.items()}
    pairs = (pair for one, two in combinations(_FORMS.values(), 2) for pair in product(one, two))
    sets = [f"({name})" for name in forms] + [f"({one}, {two})" for one, two in pairs]
    names = ["client", "l", "u", "time", "zone", "request", "status", "bytes", "referer", "agent"]
    return f"""
        WITH parsed AS (
            SELECT string_split(client, '.')::BIGINT[] AS o, status, referer, agent,
                o[1] * 16777216 + o[2] * 65536 + o[3] * 256 + o[4] AS address,
                split_part(request, ' ', 1) AS method, split_part(request, ' ', 2) AS path,
                strptime(time, '[%d/%b/%Y:%H:%M:%S') >= '2024-05-17 13:00' AS is_later
            FROM read_csv('{log}', delim = ' ', header = false, all_varchar = true, names = {names})
        ), forms AS (
            SELECT is_later, {", ".join(f"{sql} AS {name}" for name, sql in forms.items())}
            FROM parsed
        )
        SELECT {", ".join(forms)}, count(*) AS total, sum(is_later::INT * 2 - 1) AS change
        FROM forms GROUP BY GROUPING SETS ({", ".join(sets)}) ORDER BY abs(change) DESC LIMIT 3000
    """


def write_log(path: Path, lines: int) -> None:
    """Two hours. A twentieth of the second is a flood."""
    site, blocks = Site(SEED), 40
    with path.open("wb") as file:
        for block in range(blocks):
            flood = lines // blocks // 20 * (block >= blocks // 2)
            parts = site.requests(lines // blocks - flood), site.planted(Incident(FLOOD, flood))
            requests = pa.concat_tables(parts if flood else parts[:1])
            seconds = (block + np.arange(len(requests)) / len(requests)) * 7200 // blocks
            file.writelines(log_lines(requests, NOON + seconds.astype(np.int64)))


def on_a_file(folder: Path, lines: int) -> list[tuple[str, ...]]:
    write_log(log := folder / "access.log", lines)
    command = TOP.replace(" top ", " explain ") + " --last 1h --to 2024-05-17T14:00Z --format json"
    file = shlex.quote(str(log))
    write_log(short := folder / "short.log", lines // LONGER)
    shorter = f"{command} {shlex.quote(str(short))}"
    run(shorter, repeats=1)  # Compiles the kernels.
    duckdb = shlex.join([sys.executable, "-c", _DUCKDB, query(log), str(folder / "spill")])
    tenth, ours, peer = run(shorter, f"{command} {file}", duckdb, repeats=1)
    causes = [cause["fields"] for cause in json.loads(ours.printed[0])["causes"]]
    assert causes == [FLOOD], causes
    speed = f"{peer.timing.median / ours.timing.median:.1f}×"
    return [
        (f"The command, {lines // LONGER:,} lines", str(tenth), "", ""),
        (f"The command, {lines:,} lines", str(ours), f"DuckDB: {peer}", f"{speed} as fast"),
    ]


def live(folder: Path, requests: int) -> tuple[str, ...]:
    """Each question follows a write, so that no answer is remembered."""
    site, window = Site(SEED), {"pane": "1m", "keep": 10, "clock": "event"}
    with Service(folder) as service, Client(service.url) as client:
        client.create("fields", window=window, fields=FIELDS, memory="4MiB")
        client.create("plain", key_type="text", k=100, memory="4MiB")
        for minute in range(10):
            records = site.requests(requests // 10)
            if minute >= 5:
                records = pa.concat_tables(
                    [records, site.planted(Incident(FLOOD, requests // 100))]
                )
            client.update("fields", records, 1, 60 * minute)
            client.update("plain", records["client"])
        one = site.requests(1)

        def explain() -> None:
            client.update("fields", one, 1, 599)
            assert [cause.fields for cause in client.explain("fields", last="5m").causes] == [FLOOD]

        def top() -> None:
            client.update("plain", one["client"])
            client.top("plain")

        explain(), top()
        ours, peer = race({"explain": explain, "top": top}, repeats=9).values()
    times = (f"{1000 * timing.median:.0f} ms {timing.spread}" for timing in (ours, peer))
    ratio = f"{ours.median / peer.median:.1f}× as long"
    return "A live `explain`, after a write", next(times), f"A plain `top`: {next(times)}", ratio


def main() -> None:
    quick = argument_parser(__doc__).parse_args().quick
    with tempfile.TemporaryDirectory() as name:
        rows = on_a_file(Path(name), 200_000 if quick else 5_000_000)
        rows.append(live(Path(name), 100_000 if quick else 1_000_000))
    report = table(["", "topsketch", "Peer", "Ratio"], rows)
    publish("explain", report, quick)


if __name__ == "__main__":
    main()
