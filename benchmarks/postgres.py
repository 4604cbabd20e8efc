"""Following a Postgres table: the first copy and a large update, beside its own clients."""

import itertools
import os
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from benchmarks.report import Timing, argument_parser, publish, table
from sketch.client import Client
from tests.support.postgres import Postgres
from tests.support.service import COMMAND, Service

ORDERS = """
DROP TABLE IF EXISTS orders;
CREATE TABLE orders AS SELECT n AS id, 'item ' || floor(1e6::float ^ random()) AS item,
    1 + n % 9 AS qty, 'no remarks' AS memo
FROM generate_series(1, {rows}) AS n;
ALTER TABLE orders REPLICA IDENTITY FULL
"""
COPY = "COPY (SELECT item, qty FROM orders) TO STDOUT"
FLAGS = "--table", "orders", "--key", "item", "--delta", "qty", "--no-follow"


class Contest:
    """Times `topsketch send` and a peer in turn, and notes the most memory that ours takes."""

    def __init__(self, server: Postgres, service: Service) -> None:
        self._command = [*COMMAND, "send", server.url(), "--url", service.url, *FLAGS]
        self._ours, self._peer, self._peak_mib = Timing([]), Timing([]), 0.0

    def send(self, name: str, *flags: str) -> float:
        """Run the command, and return its peak memory in MiB."""
        words = [*self._command, "--name", name, *flags]
        with subprocess.Popen(words, stderr=subprocess.PIPE) as process:
            said = process.stderr.read()
            _, process.returncode, usage = os.wait4(process.pid, 0)
        assert process.returncode == 0, said
        return usage.ru_maxrss / 1024

    def round(self, name: str, peer: Callable[[], object]) -> None:
        started = time.perf_counter()
        self._peak_mib = max(self._peak_mib, self.send(name))
        middle = time.perf_counter()
        peer()
        self._ours.seconds.append(middle - started)
        self._peer.seconds.append(time.perf_counter() - middle)
        self.send(name, "--drop")

    def cells(self, rows: int, peer_name: str) -> list[str]:
        ours, peer = self._ours, self._peer
        return [
            f"{rows / ours.median:,.0f} rows/s {ours.spread}",
            f"{peer.median / ours.median:.2f}× {peer_name} ({peer.median:.1f} s {peer.spread})",
            f"{self._peak_mib:.0f} MiB",
        ]


def main() -> None:
    quick = argument_parser(__doc__).parse_args().quick
    rows, repeats = (500_000, 1) if quick else (5_000_000, 3)
    changes, names = rows // 5, (f"orders-{number}" for number in itertools.count())
    server = Postgres()
    # Otherwise it spills a large transaction to disk, and that is all that would be measured.
    server.settings |= {"logical_decoding_work_mem": "1GB", "max_wal_size": "8GB"}
    with (
        tempfile.TemporaryDirectory() as scratch,
        server,
        server.connect() as sql,
        Service(Path(scratch)) as service,
        Client(service.url, trust_env=False) as client,
    ):

        def value(query: str) -> object:
            return sql.execute(query).fetchone()[0]

        def receive() -> None:
            end = value("SELECT pg_current_wal_flush_lsn()::text")
            words = "-S", "peer", "--start", "-E", end, "-o", "proto_version=1", "-f", "-"
            server.run(
                "pg_recvlogical",
                *words,
                "-F",
                "0",
                "-o",
                f"publication_names={slot}",
                stdout=subprocess.DEVNULL,
            )

        copies, updates = Contest(server, service), Contest(server, service)
        # Each update has a new slot, as an old one would decode the earlier updates again.
        for _ in range(repeats):
            sql.execute(ORDERS.format(rows=changes))
            updates.send(name := next(names))
            slot = value("SELECT slot_name FROM pg_replication_slots")
            sql.execute("SELECT pg_copy_logical_replication_slot(%s, 'peer')", [slot])
            sql.execute("UPDATE orders SET qty = qty + 1")
            updates.round(name, receive)
            sql.execute("SELECT pg_drop_replication_slot('peer')")
            assert client.top(name).total == value("SELECT sum(qty) FROM orders")

        sql.execute(ORDERS.format(rows=rows))
        sql.execute("VACUUM (FREEZE) orders")
        for _ in range(repeats):
            copies.round(next(names), lambda: server.run("psql", "-c", COPY, "-o", os.devnull))

    results = [
        [f"First copy of {rows:,} rows", *copies.cells(rows, "`psql`'s `COPY`")],
        [f"One `UPDATE` of {changes:,} rows", *updates.cells(changes, "`pg_recvlogical`")],
    ]
    report = table(["Work", "Speed", "Beside", "Memory"], results) + (
        "\n\nThe whole command is timed, its start included, reading two of four columns. The "
        f"peers only fetch the same data, and discard it. Medians of {repeats} runs, with the "
        "service and PostgreSQL on the same cores, and `logical_decoding_work_mem` at 1 GB."
    )
    publish("postgres", report, quick)


if __name__ == "__main__":
    main()
