"""What one call of a writer costs, beside a Prometheus counter and a request for each update."""

import tempfile
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from prometheus_client import Counter

from benchmarks import streams
from benchmarks.report import argument_parser, headline, publish, race, table
from sketch import Sketch
from sketch.client import Client, WriterCounts
from tests.support.service import Service

THREADS = 8
ROUND_TRIPS = 200
PEER = "prometheus-client's `Counter.labels(key).inc()`"


def each(update: Callable[[str], object], keys: Sequence[str]) -> None:
    for key in keys:
        update(key)


def main() -> None:
    quick = argument_parser(__doc__).parse_args().quick
    calls, repeats = (200_000, 1) if quick else (1_000_000, 5)
    keys = [f"/products/{rank}" for rank in streams.zipf_ranks(updates=calls, keys=10_000).tolist()]
    counter = Counter("views", "Views", ["page"], registry=None)

    with (
        tempfile.TemporaryDirectory() as folder,
        Service(Path(folder)) as service,
        Client(service.url, trust_env=False) as client,
        ThreadPoolExecutor(THREADS) as pool,
    ):
        for name in "written", "direct":
            client.create(name, key_type="text")
        client.update("direct", keys[:1])
        writer = client.writer("written")

        def in_threads() -> None:
            list(pool.map(lambda at: each(writer.update, keys[at::THREADS]), range(THREADS)))

        def by_request() -> None:
            each(lambda key: client.update("direct", key), keys[:ROUND_TRIPS])

        def to_counter() -> None:
            for key in keys:
                counter.labels(key).inc()

        work = {
            "`Writer.update`": (lambda: each(writer.update, keys), calls),
            f"`Writer.update`, from {THREADS} threads": (in_threads, calls),
            PEER: (to_counter, calls),
            "`Client.update`": (by_request, ROUND_TRIPS),
        }
        # The flush is a contender only so that no other one pays for the writer's backlog.
        contenders: dict[str, Callable[[], object]] = {}
        for name, (run, _) in work.items():
            contenders |= {name: run, f"flush after {name}": writer.flush}
        timings = race(contenders, repeats)

        local = Sketch(key_type="text")
        local.update(keys, 2 * repeats)
        assert writer.counts == WriterCounts(accepted=2 * repeats * calls), writer.counts
        assert client.snapshot("written") == local

    micros = {name: timings[name].median / count * 1e6 for name, (_, count) in work.items()}
    rows = [
        (name, f"{cost:,.2f} {timings[name].spread}", f"{cost / micros[PEER]:,.2f}×")
        for name, cost in micros.items()
    ]
    report = table(["Call", "µs", "Against the counter"], rows) + (
        f"\n\n{calls:,} calls with text keys and no pause, medians of {repeats} runs. The writer's "
        "thread sent to a service on the same machine meanwhile, and nothing was dropped."
    )
    publish("writer", report, quick)
    ours, peer = (f"{micros[name]:.1f} µs" for name in ("`Writer.update`", PEER))
    headline("writer", ours, f"A Prometheus counter: {peer}", quick)


if __name__ == "__main__":
    main()
